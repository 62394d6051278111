"""The layers of each stage, and which stages a call takes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torchsplit as ts
from torchsplit.functions import Function

SUBSETS = 8  # of the views or the coils
CONTEXT = 32  # the length of the vector that describes a problem

_LOOKS = 4  # A later stage repeats the last one that has numbers of its own.
_DIFFERENTIATED = 2
# Training varies these, so that the estimate is good wherever it stops, and stays so if it goes on.
_COUNTS, _RUNS = (2, 3, 3, 4, 4, 5, 5, 5, 6, 7), (1, 1, 1, 1, 2, 2, 2, 4)


class Stage(nn.Module):
    """A few tied layers, and the factors with which this stage reads and states its problem."""

    def __init__(self, layer: ts.Layer[Any], depth: int) -> None:
        super().__init__()
        self.layers = ts.Unrolled(layer, depth, tied=True)
        self.level, self.strength, self.pull = (ts.Positive(1.0) for _ in range(3))
        self.code = nn.Parameter(0.1 * torch.randn(CONTEXT))

    def forward(
        self,
        problem: Function,
        x: Tensor,
        dual: Sequence[Tensor],
        generator: torch.Generator | None,
    ) -> tuple[Tensor, Sequence[Tensor]]:
        state = self.layers.state(problem, x, generator, dual=dual or None)
        return state.x[0], state.v


# Any positive dual steps are admissible, since each layer fits its primal step and λ to them.


def denoising_stages() -> nn.ModuleList:
    layers = [ts.CondatVu(dual_step_size=ts.Positive([1.5])) for _ in range(2)]
    return nn.ModuleList(Stage(layer, 4) for layer in layers)


def full_stages(depth: int) -> nn.ModuleList:
    """The first has the cheap total variation for its regulariser, and so takes more layers."""
    first, *later = (
        ts.CondatVu(dual_step_size=ts.Positive([2.5, step])) for step in (0.25, *[1.5] * _LOOKS)
    )
    return nn.ModuleList([Stage(first, 3 * depth), *[Stage(layer, depth) for layer in later]])


def drawn_stages(depth: int) -> nn.ModuleList:
    steps = (ts.Positive([5.0] * SUBSETS + [step]) for step in (0.2, *[1.0] * _LOOKS))
    return nn.ModuleList(
        Stage(ts.SPDHG(sweep=one_block(), dual_step_size=step), 4 * depth) for step in steps
    )


def one_block() -> ts.sweeps.Sweep:
    """Draw a subset of the data, or three times as often as any one of those, the regulariser."""
    return ts.sweeps.Weighted([1] * SUBSETS + [3])


class Plan(NamedTuple):
    """How many stages to take, how often to run the last, and the first to differentiate."""

    stages: int
    runs: int = 2
    differentiated: int = 0

    def varied(self, generator: torch.Generator | None) -> "Plan":
        """Return the plan for one step of training."""
        runs = _RUNS[int(len(_RUNS) * chance(generator))]
        if self.stages <= _DIFFERENTIATED:
            return Plan(self.stages, runs)
        stages = _COUNTS[int(len(_COUNTS) * chance(generator))]
        return Plan(stages, runs if stages > _LOOKS else 1, stages - _DIFFERENTIATED)


def chance(generator: torch.Generator | None) -> float:
    return float(torch.rand((), generator=generator, device="cpu"))
