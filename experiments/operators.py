"""`general` on scanners: what random subsets save, and operators that it has never seen."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from experiments.protocols import Protocol, mean_psnr, pictures, total_variation
from experiments.publish import table
from experiments.tune import climb
from torchsplit.imaging import Measurement, load_pretrained, tasks
from torchsplit.imaging.models import Model
from torchsplit.linops import NUFFT, FanBeam, LinearOperator, Radon

SIDE = 192


class Counted(Radon):
    """Counts the views that it and its pieces project or back-project."""

    views = 0

    def forward(self, x: Tensor) -> Tensor:
        Counted.views += len(self.held("angles"))
        return super().forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        Counted.views += len(self.held("angles"))
        return super().adjoint(y)


def _with_projections(model: Model, clean: Sequence[Tensor]) -> tuple[float, float]:
    def restore(measurement: Measurement) -> Tensor:
        counted = Counted(SIDE, measurement.operator.held("angles"))
        return model.restore(replace(measurement, operator=counted))

    Counted.views, task = 0, tasks.Tomography(0.002, views=60)
    return mean_psnr(restore, Protocol([task]), clean), Counted.views / task.views / len(clean)


def subsets(data: Path) -> str:
    clean, rows = pictures(data / "BSD68", 9, SIDE), []
    for sweep, depth in [("random", 10), ("random", 5), ("full", 10), ("full", 5), ("full", 3)]:
        score, count = _with_projections(
            load_pretrained("general", sweep=sweep, depth=depth), clean
        )
        rows.append((f'`sweep="{sweep}", depth={depth}`', f"{score:.2f}", f"{count:.0f}"))
    return table(["CT, 60 views", "PSNR", "Projections and back-projections"], rows)


class Scanning(tasks.Task):
    def __init__(self, operator: LinearOperator, sigma: float) -> None:
        super().__init__(sigma)
        self.operator = operator

    def degrade(self, clean: Tensor, generator: torch.Generator | None = None) -> Measurement:
        return Measurement.of(*self._noisy(self.operator(clean), generator), self.operator)


def scanners(side: int) -> dict[str, tuple[Scanning, float]]:
    """Return each task, with a first guess at the weight of total variation."""
    turn, half = torch.arange(72) * math.pi / 36, torch.arange(48) * math.pi / 48
    fan = FanBeam(
        side, turn, source_distance=2 * side, detector_distance=side, detector_spacing=1.5
    )
    radii = torch.arange(-side, side) * math.pi / side
    spokes = NUFFT((side, side), radii[:, None] * torch.stack([half.sin(), half.cos()], 1)[:, None])
    return {
        "Fan beam, 72 views": (Scanning(fan, 0.4), 4.2),
        "NUFFT, 48 spokes": (Scanning(spokes, 0.02), 0.28),
    }


def unseen(data: Path) -> str:
    held_out, clean, rows = (
        pictures(data / "Train400", 100, 128),
        pictures(data / "BSD68", 9, 128),
        [],
    )
    for name, (task, guess) in scanners(128).items():
        protocol = Protocol([task])
        (weight,) = climb(
            lambda w, p=protocol: mean_psnr(total_variation(w), p, held_out), (guess,), (1.4,)
        )
        methods = lambda m: m.start, total_variation(weight), load_pretrained("general").restore
        rows.append((name, *[f"{mean_psnr(method, protocol, clean):.2f}" for method in methods]))
    return table(["Operator", "First estimate", "Tuned TV", "`general`"], rows)
