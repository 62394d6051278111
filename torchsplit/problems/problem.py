"""Minimisation problems with several blocks and terms."""

from collections.abc import Sequence
from typing import Self

from torch import Tensor, nn

from torchsplit._support.tensors import add
from torchsplit.functions.base import Function, Partition
from torchsplit.functions.composition import Composition
from torchsplit.functions.quadratics import Zero
from torchsplit.linops.base import Identity, LinearOperator
from torchsplit.monotone import MonotoneOperator
from torchsplit.problems.subdifferential import as_function

#: One tensor, or one for each primal block.
Point = Tensor | Sequence[Tensor]


class Term(nn.Module):
    """`g(Σ_i L_i x_i)`, or in an `Inclusion` the same with a monotone operator for `g`.

    Args:
        function: The function `g`.
        operators: One operator for each primal block, with `None` for zero.
    """

    def __init__(
        self,
        function: Function | MonotoneOperator,
        operators: LinearOperator | Sequence[LinearOperator | None],
    ) -> None:
        super().__init__()
        row = [operators] if isinstance(operators, LinearOperator) else list(operators)
        if not all(A is None or isinstance(A, LinearOperator) for A in row):
            raise TypeError("A Term takes LinearOperators and None. Wrap a matrix as Matrix(A).")
        if all(A is None for A in row):
            raise ValueError("A Term needs at least one operator that is not None.")
        self.function, self.piece = as_function(function), False
        if isinstance(function, Composition):
            self.function, self.piece = function.function, function.piece
            row = [None if A is None else function.operator @ A for A in row]
        self.row = {i: A for i, A in enumerate(row) if A is not None}
        self.operators, self.n_blocks = nn.ModuleList(self.row.values()), len(row)


class Structured(nn.Module):
    """Blocks with one function or operator each, and the terms that couple them."""

    def __init__(
        self, f: Sequence[Function | MonotoneOperator | None], terms: Sequence[Term]
    ) -> None:
        super().__init__()
        if isinstance(f, nn.Module) or not f:
            raise ValueError("Pass a list with one entry for each primal block, and None for zero.")
        for k, term in enumerate(terms):
            if not isinstance(term, Term):
                raise TypeError(f"Term {k} is a {type(term).__name__}. Write Term(g, [L_1, ...]).")
            if term.n_blocks != len(f):
                raise ValueError(
                    f"Term {k} has {term.n_blocks} operators, but there are {len(f)} primal "
                    "blocks. Give one operator per block, and None where it is zero."
                )
        self.f = nn.ModuleList([Zero() if f_i is None else as_function(f_i) for f_i in f])
        self.terms = nn.ModuleList(terms)
        self.blocks: Partition[Problem] | None = None

    def functions(self) -> list[Function]:
        return [f for f in self.f if isinstance(f, Function)]

    def rows(self) -> list[Term]:
        return [term for term in self.terms if isinstance(term, Term)]

    def partition(self, blocks: "Partition[Problem]") -> Self:
        """Cut the one variable with `Chunks` or `Tiles`. Points are passed and returned whole."""
        if len(self.f) > 1 or self.blocks is not None:
            raise ValueError("Only a problem with one uncut variable can be partitioned.")
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        other.__dict__.update(_modules=dict(self._modules), blocks=blocks)
        return other


class Problem(Structured):
    """Minimise `Σ_i f_i(x_i) + Σ_k g_k(Σ_i L_ki x_i)`.

    With one block, write the sum itself, as in `SquaredDistance(y) @ A + 0.1 * L1()`.

    Args:
        f: One function for each primal block, with `None` for zero.
        terms: The `g_k`, each with its row of operators.
    """

    def __init__(self, f: Sequence[Function | None], terms: Sequence[Term] = ()) -> None:
        super().__init__(f, terms)

    @classmethod
    def of(cls, objective: Function) -> "Problem":
        """Read a sum: its first function without an operator is `f`, and the others are terms."""
        f, terms = None, []
        for g in objective.summands():
            if f is None and not isinstance(g, Composition):
                f = g
            else:
                terms.append(Term(g, Identity()))
        return cls([f], terms)

    def objective(self, x: Point) -> Tensor:
        """Return the value, one per sample."""
        blocks = as_blocks(x, len(self.f))
        values = [f(x_i) for f, x_i in zip(self.f, blocks, strict=True)]
        for term in self.rows():
            values.append(term.function(add([A(blocks[i]) for i, A in term.row.items()])))
        return add(values)

    def __add__(self, other: Function) -> "Problem":
        if not isinstance(other, Function) or len(self.f) > 1:
            return NotImplemented
        (f,), added = self.functions(), Problem.of(other)
        if isinstance(f, Zero):
            f, terms = added.functions()[0], added.rows()
        else:
            terms = [Term(g, Identity()) for g in other.summands()]
        problem = Problem([f], [*self.rows(), *terms])
        return problem if self.blocks is None else problem.partition(self.blocks)


def as_blocks(x: Point, count: int | None) -> list[Tensor]:
    blocks = [x] if isinstance(x, Tensor) else list(x) if isinstance(x, Sequence) else []
    if not blocks or not all(isinstance(block, Tensor) for block in blocks):
        raise TypeError(
            f"A point is a tensor, or a tuple with one per block, not a {type(x).__name__}. "
            "Convert an array with torch.from_numpy."
        )
    if count is not None and len(blocks) != count:
        raise ValueError(
            f"The problem has {count} primal blocks, but the point has {len(blocks)}. Pass one "
            "tensor for each."
        )
    return blocks
