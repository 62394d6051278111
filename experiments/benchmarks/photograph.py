"""`torchsplit restore` with its defaults, on a noisy colour JPEG of 24 megapixels."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import skimage.data
import torch
from PIL import Image

from experiments.publish import table


def write_photograph(path: Path, size: tuple[int, int]) -> None:
    clean = np.asarray(Image.fromarray(skimage.data.coffee()).resize(size, Image.BICUBIC))
    noisy = clean + 8 * np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    Image.fromarray(noisy.round().clip(0, 255).astype(np.uint8)).save(path, quality=95)


def run(device: torch.device, write: bool) -> str:
    with tempfile.TemporaryDirectory() as folder:
        source, script = (
            Path(folder) / "in.jpg",
            "from torchsplit.cli import main; raise SystemExit(main())",
        )
        write_photograph(source, (6000, 4000))
        start = time.perf_counter()
        process = subprocess.Popen(
            [
                sys.executable,
                "-c",
                script,
                "restore",
                source,
                "-o",
                f"{folder}/out.jpg",
                "--device",
                str(device),
            ]
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, status
    assert not status
    row = "6000 × 4000, colour", f"{seconds:.0f}", f"{usage.ru_maxrss * 1024 / 1e9:.1f}"
    return table(["`torchsplit restore`", "Seconds", "Peak GB"], [row])
