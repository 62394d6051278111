"""Banks of small filters, with a norm bound that stays safe while they are trained."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.grad import conv2d_weight

from torchsplit._support.arrays import kernels_take
from torchsplit._support.modes import takes_custom_backward, transformed
from torchsplit._support.part import Slice, TensorLike
from torchsplit._support.precision import full_precision
from torchsplit._support.private import exact_conv2d
from torchsplit._support.tensors import root
from torchsplit.linops.base import LinearOperator, Pieces, even_slices
from torchsplit.linops.gate import gated
from torchsplit.linops.spectrum import Spectrum, on_parts

if TYPE_CHECKING:
    from torchsplit.linops.lines import Lines

_GRID = 256
_LEAST_FOR_KERNELS = 2**16  # pixels
_MAX_DEGREE = 10  # filters up to 11 × 11 share one envelope


@gated
class FilterBank(LinearOperator):
    """Correlates an image with real filters of odd size, padding with zeros as `nn.Conv2d` does.

    The norm bound is differentiable and holds at every image size. `split` cuts it by filters.

    Args:
        filters: With shape `(K, h, w)` each filter meets each channel, and the output is
            `(B, K, C, H, W)`. With shape `(K, C, h, w)` they are the weight of `nn.Conv2d`, and
            the output is `(B, K, H, W)`.
    """

    shared = True

    def __init__(self, filters: TensorLike) -> None:
        super().__init__()
        self.hold("filters", filters)
        shape = tuple(self.held("filters").shape)
        if len(shape) not in (3, 4) or not shape[-1] % 2 or not shape[-2] % 2:
            raise ValueError(
                f"filters has shape {shape}, but needs three or four axes, the last two of odd "
                "size. Pad an even filter with zeros."
            )
        self.mix = len(shape) == 4
        # Convolutions fuse with nothing, and the compiler would undo their layout.
        self.fusable = False

    def forward(self, x: Tensor) -> Tensor:
        filters = self.held("filters", x)
        if x.ndim != 4 or (self.mix and x.shape[1] != filters.shape[1]):
            raise ValueError(
                f"Filters of shape {tuple(filters.shape)} do not match an input of shape "
                f"{tuple(x.shape)}. Images are (B, C, H, W)."
            )
        if self.mix:
            return on_parts(lambda u: _correlate(u, filters), x)
        if (lines := self._unrecorded(x, x)) is not None:
            return lines.forward(self.rotated(x))
        weight = filters[:, None]
        y = on_parts(lambda u: _analyse(u, weight), self.rotated(x).flatten(0, 1)[:, None])
        return y.unflatten(0, x.shape[:2]).transpose(1, 2)

    def adjoint(self, y: Tensor) -> Tensor:
        filters = self.held("filters", y)
        if self.mix:
            return on_parts(lambda v: _correlate(v, filters, transposed=True), y)
        if y.ndim == 5 and y.shape[1] == len(filters) and (lines := self._unrecorded(y, y[:, 0])):
            return self.rotated(lines.adjoint(y), inverse=True)
        weight = filters[:, None]
        responses = y.transpose(1, 2).flatten(0, 1)
        x = on_parts(lambda v: _synthesise(v, weight), responses)
        return self.rotated(x.reshape(y.shape[0], *y.shape[-3:]), inverse=True)

    def lines(self, x: Tensor) -> "Lines | None":
        """Return the filtering as the CPU kernels take it, if they do."""
        filters = self.held("filters", x)
        if self.mix or type(self).forward is not FilterBank.forward or not kernels_take(x, filters):
            return None
        from torchsplit.linops.lines import Lines

        return Lines.of_filters(x, filters)

    def _unrecorded(self, given: Tensor, x: Tensor) -> "Lines | None":
        """Return the same for a large input that needs no gradient, which spares two layouts."""
        needed = torch.is_grad_enabled() and (
            given.requires_grad or self.held("filters").requires_grad
        )
        return None if needed or transformed() or x.numel() < _LEAST_FOR_KERNELS else self.lines(x)

    def rotated(self, x: Tensor, *, inverse: bool = False) -> Tensor:
        """Turn the channels before they are filtered. That commutes with filtering."""
        return x

    def spectrum(self, x: Tensor) -> Spectrum | None:
        if 2 * self.reach() > _MAX_DEGREE:
            return None
        return Spectrum("envelope", self._envelope(x, _MAX_DEGREE, _GRID)[None, None])

    def norm_bound(self, x: Tensor) -> Tensor:
        degree = max(2 * self.reach(), _MAX_DEGREE)
        with full_precision(x):
            envelope = self._envelope(x, degree, _GRID * degree // _MAX_DEGREE)
        return root(envelope.amax()).reshape(1)

    def _envelope(self, x: Tensor, degree: int, grid: int) -> Tensor:
        """Sample the total power response, raised so that its maximum bounds the squared norm."""
        filters = self.held("filters", x).flatten(0, -3)
        h, w = filters.shape[1:]
        power = exact_conv2d(filters[None], filters[None], (h - 1, w - 1))[0, 0]
        frequencies = torch.arange(grid, dtype=power.dtype, device=x.device) * (2 * math.pi / grid)
        lags = [torch.arange(1 - n, n, dtype=power.dtype, device=x.device) for n in (h, w)]
        rows, columns = frequencies[:, None] * lags[0], lags[1][:, None] * frequencies
        response = rows.cos() @ power @ columns.cos() - rows.sin() @ power @ columns.sin()
        # Between the samples of a grid, a trigonometric polynomial exceeds their maximum by at
        # most the factor 1 / cos(π degree / grid) per axis.
        return response / math.cos(math.pi * degree / grid) ** 2

    def reach(self) -> int:
        return max(self.held("filters").shape[-2:]) // 2

    def pieces(self, n: int) -> Pieces:
        filters = self.held("filters")
        axis, ndim = (-3, 4) if self.mix else (-4, 5)
        return [
            (self.replaced(filters=filters[s]), Slice(axis, s, len(filters), ndim))
            for s in even_slices(len(filters), n, "filters")
        ]

    def extra_repr(self) -> str:
        return f"filters={tuple(self.held('filters').shape)}"


def _padding(weight: Tensor) -> tuple[int, int]:
    return weight.shape[-2] // 2, weight.shape[-1] // 2


def _correlate(x: Tensor, weight: Tensor, groups: int = 1, *, transposed: bool = False) -> Tensor:
    with full_precision(x):
        return exact_conv2d(x, weight, _padding(weight), groups, transposed)


# A convolution down to one channel leaves most of each vector register or warp idle. Filtering
# each response by itself, channels last, and summing is about nine times faster on a CPU. The
# derivative of each direction is the other, so the two are paired for autograd as well.


def _analyse(x: Tensor, weight: Tensor) -> Tensor:
    if takes_custom_backward():
        return _Analysis.apply(x, weight)
    return _Analysis.forward(x, weight)


def _synthesise(v: Tensor, weight: Tensor) -> Tensor:
    if takes_custom_backward():
        return _Synthesis.apply(v, weight)
    return _Synthesis.forward(v, weight)


def _channels_last(x: Tensor) -> Tensor:
    # Going through a flat view also sets the stride of a batch of one, by which the layout is told.
    pixels = x.permute(0, 2, 3, 1)
    return pixels.reshape(-1).view(pixels.shape).permute(0, 3, 1, 2)


def _weight_gradient(x: Tensor, v: Tensor, weight: Tensor) -> Tensor:
    with full_precision(x):
        return conv2d_weight(x, weight.shape, v, padding=_padding(weight))


class _Analysis(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, weight: Tensor) -> Tensor:
        # With one channel both layouts are the same memory, and the strides select the output's.
        return _correlate(_channels_last(x), weight)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        x, weight = ctx.saved_tensors
        return (
            _synthesise(grad, weight) if ctx.needs_input_grad[0] else None,
            _weight_gradient(x, grad, weight) if ctx.needs_input_grad[1] else None,
        )


class _Synthesis(torch.autograd.Function):
    @staticmethod
    def forward(v: Tensor, weight: Tensor) -> Tensor:
        filtered = _correlate(_channels_last(v), weight.flip(2, 3), groups=len(weight))
        return filtered.sum(1, keepdim=True)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        v, weight = ctx.saved_tensors
        return (
            _analyse(grad, weight) if ctx.needs_input_grad[0] else None,
            _weight_gradient(grad, v, weight) if ctx.needs_input_grad[1] else None,
        )
