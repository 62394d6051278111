"""A picture in memory, with all that its file must get back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

MAX_PIXELS = 100_000_000

Array = NDArray[Any]


class Unsupported(ValueError):
    """A sound file holds something that is not a picture within the limits."""


@dataclass(frozen=True)
class Picture:
    """Stored samples, upright.

    Attributes:
        colour: `(H, W, C)` with 1, 3 or, for CMYK, 4 channels, in the file's dtype.
        alpha: `(H, W, 1)` in the same dtype.
        profile: The ICC colour profile.
        format: The format that it was read from.
        premultiplied: Whether the colour is already multiplied by alpha, as a TIFF may have it.
        channels_first: Whether an array file had the channels on its first axis.
    """

    colour: Array
    alpha: Array | None = None
    profile: bytes | None = None
    format: str = "png"
    premultiplied: bool = False
    channels_first: bool = False

    @property
    def is_cmyk(self) -> bool:
        return bool(self.colour.shape[2] == 4)

    def samples(self) -> Array:
        """Return colour and alpha together, without the channel axis if there is one channel."""
        both = self.colour if self.alpha is None else np.concatenate([self.colour, self.alpha], 2)
        return np.ascontiguousarray(both[..., 0] if both.shape[2] == 1 else both)

    def with_pixels(self, pixels: Tensor) -> "Picture":
        return replace(self, colour=to_array(pixels, self.colour.dtype))


def split_alpha(samples: Array, *, cmyk: bool = False) -> tuple[Array, Array | None]:
    samples = samples[..., None] if samples.ndim == 2 else samples
    if samples.ndim != 3 or not samples.size or samples.shape[2] > 4 + cmyk:
        raise Unsupported(
            f"its shape {samples.shape} is not that of one grey, RGB or CMYK picture, with or "
            "without alpha"
        )
    if samples.dtype == bool:
        samples = samples.astype(np.uint8) * 255
    if samples.dtype.kind != "f" and (samples.dtype.kind not in "ui" or samples.itemsize > 2):
        raise Unsupported(
            f"its type {samples.dtype} has no known white. Use 8 or 16 bits, or float"
        )
    if samples.dtype.kind == "f" and not np.isfinite(samples).all():
        raise Unsupported("it contains NaN or infinity")
    samples = samples.astype(samples.dtype.newbyteorder("="), copy=False)
    has_alpha = samples.shape[2] == 5 if cmyk else samples.shape[2] in (2, 4)
    return (samples[..., :-1], samples[..., -1:]) if has_alpha else (samples, None)


def require_size(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise Unsupported(
            f"it has {width} × {height} pixels, above the limit of {MAX_PIXELS // 10**6} megapixels"
        )


def to_tensor(samples: Array) -> Tensor:
    """Turn `(H, W, C)` samples into float `(C, H, W)`, with the range of integers as [0, 1]."""
    pixels = torch.from_numpy(np.array(samples.transpose(2, 0, 1), np.float32, order="C"))
    if samples.dtype.kind == "f":
        return pixels
    limits = np.iinfo(samples.dtype)
    return pixels.sub_(limits.min).div_(limits.max - limits.min)


def to_array(pixels: Tensor, dtype: np.dtype[Any]) -> Array:
    """Invert `to_tensor`. Integers are clipped and rounded."""
    pixels = pixels.detach().cpu()
    if not pixels.isfinite().all():
        raise ValueError("The image contains NaN or infinity.")
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        pixels = pixels.float().clamp(0, 1).mul_(limits.max - limits.min).add_(limits.min).round_()
    elif pixels.dtype == torch.bfloat16:
        pixels = pixels.float()
    return pixels.permute(1, 2, 0).numpy().astype(dtype, order="C")
