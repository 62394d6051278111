"""Bringing values of any range to the range that a model knows, and back."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsplit.imaging.files.picture import Array

_FEW = 0.005  # the share of the pixels, at either end, that sets no range
_APART = 3  # times the range of the data, beyond which one repeated value is not data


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
        sample = filled.ravel()[:: filled.size // 2**20 * 2 + 1]
        low, high = map(float, np.quantile(sample, [_FEW, 1 - _FEW], method="nearest"))
        if low == high:
            low, high = float(some.min()), float(some.max())
        return cls(low, high - low)

    def within(self, inner: "Levels") -> "Levels":
        """Return the levels that do what these and then `inner` do."""
        return Levels(self.low + inner.low * self.span, inner.span * self.span)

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


def fill_value(values: Array, known: Array) -> Any:
    """Return a value such as −9999 that fills a region, if it lies far from all the others."""
    step = int((values.size / 2**18) ** 0.5) + 1
    values = values[..., ::step, ::step]
    sample = values[known[..., ::step, ::step]]
    for end in (sample.min(), sample.max()) if sample.size and values.itemsize > 1 else ():
        filled, others = values == end, sample[sample != end].astype(np.float64)
        inside = filled[..., 1:, 1:] & filled[..., :-1, :-1]
        if others.size and inside.sum() > max(_FEW * sample.size, filled.sum()) / 2:
            low, high = np.quantile(others, [_FEW, 1 - _FEW], method="nearest")
            if 0 < _APART * (high - low) < np.abs(others - float(end)).min():
                return end
    return None


def belong_together(channels: Array) -> bool:
    """Say whether three channels have the like ranges and noise of red, green and blue."""
    if channels.dtype == np.uint8 or min(channels.shape[1:]) < 4:
        return True
    top, left = (max(n - 256, 0) // 2 for n in channels.shape[1:])
    part = np.nan_to_num(
        channels[:, top : top + 256, left : left + 256].astype(np.float64),
        nan=0,
        posinf=0,
        neginf=0,
    )
    grain = np.abs(np.diff(np.diff(part, axis=1), axis=2)).mean((1, 2))
    low, high = np.quantile(part, [0.01, 0.99], axis=(1, 2))
    return bool(grain.max() <= 3 * grain.min() and np.ptp(low) <= 10 * (high - low).max())


def stored(values: Array, dtype: np.dtype[Any], limits: tuple[float, float]) -> Array:
    """Round and clip to what a type holds."""
    if dtype.kind == "f":
        return values.clip(np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    highest = limits[1] if dtype.itemsize < 8 else np.nextafter(float(limits[1]), 0)
    return values.round().clip(limits[0], highest).astype(dtype)
