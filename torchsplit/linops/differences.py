"""Finite differences."""

import math
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsplit._support.part import require_choice
from torchsplit._support.tensors import add, as_field, cast, real_dtype
from torchsplit.linops.base import LinearOperator
from torchsplit.linops.gate import gated
from torchsplit.linops.spectrum import Spectrum, spatial_axes

Boundary = Literal["neumann", "circular"]


class _Differences(LinearOperator):
    shared = True

    def __init__(self, *, boundary: Boundary = "neumann") -> None:
        super().__init__()
        require_choice("boundary", boundary, ("neumann", "circular"))
        self.boundary = boundary

    def _difference(self, x: Tensor, axis: int) -> Tensor:
        if self.boundary == "neumann":
            return _pad(_tail(x, axis) - _head(x, axis), axis, 0, 1)
        x = torch.cat([x, x.narrow(axis, 0, 1)], axis)
        return _tail(x, axis) - _head(x, axis)

    def _difference_adjoint(self, y: Tensor, axis: int) -> Tensor:
        last = y.narrow(axis, -1, 1)
        # Along the last axis, padding and rolling compile to masked loads that take twice as long.
        if self.boundary == "circular":
            y = torch.cat([last, y], axis)
        elif axis == -1:
            y = torch.cat([torch.zeros_like(last), _head(y, axis), torch.zeros_like(last)], axis)
        else:
            y = _pad(_head(y, axis), axis, 1, 1)
        return _head(y, axis) - _tail(y, axis)

    def reach(self) -> int:
        return 1

    def extra_repr(self) -> str:
        return f"boundary={self.boundary!r}"


def _pad(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    return pad(x, [0, 0] * (-axis - 1) + [before, after])


def _head(x: Tensor, axis: int) -> Tensor:
    return x.narrow(axis, 0, x.shape[axis] - 1)


def _tail(x: Tensor, axis: int) -> Tensor:
    return x.narrow(axis, 1, x.shape[axis] - 1)


@gated
class Gradient(_Differences):
    """Forward differences along every spatial axis, with the direction on a new axis 1.

    `(B, C, H, W)` becomes `(B, 2, C, H, W)`. Signals, `(B, n)` or `(B, C, n)`, have one direction
    and volumes three.

    Args:
        boundary: `"neumann"` makes the difference zero at the far edge. `"circular"` wraps
            around, so that it shares an FFT solve with a circular `Blur`.
    """

    def forward(self, x: Tensor) -> Tensor:
        return as_field([self._difference(x, axis) for axis in spatial_axes(x)])

    def adjoint(self, y: Tensor) -> Tensor:
        axes = range(-y.shape[1], 0)
        return add([self._difference_adjoint(y[:, j], axis) for j, axis in enumerate(axes)])

    def spectrum(self, x: Tensor) -> Spectrum:
        circular = self.boundary == "circular"
        values = []
        for axis in spatial_axes(x):
            n = x.shape[axis]
            count = n // 2 + 1 if circular and axis == -1 and not x.is_complex() else n
            k = torch.arange(count, dtype=real_dtype(x), device=x.device)
            shape = [count if a == axis else 1 for a in range(-x.ndim, 0)]
            half_angle = k.reshape(shape) * (math.pi / (n if circular else 2 * n))
            values.append(4 * half_angle.sin().square())
        return Spectrum("fourier" if circular else "cosine", add(values))

    def norm_bound(self, x: Tensor) -> Tensor:
        circular = self.boundary == "circular"
        sizes = [x.shape[axis] for axis in spatial_axes(x)]
        angles = [math.pi * ((n // 2) / n if circular else (n - 1) / (2 * n)) for n in sizes]
        return cast(2 * math.sqrt(sum(math.sin(angle) ** 2 for angle in angles)), x).reshape(1)


@gated
class SymmetrizedGradient(_Differences):
    """The symmetric part of the Jacobian of a vector field, by backward differences.

    `(B, d, C, ...)` becomes `(B, d * d, C, ...)`, so that `L21()` takes the Frobenius norm, as in
    total generalised variation. `boundary` is that of `Gradient`.
    """

    def forward(self, x: Tensor) -> Tensor:
        axes = range(-x.shape[1], 0)
        jacobian = torch.stack([self._difference_adjoint(x, axis) for axis in axes], 1)
        return (jacobian + jacobian.transpose(1, 2)).flatten(1, 2) / -2

    def adjoint(self, y: Tensor) -> Tensor:
        d = math.isqrt(y.shape[1])
        y = y.unflatten(1, (d, d))
        y = (y + y.transpose(1, 2)) / -2
        return add([self._difference(y[:, j], j - d) for j in range(d)])

    def norm_bound(self, x: Tensor) -> Tensor:
        return cast(2 * math.sqrt(x.shape[1]), x).reshape(1)
