"""Bringing values of any range to the range that a model knows, and back."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsplit.imaging.files.picture import Array


class Levels(NamedTuple):
    """The value `low` becomes 0, and `low + span` becomes 1."""

    low: float
    span: float

    @classmethod
    def of(cls, values: Array, known: Array) -> "Levels | None":
        """Find the range of `(..., H, W)` without its hot pixels, or `None` if it has none."""
        some = values[known]
        if not some.size or some.min() == some.max():
            return None
        usual = some[:: some.size // 4096 + 1]
        filled = np.where(known, values, np.sort(usual)[len(usual) // 2])
        for axis in (-1, -2):
            filled = _median_of_three(filled, axis)
        low, high = float(filled.min()), float(filled.max())
        if low == high:
            low, high = float(some.min()), float(some.max())
        return cls(low, high - low)

    def widened(self, factor: float) -> "Levels":
        return Levels(self.low - (factor - 1) / 2 * self.span, factor * self.span)

    def applied(self, values: Array) -> Tensor:
        # The offset goes in double precision, where it may be far larger than the span.
        planes = [
            ((plane.astype(np.float64) - self.low) / self.span).clip(-1e30, 1e30).astype(np.float32)
            for plane in values
        ]
        return torch.from_numpy(np.stack(planes))

    def undone(self, plane: Tensor) -> Array:
        return plane.numpy().astype(np.float64) * self.span + self.low


def _median_of_three(values: Array, axis: int) -> Array:
    if values.shape[axis] < 3:
        return values
    lines = np.moveaxis(values, axis, 0)
    a, b, c = lines[:-2], lines[1:-1], lines[2:]
    return np.moveaxis(np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c)), 0, axis)


def stored(values: Array, dtype: np.dtype[Any], limits: tuple[float, float]) -> Array:
    """Round and clip to what a type holds."""
    if dtype.kind == "f":
        return values.clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    highest = limits[1] if dtype.itemsize < 8 else np.nextafter(float(limits[1]), 0)
    return values.round().clip(limits[0], highest).astype(dtype)
