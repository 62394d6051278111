"""The layers of each stage, and which stages a call takes."""

from collections.abc import Sequence
from typing import NamedTuple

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
    """The factors with which a stage reads and states its problem, and the layers that work on it.

    The problem is the same whether `layers` take it whole or `drawn` ones take it in blocks.
    """

    def __init__(self, layers: ts.Unrolled, drawn: ts.Unrolled | None = None) -> None:
        super().__init__()
        self.layers, self.drawn = layers, drawn
        self.level, self.strength, self.pull = (ts.Positive(1.0) for _ in range(3))
        self.code = nn.Parameter(0.1 * torch.randn(CONTEXT))

    def forward(
        self,
        problem: Function,
        x: Tensor,
        dual: Sequence[Tensor],
        draws: bool,
        generator: torch.Generator | None,
    ) -> tuple[Tensor, Sequence[Tensor]]:
        layers = self.drawn if draws and self.drawn is not None else self.layers
        state = layers.state(problem, x, generator, dual=dual or None)
        return state.x[0], state.v


def denoising_stages() -> nn.ModuleList:
    return nn.ModuleList(Stage(_full([1.5], 4)) for _ in range(2))


def inverting_stages(depth: int) -> nn.ModuleList:
    """The first has the cheap total variation for its regulariser, and so takes more layers."""
    first = Stage(_full([2.5, 0.25], 3 * depth), _drawn(0.2, 4 * depth))
    later = (Stage(_full([2.5, 1.5], depth), _drawn(1.0, 4 * depth)) for _ in range(_LOOKS))
    return nn.ModuleList([first, *later])


# Any positive dual steps are admissible, since each layer fits its primal step and λ to them.


def _full(dual_steps: list[float], depth: int) -> ts.Unrolled:
    return ts.Unrolled(ts.CondatVu(dual_step_size=ts.Positive(dual_steps)), depth, tied=True)


def _drawn(regulariser_step: float, depth: int) -> ts.Unrolled:
    steps = ts.Positive([5.0] * SUBSETS + [regulariser_step])
    return ts.Unrolled(ts.SPDHG(sweep=one_block(), dual_step_size=steps), depth, tied=True)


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
