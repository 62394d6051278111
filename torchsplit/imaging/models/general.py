"""One model for any operator: stages of primal-dual layers, on problems that a network weights."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

import torchsplit as ts
from torchsplit.functions import L1, L21, Box, Function, MoreauEnvelope
from torchsplit.imaging.colour import LumaChromaFilters
from torchsplit.imaging.measurement import Measurement, inside
from torchsplit.imaging.models.base import Model
from torchsplit.imaging.models.conditions import FEATURES, conditions_of, without_trend
from torchsplit.imaging.models.observer import Observer, Sight
from torchsplit.linops import FilterBank, Gradient, LinearOperator

_SUBSETS = 8  # of the views or the coils
_CONTEXT = 32
_TRAINED_STAGES = 2  # the last ones, through which training differentiates


class Point(NamedTuple):
    """A problem, and the primal and dual iterates that a stage has reached on it."""

    problem: Function
    x: Tensor
    dual: Sequence[Tensor]


class Stage(nn.Module):
    """A few layers, and the numbers with which this stage reads and states its problem."""

    def __init__(self, layer: ts.Layer, depth: int) -> None:  # type: ignore[type-arg]
        super().__init__()
        self.layers = ts.Unrolled(layer, depth, tied=True)
        self.level, self.strength, self.pull = (ts.Positive(1.0) for _ in range(3))
        self.code = nn.Parameter(0.1 * torch.randn(_CONTEXT))

    def forward(
        self,
        problem: Function,
        x: Tensor,
        dual: Sequence[Tensor] | None,
        generator: torch.Generator | None,
    ) -> Point:
        state = self.layers.state(problem, x, generator, dual=dual)
        return Point(problem, state.x[0], state.v)


class General(Model):
    """Restores grey and colour pictures under any operator, given the level of the noise alone.

    Each stage takes a few primal-dual iterations on `data(x) + Σ_k huber(w_k · (filter_k ∗ x))`,
    with the true data term. Before it, one shared network looks at the estimate and sets the
    weights `w` at each pixel. With an operator or a mask, `x` is kept in [0, 1], and the first
    estimate comes from a stage of total variation.

    Args:
        filters: The number of 5 × 5 filters.
        width: That of the network.
        stages: With an operator or a mask, how often the network looks. Denoising takes two.
        depth: The number of layers in a stage. The last one runs twice.
        sweep: `"random"` draws the views of a scanner, or eight or more coils, in eight blocks.
    """

    def __init__(
        self,
        filters: int = 32,
        *,
        width: int = 48,
        stages: int = 4,
        depth: int = 6,
        sweep: Literal["random", "full"] = "random",
    ) -> None:
        super().__init__()
        if sweep not in ("random", "full") or not stages >= 1:
            raise ValueError(
                f'sweep={sweep!r} must be "random" or "full", and stages={stages} positive.'
            )
        self.config = {
            "filters": filters,
            "width": width,
            "stages": stages,
            "depth": depth,
            "sweep": sweep,
        }
        self.taps = nn.Parameter(ts.FilterRegulariser(filters).taps.detach() * 2)
        self.smoothing = ts.Positive(torch.full((1, filters, 1, 1, 1), 0.005))
        self.describe = nn.Sequential(
            nn.Linear(FEATURES + 1, _CONTEXT), nn.SiLU(), nn.Linear(_CONTEXT, _CONTEXT)
        )
        self.scales = nn.Linear(_CONTEXT, 3)
        for parameter in self.scales.parameters():
            nn.init.zeros_(parameter)
        self.network = Observer(filters, width, _CONTEXT + FEATURES + 1)

        def full(*steps: float, layers: int = depth) -> Stage:
            return Stage(ts.CondatVu(dual_step_size=ts.Positive(steps)), layers)

        def drawn(regulariser: float, layers: int) -> Stage:
            steps = ts.Positive([5.0] * _SUBSETS + [regulariser])
            return Stage(ts.SPDHG(sweep=_sweep(), dual_step_size=steps), layers)

        self.denoising = nn.ModuleList([full(1.5, layers=2 * depth // 3) for _ in range(2)])
        self.full = nn.ModuleList(
            [full(2.5, 0.25, layers=3 * depth), *[full(2.5, 1.5) for _ in range(4)]]
        )
        self.drawn = nn.ModuleList(
            [drawn(0.2, 4 * depth), *[drawn(1.0, 4 * depth) for _ in range(4)]]
        )

    def restore(self, measurement: Measurement, generator: torch.Generator | None = None) -> Tensor:
        margin = 2 if measurement.operator is None else 0
        return inside(self._run(measurement.mirrored(margin), generator).x, margin)

    def converge(
        self,
        measurement: Measurement,
        tol: float = 1e-3,
        max_iterations: int | None = None,
        generator: torch.Generator | None = None,
    ) -> ts.Result:
        margin = 2 if measurement.operator is None else 0
        with torch.no_grad():
            problem, x, dual = self._run(measurement.mirrored(margin), generator)
        layer = ts.SPDHG(sweep=_sweep()) if len(dual) > _SUBSETS else ts.CondatVu()
        result = ts.solve(
            problem,
            x,
            layer=layer,
            warm_start=(x, dual),
            tol=tol,
            max_iterations=max_iterations,
            generator=generator,
        )
        return replace(result, solution=inside(result.solution, margin))

    def _run(self, measurement: Measurement, generator: torch.Generator | None) -> Point:
        measurement, level, pace, features = conditions_of(measurement)
        stages = self._route(measurement, generator)
        features = nn.functional.pad(features, (0, 1), value=float(stages is self.drawn))
        x, context = measurement.start, self.describe(features.to(self.taps))
        # The pace scales the whole objective, which moves no solution but balances the steps.
        of_level, of_data, of_pace = self.scales(context).to(x).tanh().mul(2).exp().T
        level, pace = level * of_level, pace * of_pace
        data = pace * of_data * (level / measurement.sigma).square() * measurement.likelihood()
        data = data.split(_SUBSETS) if stages is self.drawn else data
        data = data if stages is self.denoising else Box(0, 1) + data
        point, removed, memory, operator = Point(data, x, ()), torch.zeros_like(x), None, None
        bank = self._filters(x, generator)
        for stage, is_trained, runs in self._schedule(stages, generator):
            with torch.set_grad_enabled(is_trained):
                x, dual = point.x, list(point.dual)
                if stages is not self.denoising and stage is stages[0]:
                    weight = 8 * pace * level.square() * stage.strength()
                    regulariser, operator = weight * L21(axis=(1, 2)), Gradient()
                else:
                    if operator is not None:
                        removed = operator.adjoint(dual[-1]) * _by_sample(stage.pull() / pace)
                    local = _local_level(measurement, x)
                    noise = _by_sample(level * stage.level()) * local
                    sight = Sight(x, removed * local.square(), noise, _missing(measurement))
                    told = torch.cat(
                        [nn.functional.silu(context + stage.code), features.to(context)], 1
                    )
                    logs, memory = self.network(sight, told, memory)
                    scale = _by_sample(0.3 * pace * level * stage.strength()) / local * _inner(x)
                    weights = _by_channel([log.exp_() * scale for log in logs])
                    smoothing = (self.smoothing() + 2e-5) / pace.reshape(-1, 1, 1, 1, 1)
                    regulariser = MoreauEnvelope(weights * L1(), smoothing)
                    if not isinstance(operator, FilterBank) and dual:
                        dual[-1] = torch.zeros_like(weights)
                    operator = bank
                problem = data + regulariser @ operator
                for _ in range(runs):
                    point = stage(problem, x, dual or None, generator)
                    x, dual = point.x, list(point.dual)
        return point

    def _route(self, measurement: Measurement, generator: torch.Generator | None) -> nn.ModuleList:
        if measurement.operator is None and measurement.mask is None:
            return self.denoising
        draws = self.config["sweep"] == "random" and _splits(measurement.operator)
        return (
            self.drawn if draws and not (self.training and _chance(generator) < 0.2) else self.full
        )

    def _schedule(
        self, stages: nn.ModuleList, generator: torch.Generator | None
    ) -> Iterator[tuple[Stage, bool, int]]:
        count, runs = 2 if stages is self.denoising else 1 + self.config["stages"], 2
        first_trained = 0
        if self.training:
            runs = (1, 1, 1, 1, 2, 2, 2, 4)[int(8 * _chance(generator))]
            if stages is not self.denoising:
                count = (2, 3, 3, 4, 4, 5, 5, 5, 6, 7)[int(10 * _chance(generator))]
                runs = runs if count > 4 else 1
            first_trained = count - _TRAINED_STAGES
        recording = torch.is_grad_enabled()
        for n in range(count):
            stage = stages[min(n, len(stages) - 1)]
            assert isinstance(stage, Stage)
            yield stage, recording and n >= first_trained, runs if n == count - 1 else 1

    def _filters(self, x: Tensor, generator: torch.Generator | None) -> FilterBank:
        taps = self.taps - self.taps.mean((1, 2), keepdim=True)
        if self.training and _chance(generator) < 0.75:
            taps = taps.detach()  # Their gradient is a third of the cost, and they move slowly.
        return (LumaChromaFilters if x.shape[1] == 3 else FilterBank)(taps / 10)


def _sweep() -> ts.sweeps.Sweep:
    return ts.sweeps.Weighted([1] * _SUBSETS + [3])


def _splits(operator: LinearOperator | None) -> bool:
    try:
        return operator is not None and operator.pieces(_SUBSETS) is not None
    except ValueError:  # It has too few views or coils.
        return False


def _chance(generator: torch.Generator | None) -> float:
    return float(torch.rand((), generator=generator, device="cpu"))


def _by_sample(values: Tensor) -> Tensor:
    return values.reshape(-1, 1, 1, 1)


def _by_channel(sets: list[Tensor]) -> Tensor:
    return sets[0][:, :, None] if len(sets) == 1 else torch.stack([*sets, sets[1]], 2)


def _inner(x: Tensor) -> Tensor:
    """Return one where a filter sees nothing beyond the border, and zero elsewhere."""
    inner = torch.zeros_like(x[:1, :1])
    inside(inner, 2).fill_(1)
    return inner


def _local_level(measurement: Measurement, x: Tensor) -> Tensor:
    """Return the noise at each pixel, relative to `sigma`. Only Poisson noise varies."""
    if measurement.gain is None or measurement.operator is not None:
        return x.new_ones(1, 1, 1, 1)
    mean = (x - without_trend(x, 4)).detach().mean(1, keepdim=True).clamp(min=measurement.gain)
    return (measurement.gain * mean).sqrt() / _by_sample(measurement.sigma)


def _missing(measurement: Measurement) -> Tensor:
    if measurement.mask is None or measurement.operator is not None:
        return measurement.start.new_zeros(1, 1, 1, 1)
    return 1 - measurement.mask.to(measurement.start).mean(1, keepdim=True)
