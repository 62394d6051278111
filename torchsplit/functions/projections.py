"""Projections and spectral maps that several functions share."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsplit._support.modes import tracing
from torchsplit._support.tensors import align, epsilon, root, squares, tiny


def magnitude(x: Tensor, axes: tuple[int, ...] | None) -> Tensor:
    """Return the Euclidean norm over the axes, which are kept. `None` means the whole sample."""
    return x.abs() if axes == () and not x.is_complex() else root(_energy(x, axes))


def _energy(x: Tensor, axes: tuple[int, ...] | None) -> Tensor:
    axes = tuple(range(1, x.ndim)) if axes is None else axes
    return squares(x).sum(axes, keepdim=True) if axes else squares(x)


def clip(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    if tracing():
        # The derivative of `clamp` with tensor bounds compiles to stored masks, many times slower.
        return torch.minimum(torch.maximum(x, lower), upper)
    return x.clamp(lower, upper)


def onto_ball(x: Tensor, radius: Tensor, axes: tuple[int, ...] | None) -> Tensor:
    """Project each group of entries along the axes onto a Euclidean ball."""
    if axes == () and not x.is_complex():
        return clip(x, -radius, radius)
    return x * (radius * _energy(x, axes).clamp(min=tiny(x)).rsqrt()).clamp(max=1)


def simplex_level(x: Tensor, mass: Tensor) -> Tensor:
    """Return the level of each sample above which its entries sum to `mass`."""
    ordered = x.reshape(len(x), -1).sort(1, descending=True).values
    counts = torch.arange(1, ordered.shape[1] + 1, device=x.device)
    return align(((ordered.cumsum(1) - mass.reshape(-1, 1)) / counts).amax(1), x)


def onto_l1_ball(x: Tensor, radius: Tensor) -> Tensor:
    return x - onto_ball(x, simplex_level(magnitude(x, ()), radius).clamp(min=0), ())


def map_eigenvalues(
    matrix: Tensor, function: Callable[[Tensor], Tensor], derivative: Callable[[Tensor], Tensor]
) -> Tensor:
    """Apply a function to Hermitian matrices, with a gradient that repeated eigenvalues survive.

    The derivative of `eigh` divides by the gaps between eigenvalues. That of the whole map holds
    divided differences instead, which stay bounded, so it is attached directly.
    """
    values, vectors = torch.linalg.eigh(matrix.detach())
    mapped = function(values)
    gaps = values[..., :, None] - values[..., None, :]
    close = gaps.abs() <= epsilon(values) ** 0.5 * values.abs().amax(-1)[..., None, None]
    quotients = (mapped[..., :, None] - mapped[..., None, :]) / torch.where(close, 1, gaps)
    slopes = torch.where(close, derivative(values)[..., None], quotients).detach()
    change = vectors.mH @ (matrix - matrix.detach()) @ vectors
    return vectors @ (mapped.diag_embed() + slopes * change) @ vectors.mH
