"""Faster ways to the same projections: kernels on the CPU, and sparse matrices elsewhere."""

import math
import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, Protocol, TypeVar

import torch
from torch import Tensor

from torchsplit._support.arrays import array
from torchsplit.linops.compressed import CompressedPair
from torchsplit.linops.rays import Rays, Scanner, paths

T = TypeVar("T")


class Projector(Protocol):
    """Maps real `(B, planes, *image)` to `(B, planes, views, *detector)`, and back."""

    @property
    def kernel(self) -> str | None: ...
    def forward(self, x: Tensor) -> Tensor: ...
    def adjoint(self, y: Tensor) -> Tensor: ...


def by_kernels(scanner: Scanner, angles: Tensor, centre: Tensor) -> Projector:
    kind = ParallelKernels if scanner.source_distance is None else _DivergentKernels
    return kind(scanner, angles.detach().double(), centre.detach().double())


class ParallelKernels:
    kernel = "parallel beam"

    def __init__(self, scanner: Scanner, angles: Tensor, centre: Tensor) -> None:
        from torchsplit.kernels import parallel_beam, team

        self.scanner, self._loops, self._team = scanner, parallel_beam, team.team
        self.views = array(torch.stack([angles.cos(), angles.sin(), centre], -1))

    def forward(self, x: Tensor) -> Tensor:
        (B, C, height, width), count = x.shape, self.views.shape[1]
        y, turned = x.new_empty(B, C, count, self.scanner.columns), x.new_empty(B, C, width, height)
        threads, spacing = self._team(x.numel() * count), self.scanner.spacing
        self._loops.project(threads, self.views, spacing, array(x), turned.numpy(), y.numpy())
        return y

    def adjoint(self, y: Tensor, interpolate: bool = False) -> Tensor:
        x = y.new_empty(*y.shape[:2], *self.scanner.image)
        threads, spacing = self._team(x.numel() * y.shape[2]), self.scanner.spacing
        self._loops.back_project(threads, self.views, spacing, array(y), x.numpy(), interpolate)
        return x


class _DivergentKernels:
    kernel = "divergent beam"

    def __init__(self, scanner: Scanner, angles: Tensor, centre: Tensor) -> None:
        from torchsplit.kernels import divergent_beam, team

        self.scanner, self._loops, self._team = scanner, divergent_beam, team.team
        self.angles, self.centre = angles, centre
        self.depth, self.rows = (
            (scanner.image[0], scanner.detector[0]) if scanner.is_cone else (1, 1)
        )
        # A cone's tables are as large as its data, so they are made for some views at a time.
        count = max(2**22 // math.prod(scanner.detector), 1)
        self.groups = [slice(first, first + count) for first in range(0, angles.shape[1], count)]

    def _tables(self, views: slice, like: Tensor) -> tuple[object, Tensor]:
        *rays, lengths = paths(self.scanner, self.angles[:, views], self.centre[:, views])
        return array(torch.stack(rays, -1).flatten(1, 2)), lengths[:, None].mT.to(like.dtype)

    def forward(self, x: Tensor) -> Tensor:
        (B, C), columns = x.shape[:2], self.scanner.columns
        volumes = array(x.reshape(B, C, self.depth, *x.shape[-2:]).movedim(2, -1))
        y = x.new_empty(B, C, self.angles.shape[1], self.rows, columns)
        threads = self._team(x.numel() * y.shape[2])
        scratch = x.new_empty(threads[-1], 1, self.depth).numpy()
        for views in self.groups:
            rays, lengths = self._tables(views, x)
            sums = x.new_empty(B, C, lengths.shape[2] * columns, self.rows)
            self._loops.project(threads, rays, volumes, sums.numpy(), scratch)
            y[:, :, views] = sums.unflatten(2, (-1, columns)).mT * lengths
        return y.reshape(B, C, -1, *self.scanner.detector)

    def adjoint(self, y: Tensor) -> Tensor:
        (B, C), data = y.shape[:2], y.reshape(*y.shape[:3], self.rows, -1)
        volumes = y.new_zeros(B, C, *self.scanner.image[-2:], self.depth)
        threads = self._team(volumes.numel() * y.shape[2])
        scratch = y.new_empty(threads[-1], 1, self.depth).numpy()
        for views in self.groups:
            rays, lengths = self._tables(views, y)
            weighted = array((data[:, :, views] * lengths).mT.flatten(2, 3))
            self._loops.back_project(threads, rays, weighted, volumes.numpy(), scratch)
        return volumes.movedim(-1, 2).reshape(B, C, *self.scanner.image).contiguous()


class Recent(Generic[T]):
    """The values that were last used, up to a total size."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, tuple[T, int]] = OrderedDict()
        self._size, self._lock = 0, threading.Lock()

    def get(self, key: Hashable) -> T | None:
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def put(self, key: Hashable, value: T, *, size: int, limit: int) -> None:
        with self._lock:
            self._size -= self._entries.pop(key, (value, 0))[1]
            while self._entries and self._size + size > limit:
                self._size -= self._entries.popitem(last=False)[1][1]
            self._entries[key], self._size = (value, size), self._size + size


class _Matrices:
    kernel = None

    @torch.no_grad()
    def __init__(self, rays: Rays) -> None:
        import scipy.sparse

        blocks, self.scanner = [], rays.scanner
        for (pixel, weight), _, lengths in rays.groups():
            values = (weight * lengths[..., None]).flatten().cpu().numpy()
            count, taps = pixel.shape[1], 2 * pixel.shape[2]
            starts = torch.arange(0, len(values) + 1, taps, dtype=torch.int32, device="cpu").numpy()
            entries = values, pixel.flatten().int().cpu().numpy(), starts
            blocks.append(scipy.sparse.csr_array(entries, (count, math.prod(self.scanner.image))))
            blocks[-1].eliminate_zeros()
        self.pair = CompressedPair(scipy.sparse.vstack(blocks, format="csr"), rays.angles.device)

    def forward(self, x: Tensor) -> Tensor:
        y = self.pair.forward(x.flatten(2).flatten(0, 1))
        return y.reshape(*x.shape[:2], -1, self.scanner.columns)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.pair.adjoint(y.flatten(2).flatten(0, 1)).reshape(
            *y.shape[:2], *self.scanner.image
        )


# Those of recent geometries are kept, so that building an operator for every batch stays cheap.
_matrices: Recent[_Matrices] = Recent()


def by_matrices(key: Hashable, rays: Rays, budget: int, least_kept: int) -> Projector | None:
    """Return the stored form of a planar projector, if it fits in `budget` bytes."""
    scanner, angles = rays.scanner, rays.angles
    density = math.prod(scanner.image) / (scanner.spacing * scanner.shrink)
    needed = int(4 * density * angles.shape[1] * (angles.dtype.itemsize + 4))
    if scanner.is_cone or needed > budget:
        return None
    if (stored := _matrices.get(key)) is None:
        stored = _Matrices(rays)
        _matrices.put(key, stored, size=stored.pair.nbytes, limit=max(budget, least_kept))
    return stored
