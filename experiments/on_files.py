"""`torchsplit restore` with its defaults, on files."""

import functools
import tempfile
from pathlib import Path
from statistics import fmean

import numpy as np
import scipy.ndimage
from PIL import Image

from experiments.publish import table
from torchsplit.imaging import load_pretrained
from torchsplit.imaging.files import image_files
from torchsplit.imaging.files.decoding import read_picture
from torchsplit.imaging.restoring.restorer import Restorer
from torchsplit.imaging.tasks.kernels import gaussian_kernel


def restored(path: Path, **options: object) -> np.ndarray:
    restorer = Restorer(load_pretrained("general"), **options)
    return restorer.picture(read_picture(path), path.name)[0].samples()


def psnr(picture: object, truth: object) -> float:
    return float(
        -10 * np.log10(np.mean((np.asarray(picture) / 255 - np.asarray(truth) / 255) ** 2))
    )


def pair(path: Path) -> tuple[float, float, float]:
    """Score the input, the default, and the best level on a ladder of steps of √2."""
    truth = np.array(Image.open(path.with_name(path.name.replace("_real.", "_mean."))))
    score, best = (
        functools.cache(lambda step: psnr(restored(path, smoothing=2 ** (step / 2)), truth)),
        0,
    )
    for direction in (1, -1):
        while score(best + direction) > score(best):
            best += direction
    return psnr(np.array(Image.open(path)), truth), score(0), score(best)


def real_noise(data: Path) -> str:
    rows = []
    for camera in ("Nikon", "Sony"):
        scores = [pair(path) for path in sorted((data / "real-noise").glob(f"{camera}*_real.*"))]
        before, default, best = np.array(scores).T
        short = best - default
        figures = (
            before.mean(),
            default.mean(),
            best.mean(),
            short.mean(),
            short.max(),
            (default - before).min(),
        )
        rows.append((f"{camera}, {len(scores)} pictures", *[f"{figure:.2f}" for figure in figures]))
    return table(
        ["Camera", "Input", "Default", "Best level", "Mean shortfall", "Largest", "Least gain"],
        rows,
    )


def enlarged(path: Path, scale: int) -> tuple[float, float]:
    with Image.open(path) as whole, tempfile.TemporaryDirectory() as folder:
        size = [side // scale for side in whole.size]
        truth = whole.crop((0, 0, scale * size[0], scale * size[1]))
        small, file = truth.resize(size, Image.BICUBIC), Path(folder) / "small.png"
        small.save(file)
        return psnr(small.resize(truth.size, Image.LANCZOS), truth), psnr(
            restored(file, scale=scale), truth
        )


def enlarging(data: Path) -> str:
    rows = []
    for scale in (2, 3):
        lanczos, ours = np.mean(
            [enlarged(path, scale) for path in image_files(data / "CBSD68")[::3]], 0
        )
        rows.append(
            (f"`--scale {scale}`", f"{lanczos:.2f}", f"{ours:.2f}", f"{ours - lanczos:+.2f}")
        )
    return table(["CBSD68", "Lanczos", "`restore`", "Gain"], rows)


def jpeg(data: Path) -> str:
    rows, noise = [], np.random.default_rng(0)
    truths = [
        np.array(Image.open(path))[61:253, 67:259] for path in image_files(data / "CBSD68")[::9]
    ]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "blurred.jpg"
        for quality in (75, 85, 95):
            scores = []
            for truth in truths:
                blurred = scipy.ndimage.gaussian_filter(1.0 * truth, (1.5, 1.5, 0)) + noise.normal(
                    0, 2, truth.shape
                )
                Image.fromarray(blurred.round().clip(0, 255).astype(np.uint8)).save(
                    file, quality=quality
                )
                pictures = np.array(Image.open(file)), restored(file, kernel=gaussian_kernel(1.5))
                scores.append([psnr(picture, truth) for picture in pictures])
            before, after = zip(*scores, strict=True)
            least = min(b - a for a, b in scores)
            rows.append((quality, f"{fmean(before):.2f}", f"{fmean(after):.2f}", f"{least:+.2f}"))
    return table(["JPEG quality", "Input", "`restore --kernel 1.5`", "Least gain"], rows)
