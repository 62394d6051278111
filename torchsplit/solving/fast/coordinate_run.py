"""Forward-backward steps on single blocks of the columns of a matrix, many in one call."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsplit._support.arrays import array, kernels_take
from torchsplit._support.modes import on_host
from torchsplit._support.tensors import cast, epsilon
from torchsplit.functions import Function, Logistic
from torchsplit.functions.calculus import Weighted
from torchsplit.functions.rescaled import Rescaled
from torchsplit.layers.forward_backward import DEFAULT_SHARE
from torchsplit.linops.base import even_slices
from torchsplit.linops.lanczos import SAFETY
from torchsplit.linops.matrix import MAX_EXACT_SIZE, Matrix, SparseMatrix
from torchsplit.problems.statement import Statement
from torchsplit.runs.opening import WarmStart, open_run
from torchsplit.runs.run import Iteration, Run
from torchsplit.runs.seeds import per_rank
from torchsplit.runs.variables import Variables
from torchsplit.solving.fast.forms import WORK_PER_CALL, PrimalForm, primal_form, tensors_of
from torchsplit.sweeps.favouring import Favouring

_FAVOURED_SHARE = 0.9  # of the draws, at most
_VISITS = 10  # that each moving coordinate gets for one visit of any other


class LossForm(NamedTuple):
    data: Tensor
    weight: Tensor
    logistic: bool


def _loss_form(g: Function, u: Tensor) -> LossForm | None:
    if type(g) is Logistic:
        return LossForm(g.held("labels", u), cast(1.0, u), True)
    if type(g) in (Weighted, Rescaled) and isinstance(g, (Weighted, Rescaled)):
        inner = _loss_form(g.function, u)
        if inner is not None and inner.logistic and isinstance(g, Weighted):
            return inner._replace(weight=inner.weight * g.scale("weight", u))
        if inner is not None and inner.logistic:
            return inner._replace(data=inner.data * g.held("unit", u))
    form = primal_form(g, u)
    return LossForm(form.centre, form.weight, False) if form and form[2:] == (None,) * 3 else None


def _separable_form(functions: list[Function], x: Tensor) -> PrimalForm | None:
    """Add up bare functions, as long as they have one centre between them."""
    zero = cast(0.0, x)
    total = PrimalForm(zero, zero, zero, zero - math.inf, zero + math.inf)
    for function in functions:
        if (form := primal_form(function, x)) is None:
            return None
        _, weight, l1, lower, upper = total
        assert l1 is not None and lower is not None and upper is not None  # noqa: PT018
        centre = total.centre if function.indicator else form.centre
        if (weight.any() or l1.any()) and (centre != total.centre).any():
            return None
        if form.lower is not None and form.upper is not None:
            lower, upper = lower.maximum(form.lower), upper.minimum(form.upper)
        total = PrimalForm(
            centre, weight + form.weight, l1 + (0 if form.l1 is None else form.l1), lower, upper
        )
    return total


def fits_coordinates(statement: Statement, blocks: int | None) -> bool:
    """Say whether the kernel takes a problem: pointwise functions, and one loss of a matrix."""
    losses = [term for term in statement.terms if term.bare_block() is None]
    if len(statement.x0) != 1 or statement.x0[0].ndim != 2 or len(losses) != 1:
        return False
    (x,), (loss,), A = statement.x0, losses, losses[0].row[0]
    if type(A) not in (Matrix, SparseMatrix) or not (
        isinstance(A, Matrix) and A.shared and kernels_take(x)
    ):
        return False
    u, bare = A.range_of(x), [*statement.f, *[t.function for t in statement.terms if t is not loss]]
    if u.is_complex() or x.shape[1] > (blocks or x.shape[1]) * MAX_EXACT_SIZE:
        return False
    for function, space in (*[(g, x) for g in bare], (loss.function, u)):
        function.matched(space).check(space)
    # The layer takes one function by its prox. In exact steps the kernel may take smooth ones too.
    if sum(not g.smooth for g in bare) > 1 or (blocks and len(bare) > 1):
        return False
    forms = _separable_form(bare, x), _loss_form(loss.function, u)
    return all(form is not None and kernels_take(*tensors_of(form)) for form in forms)


@dataclass
class Iterates(Variables):
    x: list[Tensor]


class CoordinateRun(Run[Any]):
    """A run of `ForwardBackward` on an uncut problem, whose blocks the kernel cuts for itself.

    If it is `exact`, each coordinate is one, is minimised over exactly, and an iteration
    is as many draws as there are coordinates.
    """

    z: Iterates
    kernel_name = "coordinate steps"
    remembered = ("moving",)

    def __init__(
        self, plain: Run[Any], columns: Any, edges: np.ndarray, norms: Tensor, exact: bool
    ) -> None:
        from torchsplit.kernels import coordinates, proxes

        vars(self).update(vars(plain))
        problem, (x,) = self.problem, self.problem.x0
        k = next(k for k, term in enumerate(problem.terms) if term.bare_block() is None)
        bare = [*problem.f, *[t.function for j, t in enumerate(problem.terms) if j != k]]
        u = problem.images[k]
        f, loss = _separable_form(bare, x), _loss_form(problem.terms[k].function, u)
        assert f is not None and loss is not None  # noqa: PT018
        self.f = proxes.Primal(
            *[array(torch.atleast_2d(value)) for value in f if value is not None]
        )
        data, weight = (torch.atleast_2d(value).expand(-1, u.shape[1]) for value in loss[:2])
        self.loss = coordinates.Loss(array(data), array(weight), loss.logistic)
        self.columns, self.edges, self.exact, n = columns, edges, exact, x.shape[1]
        self.blocks = [x] * (len(edges) - 1)
        curvature = problem.terms[k].function.lipschitz(u).expand(len(x))
        problem.h.know_blocks(norms[:, None] * curvature)
        self.stride = n if self.exact else 1
        self.moving: Tensor | None = None
        self.refocuses = self.ends_on_prox = self.exact
        if self.exact:
            self.check_cost = 0.6
            self.remark = (
                "Each iteration draws as many coordinates as there are, most of them among those "
                "that move. That law changes a finite number of times."
            )

    def restart(self, x: Any, v: Any) -> None:
        self.z = Iterates([x[0].contiguous()])

    def period(self) -> float:
        return 1 if self.exact else super().period()

    def advance(self, count: int, generator: torch.Generator | None) -> None:
        from torchsplit.kernels import coordinates, team

        before, n = self.z.x[0], len(self.blocks)
        x, (m, entries) = before.clone(), (self.loss.data.shape[1], len(self.columns.values))
        gamma, lam = array(self.steps.size.table()), array(self.steps.relaxation.values[0])
        if self.exact:
            gamma = gamma / (2 * DEFAULT_SHARE)
        threads = team.team(min(len(x) * count * self.stride * (entries // n + 1), len(x) * 2**14))
        scratch = x.new_empty(threads[-1], 2 * m + int(np.diff(self.edges).max())).numpy()
        most = max(WORK_PER_CALL // (len(x) * (entries // n + 100)), 1)
        for done in range(0, count * self.stride, most):
            draws = self._draws(min(most, count * self.stride - done), generator)
            coordinates.descend(
                threads,
                self.columns,
                self.loss,
                self.f,
                self.edges,
                gamma,
                lam,
                draws,
                x.numpy(),
                scratch,
            )
        self.z.x, self.iteration = [x], self.iteration + count
        self.moving = (x != before).any(0)

    def _draws(self, count: int, generator: torch.Generator | None) -> np.ndarray:
        with on_host():
            draws = self.layer.sweep.single_draws(len(self.blocks), count, per_rank(generator))
        if draws is None:
            return np.array([block for (block,) in self.draw(count, generator)], np.int64)
        return draws.numpy()

    def refocus(self) -> None:
        """Draw more often the coordinates that have just moved."""
        sweep, moving = self.layer.sweep, self.moving
        if isinstance(sweep, Favouring) and moving is not None:
            favoured = moving.nonzero()[:, 0]
            odds = _VISITS * len(favoured) / len(moving)
            sweep.favour(favoured, min(max(odds / (1 + odds), 0.5), _FAVOURED_SHARE))

    def memory(self) -> dict[str, Any]:
        sweep = self.layer.sweep
        return super().memory() | {
            "law": [sweep.favoured, sweep.share] if isinstance(sweep, Favouring) else None
        }

    def recall(self, memory: Mapping[str, Any]) -> None:
        super().recall({name: value for name, value in memory.items() if name != "law"})
        if isinstance(self.layer.sweep, Favouring):
            self.layer.sweep.favour(*memory["law"])

    def refresh(self) -> None:
        pass

    def primal(self) -> list[Tensor]:
        return list(self.z.x)

    def dual(self) -> list[Tensor]:
        return []


def open_coordinates(
    layer: Iteration[Any],
    statement: Statement,
    blocks: int | None,
    generator: torch.Generator | None,
    warm: WarmStart | None,
) -> Run[Any]:
    """Start a run on a problem that `fits_coordinates`."""
    from torchsplit.linops.by_columns import ByColumns

    (x,), terms = statement.x0, list(statement.terms)
    k = next(k for k, term in enumerate(terms) if term.bare_block() is None)
    A = terms[k].row[0]
    assert isinstance(A, Matrix)
    stored, n = ByColumns(A, x), x.shape[1]
    terms[k] = terms[k]._replace(row={0: stored})
    if blocks is None:
        edges, norms = np.arange(n + 1), stored.energies
    else:
        stored.check(x)
        edges = np.array([0, *[part.stop for part in even_slices(n, blocks, "entries")]])
        norms = _block_norms(A, edges, x)
    specialise = partial(
        CoordinateRun, columns=stored.stored, edges=edges, norms=norms, exact=blocks is None
    )
    return open_run(
        layer, replace(statement, terms=terms, partition=None), generator, warm, specialise
    )


def _block_norms(A: Matrix, edges: np.ndarray, x: Tensor) -> Tensor:
    """Bound each block's squared norm, as the block itself would."""
    spans = [slice(int(a), int(b)) for a, b in pairwise(edges)]
    if isinstance(A, SparseMatrix):
        csc, margin = A.to_scipy(x).tocsc(), SAFETY
        grams = [torch.from_numpy((csc[:, s].T @ csc[:, s]).toarray()) for s in spans]
    else:
        matrix, margin = A.held("matrix", x).detach(), 1 + 16 * epsilon(x)
        grams = [matrix[:, s].mT @ matrix[:, s] for s in spans]
    return margin * torch.stack([torch.linalg.eigvalsh(gram)[-1] for gram in grams])
