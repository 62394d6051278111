"""SPDHG, where each rank has some of the terms and all have the primal point.

The steps and the draws are worked out alike on every rank, from an outline of the whole problem.
Each rank keeps its own part of the extrapolated sum `s̄`, so an iteration reduces that one image.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsplit._support.tensors import cast
from torchsplit.functions.base import Function
from torchsplit.linops.base import LinearOperator
from torchsplit.problems.bound import Bound
from torchsplit.problems.scales import estimate_scales
from torchsplit.problems.statement import Statement, Summand
from torchsplit.problems.trust import doubts
from torchsplit.runs.run import Run, enforce
from torchsplit.solving.fast.choice import with_kernels
from torchsplit.solving.ranks.group import Group
from torchsplit.steps import PerBlock, Steps
from torchsplit.sweeps.base import Active


class SharedRun(Run[Any]):
    """A run on the outline, whose iterations a `local` run takes on this rank's terms.

    Attributes:
        places: Where each of those terms stands among all the terms.
    """

    def __init__(
        self, local: Run[Any], places: Sequence[int], pieces: int, count: int, group: Group
    ) -> None:
        self.local, self.places, self.group = with_kernels(local), list(places), group
        self._own = {place: k for k, place in enumerate(places)}
        super().__init__(local.layer, _outline(local.problem, places, pieces, count, group))
        self.kernel_name = self.local.kernel_name
        self.balance = self.layer.initial_balance(self.problem)  # type: ignore[attr-defined]
        self.set_steps()
        enforce(self.layer, self.steps.limits)
        self.local.restart(local.problem.x0, None)
        self.z = self.local.z

    def set_steps(self) -> None:
        super().set_steps()
        steps, spaces = self.steps, self.local.blocks
        on, sigma, reach = (
            PerBlock(values.table()[self.places], spaces)
            for values in (steps.relaxation, steps.dual_size, steps.extrapolation)
        )
        self.local.steps = Steps(on, steps.size, sigma, extrapolation=reach)

    def _step(self, active: Active) -> None:
        self.z.s_bar = [self.group.sum(s) for s in self.z.s_bar]
        self.local._step([self._own[k] for k in active if k in self._own])

    def refresh(self) -> None:
        self.local.refresh()

    def dual(self) -> list[Tensor]:
        """Return this rank's duals in their places, and stand-ins for the others."""
        own = self.local.dual()
        return [own[self._own[k]] if k in self._own else u for k, u in enumerate(self.blocks)]

    def lengths_and_sizes(
        self, before: Sequence[Tensor], after: Sequence[Tensor], *, dual: bool
    ) -> Tensor:
        if not dual:
            return self.group.first(self.local.lengths_and_sizes(before, after, dual=False))
        own = self.local.lengths_and_sizes(
            *[[v[k] for k in self.places] for v in (before, after)], dual=True
        )
        return self.group.table(own, self.places, len(self.blocks))


class _Known(LinearOperator):
    """An operator of which only the norm is known here."""

    def __init__(self, bound: Tensor) -> None:
        super().__init__()
        self.bound = bound

    def norm_bound(self, x: Tensor) -> Tensor:
        return self.bound


class _Elsewhere(Function):
    """A term of some rank, of which only the convexity is known here."""

    def __init__(self, convex: bool | None) -> None:
        super().__init__()
        self.convex = convex


def _outline(own: Bound, places: Sequence[int], pieces: int, count: int, group: Group) -> Bound:
    """Return the whole problem as far as steps and hypotheses depend on it."""
    found = estimate_scales(own, group)
    duals, gains = (group.table(values, places, count) for values in (found.duals, found.gains))
    kinds = (True, None, False)
    own_kinds = cast(torch.tensor([kinds.index(g.convex) for g in own.g], device="cpu"), gains)
    convexity = group.table(own_kinds, places, count).long().tolist()
    terms = [
        Summand(_Elsewhere(kinds[kind]), {0: _Known(gain)}, piece=k < pieces, origin=k)
        for k, (kind, gain) in enumerate(zip(convexity, gains, strict=True))
    ]
    given = own.statement
    statement = Statement(given.source, given.start, given.x0, given.f, terms)
    outline = Bound(statement, own.x0, own.f, terms, [own.ones.T] * count)
    outline.L.estimated = group.any(own.L.estimated)
    failed = doubts(own) or ["an operator of another rank has failed its test"]
    outline.once("doubts", lambda _: failed * group.any(bool(doubts(own))))
    outline.once("scales", lambda _: found._replace(duals=duals, gains=gains))
    return outline
