"""Momentum and anchoring for full sweeps. Both end after a finite number of iterations."""

from typing import Any

import torch

from torchsplit._support.modes import own_class
from torchsplit._support.tensors import add, dot
from torchsplit.layers.condat_vu import CondatVu
from torchsplit.layers.forward_backward import DEFAULT_SHARE, ForwardBackward
from torchsplit.problems.magnitudes import absolute
from torchsplit.runs.run import Run
from torchsplit.steps import PerBlock, Steps
from torchsplit.sweeps import Full
from torchsplit.sweeps.base import Active

_LAST_ITERATION = 10**6
_ENOUGH_DECAY, _LONGEST_EPOCH = 0.2, 0.36  # the second as a share of all iterations so far


def accelerated(run: Run[Any]) -> Run[Any]:
    """Return the run with momentum or an anchor, where its layer and its problem allow that."""
    layer, problem = run.layer, run.problem
    convex = problem.minimises() and all(g.convex is not False for g in problem.functions())
    if type(run) is not Run or not isinstance(layer.sweep, Full) or layer.errors or not convex:
        return run
    if own_class(layer) is ForwardBackward:
        return MomentumRun(run)
    on_matrices = own_class(layer) is CondatVu and absolute(problem) is not None
    return AnchoredRun(run) if on_matrices and not all(g.smooth for g in problem.g) else run


class MomentumRun(Run[Any]):
    """FISTA, with `γ = 1/β`. A sample loses its momentum whenever its step turns against it."""

    remembered = ("previous", "age")
    remark = (
        f"It has FISTA's momentum, with restarts, for its first {_LAST_ITERATION:,} iterations."
    )

    def __init__(self, plain: Run[Any]) -> None:
        vars(self).update(vars(plain))

    def restart(self, x: Any, v: Any) -> None:
        size = PerBlock(self.steps.size.values / (2 * DEFAULT_SHARE), self.blocks)
        self.shortened = Steps(PerBlock(self.problem.ones, self.blocks), size)
        super().restart(x, v)
        self.previous, self.age = self.z, torch.zeros_like(self.problem.ones[0])

    def _step(self, active: Active) -> None:
        if self.iteration >= _LAST_ITERATION:
            return super()._step(active)
        before, self.z = self.z, self.z.towards(self.previous, -self.age / (self.age + 3))
        ahead, self.steps = list(self.z.x), self.shortened
        super()._step(active)
        turn = add(
            [dot(y - x, x - old) for y, x, old in zip(ahead, self.z.x, before.x, strict=True)]
        )
        self.previous, self.age = before, torch.where(turn > 0, 0, self.age + 1)
        return None

    def refresh(self) -> None:
        super().refresh()
        self.previous = self.previous.copy()
        self.layer.refresh(self, self.previous)


class AnchoredRun(Run[Any]):
    """Halpern's iteration, whose anchor moves up to a sample that has made enough progress."""

    remembered = ("anchor", "age", "first")
    remark = f"It is anchored, with restarts, for its first {_LAST_ITERATION:,} iterations."

    def __init__(self, plain: Run[Any]) -> None:
        vars(self).update(vars(plain))

    def restart(self, x: Any, v: Any) -> None:
        super().restart(x, v)
        self._drop_anchor()

    def switch(self, layer: Any) -> None:
        super().switch(layer)
        self._drop_anchor()

    def _drop_anchor(self) -> None:
        self.anchor, self.age = self.z.copy(), torch.zeros_like(self.problem.ones[0])
        self.first = self.age

    def _step(self, active: Active) -> None:
        before = self.z.copy()
        super()._step(active)
        if self.iteration >= _LAST_ITERATION:
            return
        steps, z = self.steps, self.z
        pairs = [
            *zip(z.x, before.x, steps.size.table(), strict=True),
            *zip(z.v, before.v, steps.dual_size.table(), strict=True),
        ]
        energy = add([dot(new - old, new - old) / step for new, old, step in pairs])
        self.first = torch.where(self.age == 0, energy, self.first)
        renew = (energy <= _ENOUGH_DECAY**2 * self.first) | (
            self.age >= _LONGEST_EPOCH * self.iteration
        )
        self.z = z.towards(self.anchor, ~renew / (self.age + 2))
        self.anchor, self.age = z.towards(self.anchor, ~renew), ~renew * (self.age + 1)
