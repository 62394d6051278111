"""Does training make a faster solver? Operator applications to 1e-3, on unseen instances."""

import argparse
import math
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle, islice
from typing import NamedTuple

import torch
from torch import Tensor

import torchsplit as ts
from experiments.publish import publish, table
from torchsplit.functions import L1, L21, Function, NonNegative, SquaredDistance
from torchsplit.imaging.files.photographs import TRAINING, photograph
from torchsplit.linops import Blur, Gradient, Matrix, Radon
from torchsplit.solving.result import Progress

GAP, SIDE, SUBSETS, BATCH, BATCHES, STEPS, UNSEEN = 1e-3, 48, 8, 4, 12, 100, 16
RADON = Radon(SIDE, torch.arange(48) * math.pi / 48)
DICTIONARY = torch.randn(64, 128, generator=torch.Generator().manual_seed(0)) / 8
PICTURES = [photograph(name).mean(0) for name in TRAINING]
SEEN, HELD_OUT = PICTURES[::2], PICTURES[1::2]


def crops(pictures: list[Tensor], count: int) -> Tensor:
    def crop(picture: Tensor) -> Tensor:
        top, left = (int(torch.randint(n - SIDE, ())) for n in picture.shape)
        return picture[None, top : top + SIDE, left : left + SIDE]

    return torch.stack([crop(pictures[j]) for j in torch.randint(len(pictures), (count,))])


def deblurring(pictures: list[Tensor], count: int) -> tuple[Function, Tensor]:
    kernel = torch.rand(count, 7, 7) ** 4
    blur = Blur(kernel / kernel.sum((1, 2), keepdim=True), boundary="reflect")
    y = blur(crops(pictures, count)) + 0.01 * torch.randn(count, 1, SIDE, SIDE)
    return SquaredDistance(y) @ blur + 0.003 * L21() @ Gradient(), y


def tomography(pictures: list[Tensor], count: int) -> tuple[Function, Tensor]:
    x = crops(pictures, count)
    y = RADON(x)
    fit = SquaredDistance(y + 0.3 * torch.randn_like(y)) @ RADON
    return fit.split(SUBSETS) + 1.5 * L21() @ Gradient() + NonNegative(), 0 * x


def sparse_coding(pictures: list[Tensor], count: int) -> tuple[Function, Tensor]:
    x = torch.randn(8 * count, 128) * (torch.rand(8 * count, 128) < 0.1)
    y = x @ DICTIONARY.T + 0.01 * torch.randn(8 * count, 64)
    return SquaredDistance(y) @ Matrix(DICTIONARY) + 0.1 * L1(), 0 * x


def one_subset() -> ts.Layer:
    masks = [[k in (j, SUBSETS) for k in range(SUBSETS + 1)] for j in range(SUBSETS)]
    return ts.SPDHG(sweep=ts.sweeps.Subsets(masks), n_blocks=SUBSETS + 1)


class Family(NamedTuple):
    draw: Callable[[list[Tensor], int], tuple[Function, Tensor]]
    layer: Callable[[], ts.Layer]
    depth: int
    share: float = 1  # of the operator that one iteration applies, each way


FAMILIES = {
    "Deblurring": Family(deblurring, ts.CondatVu, 48),
    "CT, one subset in 8": Family(tomography, one_subset, 144, 1 / SUBSETS),
    "Sparse coding": Family(sparse_coding, ts.ForwardBackward, 20),
}


def least_of(problem: Function, x0: Tensor, tol: float) -> Tensor:
    return problem(ts.solve(problem, x0, tol=tol).solution)


def trained(family: Family) -> ts.Unrolled:
    """Train on the gap after the last few layers, which needs a solver and no ground truth."""
    net = ts.Unrolled(family.layer(), family.depth, inertia=family.share == 1)
    optimizer = torch.optim.Adam(net.parameters(), 0.15, (0.8, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    drawn = [family.draw(SEEN, BATCH) for _ in range(BATCHES)]
    examples = [(problem, x0, least_of(problem, x0, 1e-3)) for problem, x0 in drawn]
    for problem, x0, least in islice(cycle(examples), STEPS):
        estimates = net.estimates(problem, x0)[:: -(family.depth // 8)][:3]
        gaps = torch.stack([problem(x) / least - 1 for x in estimates])
        optimizer.zero_grad()
        (gaps.relu() + GAP / 2).log().mean().backward()
        torch.nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return net


def iterations(
    solve: Callable[..., ts.Result], problem: Function, x0: Tensor, least: Tensor
) -> float:
    """Return the mean iteration at which a sample's objective is first within the gap."""
    first = torch.full((len(x0),), math.inf)

    def note(progress: Progress) -> None:
        first[(problem(progress.solution) <= (1 + GAP) * least) & first.isinf()] = (
            progress.iteration
        )

    solve(problem, x0, callback=note)
    return float(first.mean())


def rows() -> Iterator[list[object]]:
    for name, family in FAMILIES.items():
        torch.manual_seed(0)
        net, counts = trained(family), []

        same_layer = partial(ts.solve, layer=family.layer())
        for _ in range(UNSEEN // BATCH):
            problem, x0 = family.draw(HELD_OUT, BATCH)
            least = least_of(problem, x0, 1e-4)
            counts.append(
                [iterations(s, problem, x0, least) for s in (net.solve, same_layer, ts.solve)]
            )
        ours, same, chosen = (
            2 * family.share * statistics.mean(c) for c in zip(*counts, strict=True)
        )
        row = [name, family.depth, *[f"{c:.0f}" for c in (ours, same)], f"{ours / same:.2f}"]
        row += [f"{chosen:.0f}", type(ts.solve(problem, x0).layer).__name__]
        print(*row, flush=True)
        yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update the table in docs/")
    header = ["Family", "Layers", "Trained", "Untrained", "Ratio", "Default `solve`", "Its layer"]
    publish("trained_solvers", table(header, rows()), write=parser.parse_args().write)
