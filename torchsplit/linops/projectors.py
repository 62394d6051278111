"""Faster ways to the same projections: kernels on the CPU, and sparse matrices elsewhere."""

import math
import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any, Generic, Protocol, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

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
    kind = _ConeKernels if scanner.is_cone else _FanKernels if scanner.spread else ParallelKernels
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


class _FanKernels:
    kernel = "fan beam"

    def __init__(self, scanner: Scanner, angles: Tensor, centre: Tensor) -> None:
        from torchsplit.kernels import fan_beam, team

        self.scanner, self._loops, self._team = scanner, fan_beam, team.team
        steep, start, slope, _, _, lengths = (t.flatten(1) for t in paths(scanner, angles, centre))
        # For each sample with angles of its own: the steep rays, and then the others.
        self.groups = [
            [
                (rays, start[b, rays] + 1, slope[b, rays], lengths[b, rays])
                for rays in (own.nonzero()[:, 0], (~own).nonzero()[:, 0])
            ]
            for b, own in enumerate(steep)
        ]
        self.count = steep.shape[1]

    def _call(self, loop: Any, start: Tensor, slope: Tensor, given: Tensor, out: Tensor) -> Tensor:
        threads = self._team(len(given) * len(start) * max(self.scanner.image))
        scratch, rays = (
            out.new_empty(threads[-1], 3, self._loops.BUNDLE),
            (array(t.to(out.dtype)) for t in (start, slope)),
        )
        loop(threads, *rays, array(given), out.numpy(), scratch.numpy())
        return out

    def forward(self, x: Tensor) -> Tensor:
        images = x.reshape(len(self.groups), -1, *self.scanner.image)
        y = x.new_empty(*images.shape[:2], self.count)
        for groups, planes, out in zip(self.groups, images, y, strict=True):
            for (rays, start, slope, lengths), lines in zip(
                groups, (planes, planes.mT), strict=True
            ):
                sums = self._call(
                    self._loops.project,
                    start,
                    slope,
                    pad(lines, (1, 2)),
                    x.new_zeros(len(planes), len(rays)),
                )
                out[:, rays] = sums * lengths.to(x.dtype)
        return y.reshape(*x.shape[:2], -1, self.scanner.columns)

    def adjoint(self, y: Tensor) -> Tensor:
        data = y.reshape(len(self.groups), -1, self.count)
        x = y.new_zeros(*data.shape[:2], *self.scanner.image)
        for groups, planes, out in zip(self.groups, data, x, strict=True):
            for (rays, start, slope, lengths), lines in zip(groups, (out, out.mT), strict=True):
                weighted, room = (
                    planes[:, rays] * lengths.to(y.dtype),
                    y.new_zeros(*lines.shape[:2], lines.shape[2] + 3),
                )
                lines += self._call(self._loops.back_project, start, slope, weighted, room)[
                    ..., 1:-2
                ]
        return x.reshape(*y.shape[:2], *self.scanner.image)


class _ConeKernels:
    kernel = "cone beam"

    def __init__(self, scanner: Scanner, angles: Tensor, centre: Tensor) -> None:
        from torchsplit.kernels import cone_beam, team

        self.scanner, self._loops, self._team = scanner, cone_beam, team.team
        self.angles, self.centre = angles, centre
        self.depth, self.rows = scanner.image[0], scanner.detector[0]
        # A cone's tables are as large as its data, so they are made for some views at a time.
        count = max(2**22 // math.prod(scanner.detector), 1)
        self.groups = [slice(first, first + count) for first in range(0, angles.shape[1], count)]

    def _tables(self, views: slice, like: Tensor) -> tuple[object, Tensor]:
        *rays, lengths = paths(self.scanner, self.angles[:, views], self.centre[:, views])
        return array(torch.stack(rays, -1).flatten(1, 2)), lengths[:, None].mT.to(like.dtype)

    def forward(self, x: Tensor) -> Tensor:
        (B, C), columns = x.shape[:2], self.scanner.columns
        volumes = array(self._transposed(x.reshape(B * C, self.depth, -1)))
        volumes = volumes.reshape(B, C, *x.shape[-2:], self.depth)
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
        slices = self._transposed(volumes.reshape(B * C, -1, self.depth))
        return slices.reshape(B, C, *self.scanner.image)

    def _transposed(self, matrices: Tensor) -> Tensor:
        """Torch would take as long for this as a subset of the views does to project."""
        from torchsplit.kernels import columns

        out = matrices.new_empty(matrices.mT.shape)
        for source, target in zip(array(matrices), out.numpy(), strict=True):
            columns.transpose(self._team(source.size), source, target)
        return out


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
    if scanner.is_cone or needed > budget or angles.is_mps:  # That has no CSR tensors.
        return None
    if (stored := _matrices.get(key)) is None:
        stored = _Matrices(rays)
        _matrices.put(key, stored, size=stored.pair.nbytes, limit=max(budget, least_kept))
    return stored
