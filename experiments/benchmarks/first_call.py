"""The first solve of a new process, with every import but that of torch."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

from experiments.benchmarks import cases, peers
from experiments.benchmarks.measuring import Timing, iterations_needed
from experiments.publish import table

_SCRIPT = """
import sys, time, numpy, torch
y = numpy.load(sys.argv[1])
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""
_OURS = """
import torchsplit as ts
from torchsplit.functions import L21, SquaredDistance
from torchsplit.linops import Gradient
y = torch.from_numpy(y)
ts.solve(SquaredDistance(y) + {weight} * L21() @ Gradient(), y)
"""
_THEIRS = """
from skimage.restoration import denoise_tv_chambolle
denoise_tv_chambolle(y[0, 0], {weight}, eps=0, max_num_iter={count})
"""


def _seconds(code: str, data: Path, cache: Path) -> float:
    command, environment = (
        [sys.executable, "-c", _SCRIPT.format(code), data],
        os.environ | {"NUMBA_CACHE_DIR": str(cache)},
    )
    return float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)


def run(device: torch.device, write: bool) -> str:
    case = cases.denoising(torch.device("cpu"))
    count = iterations_needed(peers.scikit_image(case), case.reached, 10_000)
    ours, theirs = (code.format(weight=case.weight, count=count) for code in (_OURS, _THEIRS))
    times: dict[str, list[float]] = {
        "torchsplit, cold cache": [],
        "torchsplit, warm cache": [],
        "scikit-image": [],
    }
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "y.npy")
        np.save(data, case.y.numpy())
        for turn in range(3):
            for found, code in zip(times.values(), (ours, ours, theirs), strict=True):
                found.append(_seconds(code, data, Path(folder, str(turn))))
    rows = [(name, Timing(*np.quantile(t, [0.25, 0.5, 0.75])).cell()) for name, t in times.items()]
    return table(["First TV solve, 512²", "Seconds"], rows)
