"""What one iteration costs: by active blocks, by pixels, and against copying its state."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import torchsplit as ts
from experiments.benchmarks import cases
from experiments.benchmarks.measuring import seconds
from experiments.publish import table
from torchsplit._support.fusion import fusing
from torchsplit.functions import L1, L21, SquaredDistance
from torchsplit.linops import Gradient, Matrix
from torchsplit.problems.statement import describe
from torchsplit.runs.opening import open_run


def per_iteration(
    problem: object, x0: Tensor, layer: ts.Layer, count: int, fused: bool = False
) -> float:
    """Time the loop that `solve` runs between two checks, draws included, in milliseconds."""
    run = open_run(layer, describe(problem, x0), None)

    def iterate() -> None:
        for active in run.draw(count, None):
            run.step(active)

    with fusing(fused):
        iterate()
        return 1e3 * seconds(iterate, 7) / count


def total_variation(
    height: int, width: int, device: torch.device
) -> tuple[ts.functions.Function, Tensor]:
    y = torch.rand(1, 1, height, width, device=device)
    return SquaredDistance(y) + 0.08 * L21() @ Gradient(), y


def _rows(device: torch.device) -> Iterator[tuple[str, float, float]]:
    lasso, ct, (tv, y) = (
        cases.lasso(device),
        cases.tomography(device),
        total_variation(2048, 2048, device),
    )
    views = SquaredDistance(ct.y) @ ct.operator
    for name, kind, whole, cut, x0 in [
        (
            "matrix columns",
            ts.ForwardBackward,
            lasso.problem(),
            lasso.problem().partition(ts.Chunks(16)),
            lasso.x0,
        ),
        ("CT views", ts.SPDHG, views, views.split(16), ct.x0),
        ("tiles of 2048²", ts.DualForwardBackward, tv, tv.partition(ts.Tiles(512)), y),
    ]:
        one = per_iteration(cut, x0, kind(sweep=ts.sweeps.Uniform(1)), 64)
        full = min(per_iteration(problem, x0, kind(), 4) for problem in (whole, cut))
        yield f"One block in 16, over the faster full iteration: {name}", one, full

    def columns(n: int) -> float:
        problem = SquaredDistance(torch.rand(1, 50)) @ Matrix(torch.randn(50, 4 * n)) + L1()
        layer, x0 = (
            ts.ForwardBackward(sweep=ts.sweeps.Uniform(1)),
            torch.zeros(1, 4 * n, device=device),
        )
        return per_iteration(problem.partition(ts.Chunks(n)), x0, layer, 3000)

    yield "One active block among 2000, over one among 10", columns(2000), columns(10)

    def fused(height: int, width: int, count: int) -> float:
        return per_iteration(*total_variation(height, width, device), ts.CondatVu(), count, True)

    yield (
        "Fused TV iteration: 100 megapixels, over 10",
        fused(10_000, 10_000, 1),
        fused(3162, 3162, 4),
    )
    for side in (512, 2048):
        state = [torch.rand(1, *axes, side, side, device=device) for axes in ([1], [2, 1])]
        copy = seconds(partial(_copy, state, 50), 7) * 1e3 / 50
        yield (
            f"Fused TV iteration at {side}², over one copy of its state",
            fused(side, side, 50),
            copy,
        )


def _copy(state: list[Tensor], count: int) -> None:
    for _ in range(count):
        state = [block.clone() for block in state]


@torch.no_grad()
def run(device: torch.device, write: bool) -> str:
    rows = [(name, f"{a:.3g}", f"{b:.3g}", f"{a / b:.3g}") for name, a, b in _rows(device)]
    return table(["Comparison", "Milliseconds", "Against", "Ratio"], rows)
