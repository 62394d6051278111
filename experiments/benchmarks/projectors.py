"""A projection and a back-projection, against ASTRA's CPU projectors."""

import math
from collections.abc import Callable

import astra
import numpy as np
import torch

from experiments.benchmarks import cases
from experiments.benchmarks.measuring import seconds_in_turns
from experiments.publish import table
from torchsplit.linops import FanBeam, Radon

SIZE, VIEWS, DETECTORS = 512, 720, 726


def _astra(kind: str, geometry: dict, image: np.ndarray) -> tuple[Callable[[], object], np.ndarray]:
    A = astra.OpTomo(astra.create_projector(kind, geometry, astra.create_vol_geom(SIZE, SIZE)))
    return lambda: A.BP(A.FP(image)), A.FP(image)


@torch.no_grad()
def run(device: torch.device, write: bool) -> str:
    x, half, rows = cases.phantom(SIZE, device), np.arange(VIEWS) * math.pi / VIEWS, []
    fan = FanBeam(
        SIZE,
        2 * half,
        source_distance=1000,
        detector_distance=500,
        detectors=DETECTORS,
        detector_spacing=1.5,
    )
    for name, A, kind, geometry in [
        (
            "Parallel",
            Radon(SIZE, half, detectors=DETECTORS),
            "linear",
            ("parallel", 1.0, DETECTORS, half),
        ),
        ("Fan", fan, "line_fanflat", ("fanflat", 1.5, DETECTORS, 2 * half, 1000, 500)),
    ]:
        theirs, sinogram = _astra(kind, astra.create_proj_geom(*geometry), x[0, 0].cpu().numpy())
        difference = np.linalg.norm(A(x)[0, 0].cpu().numpy() - sinogram) / np.linalg.norm(sinogram)
        A.adjoint(A(x))
        ours, astras = seconds_in_turns([[lambda A=A: A.adjoint(A(x))], [theirs]], 7)
        figures = ours.cell(), f"{astras.cell()}, `{kind}`", f"{astras.median / ours.median:.1f}"
        rows.append((name, *figures, f"{difference:.0e}"))
    return table(["Beam", "torchsplit", "ASTRA", "Ratio", "Difference of the sinograms"], rows)
