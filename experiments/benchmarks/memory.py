"""Peak tensor memory."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import nn

import torchsplit as ts
from experiments.benchmarks import cases
from experiments.benchmarks.costs import total_variation
from experiments.benchmarks.measuring import peak_megabytes
from experiments.publish import table
from torchsplit.functions import L21, SquaredDistance
from torchsplit.linops import Gradient


def _rows(device: torch.device) -> Iterator[tuple[str, float]]:
    peak = partial(peak_megabytes, device=device)

    def solving(problem: object, x0: torch.Tensor, iterations: int, **options: object) -> float:
        settings = {"tol": 0, "max_iterations": iterations, "progress": False}
        return peak(lambda: ts.solve(problem, x0, **settings, **options))

    for side, iterations in ((512, 10), (512, 200), (1620, 10)):
        yield (
            f"`solve`, TV at {side}², {iterations} iterations",
            solving(*total_variation(side, side, device), iterations),
        )

    y, weight = torch.rand(4, 1, 128, 128, device=device), torch.tensor(0.1, requires_grad=True)
    gradients = []

    def training(net: nn.Module) -> None:
        x = net(SquaredDistance(y) + weight * L21() @ Gradient(), y, cases.seeded())
        gradients.append(torch.autograd.grad(x.square().sum(), weight))

    layer = ts.PrimalDualDouglasRachford(sweep=ts.sweeps.Bernoulli(0.75))
    for iterations in (10, 200):
        net = ts.Implicit(layer, tol=0, max_iterations=iterations)
        yield (
            f"Training `Implicit`, 4 × 128², {iterations} iterations",
            peak(partial(training, net)),
        )
    for checkpoint in (False, True):
        net = ts.Unrolled(layer, 100, checkpoint=checkpoint).to(device)
        yield (
            f"Training 100 layers, 4 × 128², `checkpoint={checkpoint}`",
            peak(partial(training, net)),
        )
    torch.testing.assert_close(*gradients[-2:])

    problem, picture = total_variation(4000, 6000, device)
    tiled = problem.partition(ts.Tiles(256))
    with torch.no_grad():
        for count in (4, 16):
            layer = ts.DualForwardBackward(sweep=ts.sweeps.Uniform(count))
            state = layer.init_state(tiled, picture)
            yield (
                f"An iteration on {count} tiles of 256² in 6000 × 4000",
                peak(partial(layer, tiled, state)),
            )
    yield (
        "`solve` on those tiles, with its 192 MB of state and 288 MB of result",
        solving(tiled, picture, 300),
    )

    radon, image = cases.radon(512, 720, device), cases.phantom(512, device)
    problem = (SquaredDistance(radon(image)) @ radon).split(60) + L21() @ Gradient()
    yield "`solve`, CT at 512² with 720 views", solving(problem, 0 * image, 20)


def run(device: torch.device, write: bool) -> str:
    return table(["Run", "Peak MB"], [(name, f"{size:.0f}") for name, size in _rows(device)])
