"""The gradient of a picture or a volume with Neumann boundaries, in the form that compiles best.

A compiler gives padding and stacking their own passes over memory, or else masks each load. Here a
neighbour is a plain offset into a stored array, and a factor of zero cancels what is read across a
border. So the differences fuse into the arithmetic around them, forwards and backwards.
"""

import math

import torch
from torch import Tensor

from torchsplit._fusion import is_fusing
from torchsplit._tensors import add
from torchsplit.linops.spectrum import spatial_axes


def suit(x: Tensor, dimensions: int) -> bool:
    """Say whether these forms are the faster: in a fused update on the CPU, for real pictures."""
    compiled = torch.compiler.is_compiling() and is_fusing()
    return compiled and x.is_cpu and dimensions > 1 and not x.is_complex()


def gradient(x: Tensor) -> Tensor:
    axes = spatial_axes(x)
    # One more row gives the last pixels something to read.
    flat = torch.cat([x, torch.zeros_like(x.narrow(axes[0], 0, 1))], axes[0]).flatten(axes[0])
    size, changes = math.prod(x.shape[axes[0] :]), []
    for axis in axes:
        stride = math.prod(x.shape[axis:][1:])
        change = (flat[..., stride : stride + size] - flat[..., :size]).reshape(x.shape)
        changes.append((change * _has_neighbours(x, axis)[1])[:, None])
    direction = torch.arange(len(axes), device=x.device).reshape(-1, *[1] * (x.ndim - 1))
    field = changes[0]
    for j in range(1, len(axes)):
        field = torch.where(direction == j, changes[j], field)
    return field


def gradient_adjoint(y: Tensor) -> Tensor:
    y, size, parts = stored(y), math.prod(y.shape[2:]), []
    for j, axis in enumerate(range(-y.shape[1], 0)):
        here, (has_previous, has_next) = y[:, j], _has_neighbours(y, axis)
        if j == 0:
            previous = here.roll(1, axis)
        else:
            # The first pixels read the end of the component before.
            start = j * size - math.prod(y.shape[axis:][1:])
            previous = y.flatten(1)[:, start : start + size].reshape(here.shape)
        parts.append(previous * has_previous - here * has_next)
    return add(parts)


def _has_neighbours(x: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Return where a pixel has a neighbour before it on the axis, and where it has one after."""
    n = x.shape[axis]
    edges = torch.arange(n + 1, device=x.device)
    inner = ((edges > 0) & (edges < n)).to(x.dtype).reshape(-1, *[1] * (-axis - 1))
    # Along a vector register, loading these factors is faster than counting.
    inner = stored(inner) if axis == -1 else inner
    return inner[:-1], inner[1:]


def stored(x: Tensor) -> Tensor:
    """Make a compiler keep a tensor in memory, and not work it out again wherever it is read."""
    x = x.contiguous()
    return x.as_strided(x.shape, x.stride())
