"""NumPy's files, whose axes have no names."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np

from torchsplit.imaging.files.picture import Picture, checked, require_size

_MOST_CHANNELS = 4


def read(path: Path) -> list[tuple[Picture, int]]:
    """A short last axis holds channels, and so does a short first one of three."""
    samples = np.load(path, mmap_mode="r", allow_pickle=False)
    first = samples.ndim == 3 and samples.shape[0] <= _MOST_CHANNELS < samples.shape[2]
    named = first or (samples.ndim > 2 and samples.shape[-1] <= _MOST_CHANNELS)
    samples = np.moveaxis(samples, 0, -1) if first else samples
    samples = samples if named or samples.ndim < 2 else samples[..., None]
    if samples.ndim > 2:
        *stack, height, width, channels = samples.shape
        require_size(height, width, math.prod(stack) * channels * samples.itemsize)
    samples = checked(np.array(samples))
    space: Any = "rgb" if samples.shape[-1] == 3 else "bands"
    layout = {"stack": "Q" * (samples.ndim - 3), "channels_first": first, "has_channel_axis": named}
    return [(Picture(samples, space=space, **layout), 1)]  # type: ignore[arg-type]


def encode(picture: Picture) -> bytes:
    samples, file = picture.samples(), io.BytesIO()
    samples = samples.reshape(*picture.colour.shape[:-1], -1)
    if samples.shape[-1] == 1 and not picture.has_channel_axis:
        np.save(file, samples[..., 0])
    else:
        np.save(file, np.moveaxis(samples, -1, -3) if picture.channels_first else samples)
    return file.getvalue()
