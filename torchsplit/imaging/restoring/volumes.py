"""Deconvolving a volume. The models are for planes, so this takes total variation."""

import scipy.fft
from torch import Tensor
from torch.nn.functional import pad

import torchsplit as ts
from torchsplit.functions import L21, SquaredDistance
from torchsplit.linops import Blur, Gradient

BYTES_PER_VOXEL = 130

_WEIGHT = 8  # of total variation, over the variance of the noise
_ITERATIONS = 200


def padded_size(size: tuple[int, ...], kernel: Tensor) -> list[int]:
    return [
        scipy.fft.next_fast_len(n + k - 1, real=True)
        for n, k in zip(size, kernel.shape, strict=True)
    ]


def deconvolved(
    y: Tensor, mask: Tensor, kernel: Tensor, noise: float, depth: float | None
) -> Tensor:
    """Take `(D, H, W)` with unknown borders, whose slices are `depth` pixels apart."""
    room = [whole - n for whole, n in zip(padded_size(y.shape, kernel), y.shape, strict=True)]
    margins = [margin for extra in reversed(room) for margin in (extra // 2, extra - extra // 2)]
    data, seen = pad(y[None, None], margins, "replicate"), pad(mask[None, None], margins)
    variation = L21() @ Gradient(spacing=(min(max(depth or 1.0, 0.5), 10.0), 1.0, 1.0))
    problem = SquaredDistance(data, seen) @ Blur(kernel) + _WEIGHT * noise**2 * variation
    x = ts.solve(
        problem, data, layer=ts.CondatVu(), tol=0, max_iterations=_ITERATIONS, accelerate=True
    ).solution
    return x[0, 0][
        tuple(slice(extra // 2, extra // 2 + n) for extra, n in zip(room, y.shape, strict=True))
    ]
