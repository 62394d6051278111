"""An operator that is given by its pieces."""

from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from torchsplit._support.part import Slice
from torchsplit._support.tensors import add
from torchsplit.linops.base import LinearOperator, Pieces, even_slices
from torchsplit.linops.gate import gated


@gated
class Joined(LinearOperator):
    """Operators whose outputs are concatenated. `split` cuts between them, whoever wrote them.

    Args:
        pieces: The operators. Their outputs may differ in length along the axis.
        like: An input, to which each is applied once to find the shape of its output.
        axis: The axis of the output along which they are joined.

    Examples:
        >>> from torchsplit.functions import SquaredDistance
        >>> from torchsplit.linops import FromCallable
        >>> x = torch.rand(1, 6)
        >>> A = Joined([FromCallable(lambda u, n=n: u.cumsum(1)[:, :n], (6,)) for n in (2, 5)], x)
        >>> A(x).shape, len((SquaredDistance(A(x)) @ A).split(2).summands())
        (torch.Size([1, 7]), 2)
    """

    def __init__(self, pieces: Sequence[LinearOperator], like: Tensor, *, axis: int = 1) -> None:
        super().__init__()
        if not pieces or not all(isinstance(A, LinearOperator) for A in pieces):
            raise TypeError("Joined takes LinearOperators. Adapt others with FromCallable or wrap.")
        with torch.no_grad():
            shapes = [list(A(like).shape) for A in pieces]
        self.ndim = len(shapes[0])
        fits = 0 < abs(axis) < self.ndim and all(len(shape) == self.ndim for shape in shapes)
        if (
            not fits
            or len({(*s[: axis % self.ndim], *s[axis % self.ndim + 1 :]) for s in shapes}) > 1
        ):
            raise ValueError(
                f"Outputs of the shapes {[tuple(s) for s in shapes]} cannot be joined along "
                f"axis={axis}. They must agree along all the others, and axis 0 is the batch."
            )
        self.axis, self.lengths = axis % self.ndim - self.ndim, [s[axis] for s in shapes]
        self.adopt(**{str(j): A for j, A in enumerate(pieces)})
        self.shared = all(A.shared for A in pieces)

    def _operators(self) -> list[LinearOperator]:
        return [A for A in self._modules.values() if isinstance(A, LinearOperator)]

    def forward(self, x: Tensor) -> Tensor:
        parts = [A(x) for A in self._operators()]
        if [part.shape[self.axis] for part in parts] != self.lengths:
            raise ValueError(
                f"The shape {tuple(x.shape)} is not that of `like`, and gives other lengths."
            )
        return torch.cat(parts, self.axis)

    def adjoint(self, y: Tensor) -> Tensor:
        parts = y.split(self.lengths, self.axis)
        return add([A.adjoint(part) for A, part in zip(self._operators(), parts, strict=True)])

    def check(self, x: Tensor) -> None:
        for A in self._operators():
            A.check(x)

    def bind(self, x: Tensor) -> LinearOperator:
        return self.replaced(**{str(j): A.bind(x) for j, A in enumerate(self._operators())})

    def pieces(self, n: int) -> Pieces:
        ends, pieces = [0, *accumulate(self.lengths)], []
        for group in even_slices(len(self.lengths), n, "pieces"):
            part = Slice(self.axis, slice(ends[group.start], ends[group.stop]), ends[-1], self.ndim)
            pieces.append((self._of(group), part))
        return pieces

    def _of(self, group: slice) -> LinearOperator:
        operators = self._operators()[group]
        if len(operators) == 1:
            return operators[0]
        other = self.replaced()
        other._modules, other.lengths = (
            {str(j): A for j, A in enumerate(operators)},
            self.lengths[group],
        )
        return other
