"""How much error JPEG has left in a picture."""

import io
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import torch
from PIL import Image

from torchsplit.imaging.files.picture import Array
from torchsplit.imaging.tasks.cameras import white_level

_SIDE = 1024  # of the part that is looked at
_LOWEST = ((0, 1), (1, 0), (1, 1), (0, 2), (2, 0))  # frequencies, and their steps at quality 50
_STEPS = (11, 12, 12, 10, 14)


class Compression(NamedTuple):
    """The level of the error in the luma, and the step of its lowest frequencies."""

    error: float = 0.0
    step: float = 0.0

    def over(self, span: float) -> "Compression":
        return Compression(self.error / span, self.step / span)


def compression_of(pixels: Array, jpeg: dict[str, Any] | None) -> Compression:
    """Measure `(H, W, 1 or 3)` in its own units. Only 8 bits can have come from a JPEG.

    The picture is compressed once more, off the grid of its blocks. Without the file's own tables,
    the pixels are searched for the traces of an earlier compression.
    """
    if pixels.dtype != np.uint8 or min(pixels.shape[:2]) < 24:
        return Compression()
    top, left = (max(n - _SIDE, 0) // 32 * 16 for n in pixels.shape[:2])
    part = pixels[top : top + _SIDE, left : left + _SIDE]
    luma = part[..., 0] * 1.0 if part.shape[2] == 1 else part @ [0.299, 0.587, 0.114]
    if (options := {"qtables": [jpeg["qtables"][0]]} if jpeg else _traces(luma)) is None:
        return Compression()
    moved, file = luma[3:, 5:].round().astype(np.uint8), io.BytesIO()
    Image.fromarray(moved).save(file, "JPEG", **options)
    with Image.open(file) as again:
        error, table = np.array(again, np.float32) - moved, again.quantization[0]  # type: ignore[attr-defined]
    step = float(np.mean([table[8 * a + b] for a, b in _LOWEST]))
    # Three channels carry the luma, which makes it that much stronger.
    return Compression(white_level(torch.from_numpy(error)[None]), step).over(part.shape[2] ** -0.5)


def _traces(luma: Array) -> dict[str, Any] | None:
    """Find the quality on whose steps the lowest frequencies of the blocks lie, if there is one."""
    height, width = (n // 8 for n in luma.shape)
    blocks = scipy.fft.dctn(
        luma[: 8 * height, : 8 * width].reshape(height, 8, width, 8), axes=(1, 3), norm="ortho"
    )
    values = np.stack([blocks[:, a, :, b].ravel() for a, b in _LOWEST], 1)[:4096]
    for quality in range(20, 91):
        percent = 5000 // quality if quality < 50 else 200 - 2 * quality
        multiples = values / ((np.array(_STEPS) * percent + 50) // 100)
        telling = multiples[np.abs(multiples) > 0.5]
        if len(telling) > 100 and np.cos(2 * np.pi * telling).mean() > 0.5:
            return {"quality": quality}
    return None
