"""Restoring a large picture in overlapping windows, which are cross-faded so that no seam shows."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

_WINDOW = 640  # the side, in output pixels, of what is restored at once
_HALO, _BLEND = 32, 8  # on each side of a window: what is dropped, and what is cross-faded
_GRID = 4


class Windows(NamedTuple):
    """For a picture of some `size`, that is enlarged by `scale` and blurred this wide."""

    size: tuple[int, int]
    scale: int
    width: int

    @property
    def halo(self) -> int:
        return -(-(_HALO + self.width) // self.scale)

    @property
    def side(self) -> int:
        return max(_WINDOW // self.scale, 3 * (self.halo + _BLEND))

    def pixels(self) -> int:
        """Bound the pixels of one window's problem."""
        height, width = (
            min(n, self.side + _GRID) * self.scale + self.width + 2 * self.scale for n in self.size
        )
        return height * width

    def restored(
        self, restore: Callable[[slice, slice], Tensor], channels: int, label: str
    ) -> Tensor:
        s = self.scale
        x = torch.zeros(
            channels, self.size[0] * s, self.size[1] * s, dtype=torch.float32, device="cpu"
        )
        rows, columns = (list(self._along(length)) for length in self.size)
        windows = [(row, column) for row in rows for column in columns]
        for (a, down), (b, across) in tqdm(
            windows, label, leave=False, unit="window", disable=None, delay=1
        ):
            x[:, a.start * s : a.stop * s, b.start * s : b.stop * s] += (
                down[:, None] * across * restore(a, b)
            )
        return x

    def _along(self, length: int) -> Iterator[tuple[slice, Tensor]]:
        """Yield windows of one size along an axis, with weights on the output that sum to one."""
        halo, scale, overlap = self.halo, self.scale, 2 * self.halo + _BLEND + _GRID
        if length < self.side + _GRID:
            yield slice(0, length), torch.ones(length * scale)
            return
        count = -(-(length - overlap) // (self.side - overlap))
        # Windows start on the grid of the network's coarsest scale, and so see the picture alike.
        side = -(-(length - overlap) // count) + overlap
        side += (length - side) % _GRID
        starts = [j * (length - side) // (count - 1) // _GRID * _GRID for j in range(count)]
        position, weights = (torch.arange(length * scale) + 0.5) / scale, []
        for start in starts:
            rise = position - start - halo if start > 0 else position + _BLEND
            fall = start + side - halo - position if start < starts[-1] else position + _BLEND
            weights.append((torch.minimum(rise, fall) / _BLEND).clamp(0, 1))
        whole = torch.stack(weights).sum(0)
        for start, weight in zip(starts, weights, strict=True):
            yield (
                slice(start, start + side),
                (weight / whole)[start * scale : (start + side) * scale],
            )
