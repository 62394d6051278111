"""Cone-beam CT: random subsets of the views against the tuned full sweep, and memory at 256³."""

import math
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch
from torch import Tensor

import torchsplit as ts
from experiments.benchmarks import cases
from experiments.benchmarks.hand_tuning import stepping
from experiments.benchmarks.measuring import Method, iterations_needed, seconds_in_turns, tuned
from experiments.publish import table
from torchsplit.linops import ConeBeam

# The density, the centre and the semi-axes of each, as shares of half the side.
ELLIPSOIDS = [
    (1.0, (0, 0, 0), (0.81, 0.92, 0.69)),
    (-0.8, (0, -0.02, 0), (0.78, 0.87, 0.66)),
    (-0.2, (0, 0, 0.22), (0.22, 0.31, 0.11)),
    (-0.2, (0, 0, -0.25), (0.28, 0.41, 0.14)),
    (0.1, (-0.15, 0.45, 0), (0.41, 0.25, 0.21)),
    (0.1, (0.25, -0.55, 0), (0.06, 0.05, 0.08)),
]


def phantom(size: int) -> Tensor:
    axes = [torch.linspace(-1, 1, size).reshape(-1, *[1] * after) for after in (2, 1, 0)]
    volume = torch.zeros(1, 1, size, size, size)
    for density, *shape in ELLIPSOIDS:
        volume += density * (
            sum(((t - c) / r) ** 2 for t, c, r in zip(axes, *shape, strict=True)) < 1
        )
    return volume


def scanner(size: int, views: int, part: slice = slice(None)) -> ConeBeam:
    angles = (torch.arange(views) * (2 * math.pi / views))[part]
    distances = {"source_distance": 3.0 * size, "detector_distance": 1.5 * size}
    return ConeBeam(
        size, angles, **distances, detectors=(size, 3 * size // 2), detector_spacing=1.5
    )


def case(size: int, views: int, device: torch.device) -> cases.Case:
    clean, A = phantom(size).to(device), scanner(size, views).to(device)
    y = A(clean)
    y += 0.01 * y.mean() * cases.noise(y)
    return cases.Case(
        f"{size}³, {views} views", y, A, size / 64, 0 * clean, 1e-2, 60 * cases.SUBSETS
    )


def _resident_gigabytes() -> float:
    """Take two passes and a stopping check, in a process that does nothing else."""
    large = case(256, 360, torch.device("cpu"))
    large.solver(blocks=True).run(2 * cases.SUBSETS)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


@torch.no_grad()
def run(device: torch.device, write: bool) -> str:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        memory = pool.submit(_resident_gigabytes).result()
    small = case(128, 180, device)

    def full(data: float, tv: float) -> Method:
        return stepping(small, ts.CondatVu(dual_step_size=[data, tv]), small.problem())

    steps, count = tuned(full, (0.071, 74), small.reached, 300)
    subsets = small.solver(blocks=True)
    draws = iterations_needed(
        stepping(small, None, small.problem(blocks=True)), small.reached, 3000
    )
    assert draws is not None
    times = seconds_in_turns([[partial(subsets.run, draws)], [partial(full(*steps).run, count)]], 3)
    rows = [
        (f"{cases.SUBSETS} random subsets, default steps", draws, times[0].cell(), "1.0"),
        (
            "Full sweep, tuned: σ = {:g}, {:g}".format(*steps),
            count,
            times[1].cell(),
            f"{times[1].median / times[0].median:.1f}",
        ),
    ]
    found = table([f"{small.title}, gap 0.01", "Iterations", "Seconds", "Over the first"], rows)
    return f"{found}\n\nAt 256³ with 360 views, the whole process peaks at {memory:.2f} GB."
