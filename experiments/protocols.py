"""The inverse problems on which the shipped models are compared with total variation."""

import json
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchvision.transforms.v2.functional import center_crop

import torchsplit as ts
from torchsplit.imaging import Measurement, load_pretrained, read_image, tasks
from torchsplit.imaging.files import image_files
from torchsplit.imaging.metrics import psnr
from torchsplit.imaging.models import TotalVariation

TUNED = Path(__file__).with_name("tuned.json")

Method = Callable[[Measurement], Tensor]


class Protocol(NamedTuple):
    """Picture `j` is degraded by `tasks[j % len(tasks)]`."""

    tasks: Sequence[tasks.Task]
    on_brains: bool = False


def protocols(data: Path) -> dict[str, Protocol]:
    kernels = sorted((data / "kernels").glob("levin-*.npy"))
    radial = {
        f"MRI, {share} % radial": Protocol(
            [tasks.MagneticResonance(mask=str(data / f"brain-mri/masks/radial-{share}.npy"))], True
        )
        for share in (10, 20, 30)
    }
    return {
        "Deblurring, 1 % noise": Protocol(
            [tasks.Deblurring(0.01, kernels=[str(k)]) for k in kernels]
        ),
        "Inpainting, half missing": Protocol([tasks.Inpainting(0.01, missing=0.5)]),
        "Super-resolution × 2": Protocol([tasks.SuperResolution(0.01, factor=2)]),
        "Poisson noise, 30 photons": Protocol([tasks.Denoising(photons=30)]),
        "CT, 60 views": Protocol([tasks.Tomography(0.002, views=60)]),
        "MRI, 8 coils, a quarter of the rows": Protocol(
            [tasks.MagneticResonance(0.01, coils=8)], True
        ),
        **radial,
    }


def pictures(folder: Path, every: int = 1, side: int | None = None) -> list[Tensor]:
    found = [read_image(path) for path in image_files(folder)[::every]]
    return found if side is None else [center_crop(picture, [side, side]) for picture in found]


def mean_psnr(method: Method, protocol: Protocol, clean: Sequence[Tensor]) -> float:
    scores = []
    for j, picture in enumerate(clean):
        task = protocol.tasks[j % len(protocol.tasks)]
        measurement = task.degrade(picture[None], torch.Generator().manual_seed(j))
        with torch.no_grad():
            x = method(measurement)
        scores.append(float(psnr(measurement.crop(x), measurement.crop(picture[None]))))
    return fmean(scores)


def total_variation(weight: float) -> Method:
    def restore(measurement: Measurement) -> Tensor:
        problem = TotalVariation(1, weight=weight).problem(measurement)
        by_fft = isinstance(measurement.operator, ts.linops.Blur)
        layer = ts.PrimalDualDouglasRachford() if by_fft else None
        with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
            options = {"layer": layer, "tol": 1e-3, "max_iterations": 1000, "progress": False}
            return ts.solve(problem, measurement.start, **options).solution

    return restore


def adaptive(dither: bool, level: float | None, strength: float) -> Method:
    return load_pretrained("adaptive", dither=dither, level=level, strength=strength).restore


def tuned() -> dict[str, dict[str, Any]]:
    return json.loads(TUNED.read_text("utf-8"))
