"""Parallel-beam tomography."""

import math
from collections import OrderedDict
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsplit._support.modes import readable, transformed
from torchsplit._support.part import Slice, TensorLike, require_count
from torchsplit._support.tensors import cast, largest, ratio, real_dtype, root
from torchsplit.linops.base import LinearOperator, Pieces, even_slices
from torchsplit.linops.compressed import CompressedPair
from torchsplit.linops.gate import gated
from torchsplit.linops.opaque import apply_linear
from torchsplit.linops.spectrum import on_parts

_DEFAULT_BUDGET = 2**30
_PAIRS_AT_ONCE = 2**19  # of a pixel and a view, when weights are computed on the fly


@dataclass
class _Stored:
    pair: CompressedPair
    norm: Tensor | None = None


# The matrices of recent geometries, so that building a `Radon` for every batch stays cheap. The
# key is the geometry's value, so no entry can go stale.
_recent: OrderedDict[tuple[object, ...], _Stored] = OrderedDict()


@gated
class Radon(LinearOperator):
    """Line integrals through a square image: `(B, C, size, size)` to `(B, C, views, detectors)`.

    Rays are interpolated linearly (Joseph's method), and the adjoint is exact. Pixels and
    detectors have unit spacing. At angle θ, the pixel `x` columns right of the centre and `y` rows
    above it falls at `x cos θ + y sin θ` on the detector. `split` cuts it into interleaved views.

    Args:
        size: The side of the image.
        angles: The views, in radians.
        detectors: Their number. By default they cover the diagonal.
        center: The detector position of the rotation axis. By default the middle.
        memory_budget: The bytes allowed for sparse matrices, which take about 32 per pixel and
            view in float32. Above it, the same weights are computed on the fly.
    """

    shared = True

    def __init__(
        self,
        size: int,
        angles: TensorLike,
        *,
        detectors: int | None = None,
        center: float | None = None,
        memory_budget: int = _DEFAULT_BUDGET,
    ) -> None:
        super().__init__()
        require_count("size", size)
        if detectors is None:
            detectors = size + 2 * math.ceil(size * (math.sqrt(2) - 1) / 2)
        require_count("detectors", detectors)
        self.hold("angles", angles)
        if self.held("angles").ndim != 1 or not len(self.held("angles")):
            raise ValueError("angles must be a vector with one angle per view, in radians.")
        self.size, self.detectors, self.memory_budget = size, detectors, memory_budget
        self.center = (detectors - 1) / 2 if center is None else center
        self.fusable = False
        self._stored: _Stored | None = None

    def forward(self, x: Tensor) -> Tensor:
        self._require(x, (self.size, self.size))
        y = on_parts(partial(self._apply_flat, adjoint=False), x.flatten(2).flatten(0, 1))
        return y.reshape(*x.shape[:2], -1, self.detectors)

    def adjoint(self, y: Tensor) -> Tensor:
        self._require(y, (len(self.held("angles")), self.detectors))
        x = on_parts(partial(self._apply_flat, adjoint=True), y.flatten(2).flatten(0, 1))
        return x.reshape(*y.shape[:2], self.size, self.size)

    def filtered_backprojection(self, y: Tensor) -> Tensor:
        """Invert a real sinogram whose views evenly cover a half or a whole turn."""
        length = 2 ** math.ceil(math.log2(2 * self.detectors))
        # The ramp is sampled in space (Ram-Lak), since sampling it in frequency shifts the mean.
        lag = torch.fft.fftfreq(length, 1 / length, dtype=y.dtype, device=y.device).round()
        ramp = torch.where(lag == 0, 0.25, -(lag % 2) / (math.pi * lag).square().clamp(min=1))
        filtered = torch.fft.irfft(torch.fft.rfft(y, length) * torch.fft.rfft(ramp), length)
        rows = filtered[..., : self.detectors].flatten(2).flatten(0, 1)
        x = self._backproject(rows, interpolate=True)
        return x.reshape(*y.shape[:2], self.size, self.size) * (math.pi / y.shape[2])

    def norm_bound(self, x: Tensor) -> Tensor:
        stored = self._matrices(x)
        if stored and stored.norm is not None:
            return stored.norm.clone()
        # For a nonnegative matrix and any positive u, max (A* A u) / u bounds the eigenvalues.
        u = torch.ones(1, 1, self.size, self.size, dtype=real_dtype(x), device=x.device)
        u = self.adjoint(self.forward(u))
        bound = root(largest(ratio(self.adjoint(self.forward(u)), u)))
        if stored:
            stored.norm = bound.clone()
        return bound

    def bind(self, x: Tensor) -> LinearOperator:
        bound = self.replaced()
        bound._stored = self._matrices(x)
        return bound

    def pieces(self, n: int) -> Pieces:
        angles = self.held("angles")
        pieces: Pieces = []
        for j, _ in enumerate(even_slices(len(angles), n, "views")):
            piece = self.replaced(angles=angles[j::n])
            piece.memory_budget = self.memory_budget * len(angles[j::n]) // len(angles)
            pieces.append((piece, Slice(-2, slice(j, None, n), len(angles), 4)))
        return pieces

    def _require(self, x: Tensor, shape: tuple[int, int]) -> None:
        if x.ndim != 4 or x.shape[2:] != shape:
            raise ValueError(
                f"This Radon operator expects the shape (B, C, {shape[0]}, {shape[1]}), "
                f"not {tuple(x.shape)}. Check `size`, `angles` and `detectors`."
            )

    def _apply_flat(self, rows: Tensor, *, adjoint: bool) -> Tensor:
        if stored := self._matrices(rows):
            return stored.pair.adjoint(rows) if adjoint else stored.pair.forward(rows)
        maps = (self._project, self._backproject)[:: -1 if adjoint else 1]
        if self.held("angles").requires_grad or transformed():
            return maps[0](rows)
        return apply_linear(maps[0], maps[1], rows)

    def _view_groups(self, like: Tensor) -> tuple[Tensor, ...]:
        return self.held("angles", like).split(max(_PAIRS_AT_ONCE // self.size**2, 1))

    def _taps(self, angles: Tensor, *, interpolate: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Return each pixel's first detector and its weights on that and the next, per view.

        Detectors are numbered from two guard cells on the left, and two more follow on the right.
        The guards take the pixels that miss the detector.
        """
        cos, sin = angles.cos()[:, None, None], angles.sin()[:, None, None]
        grid = torch.arange(self.size, dtype=angles.dtype, device=angles.device)
        grid = grid - (self.size - 1) / 2
        position = (grid * cos + (self.center + 2)) - grid[:, None] * sin
        position = position.clamp(0, self.detectors + 2)
        first = position.floor()
        offset = position - first
        # Along a ray, a pixel's footprint is a triangle of unit area and this half-width.
        width = torch.ones_like(cos) if interpolate else torch.maximum(cos.abs(), sin.abs())
        near = (width - offset).clamp(min=0) / width.square()
        far = (offset + (width - 1)).clamp(min=0) / width.square()
        return first.long().flatten(1), near.flatten(1), far.flatten(1)

    def _project(self, x: Tensor) -> Tensor:
        views = []
        for angles in self._view_groups(x):
            first, near, far = self._taps(angles)
            index = first.expand(len(x), -1, -1)
            zeros = x.new_zeros(len(x), len(angles), self.detectors + 4)
            on_first = zeros.scatter_add(2, index, near * x[:, None])
            on_next = zeros.scatter_add(2, index, far * x[:, None])
            views.append(on_first[..., 2:-2] + on_next[..., 1:-3])
        return torch.cat(views, 1).flatten(1)

    def _backproject(self, y: Tensor, *, interpolate: bool = False) -> Tensor:
        groups = self._view_groups(y)
        guarded = pad(y.unflatten(1, (-1, self.detectors)), (2, 2))
        x = y.new_zeros(len(y), self.size**2)
        for angles, views in zip(groups, guarded.split(len(groups[0]), 1), strict=True):
            first, near, far = self._taps(angles, interpolate=interpolate)
            index = first.expand(len(y), -1, -1)
            x = x + (near * views.gather(2, index) + far * views[..., 1:].gather(2, index)).sum(1)
        return x

    def _matrices(self, x: Tensor) -> _Stored | None:
        if self._stored:
            return self._stored
        angles, dtype = self.held("angles"), real_dtype(x)
        needed = 4 * self.size**2 * len(angles) * (dtype.itemsize + 4)
        differentiated = angles.requires_grad and torch.is_grad_enabled()
        if needed > self.memory_budget or differentiated or transformed() or not readable(x):
            return None
        key = (self.size, self.detectors, self.center, dtype, x.device, *cast(angles, x).tolist())
        if key not in _recent:
            limit = max(self.memory_budget, _DEFAULT_BUDGET) - needed
            while sum(stored.pair.nbytes for stored in _recent.values()) > limit:
                _recent.popitem(last=False)
            _recent[key] = _Stored(self._assemble(x))
        _recent.move_to_end(key)
        return _recent[key]

    @torch.no_grad()
    def _assemble(self, like: Tensor) -> CompressedPair:
        import scipy.sparse

        blocks = []
        for angles in self._view_groups(like):
            first, near, far = (taps.mT.cpu() for taps in self._taps(angles))
            detector = torch.stack([first - 2, first - 1], -1).int()
            weight = torch.stack([near, far], -1) * ((detector >= 0) & (detector < self.detectors))
            view = torch.arange(len(angles), dtype=torch.int32, device="cpu")[:, None]
            ray = detector.clamp(0, self.detectors - 1) + self.detectors * view
            starts = torch.arange(
                0, ray.numel() + 1, 2 * len(angles), dtype=torch.int32, device="cpu"
            )
            block = scipy.sparse.csc_array(
                (weight.flatten().numpy(), ray.flatten().numpy(), starts.numpy()),
                (len(angles) * self.detectors, self.size**2),
            )
            block.eliminate_zeros()
            blocks.append(block.tocsr())
        return CompressedPair(scipy.sparse.vstack(blocks, format="csr"), like.device)

    def extra_repr(self) -> str:
        return f"size={self.size}, views={len(self.held('angles'))}, detectors={self.detectors}"
