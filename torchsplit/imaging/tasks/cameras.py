"""The noise that cameras make, and the one number that a model is told about it."""

import io
import math
import random

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import conv2d, pixel_unshuffle

from torchsplit.imaging.colour import to_luma_chroma

_SCALES = 3
_REACH = 6  # of the filters that correlate the noise
_COMPRESSED = 0.6  # the share of the pictures
_DOUBT = 0.2  # the spread of the logarithm of the level that is told, since it will be estimated


def photographed(
    ideal: Tensor, sigma: Tensor, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """Return 8-bit pictures, each from a camera of its own, and the level of their noise.

    `sigma` is that level before clipping, rounding and compression.
    """
    pictures, levels = [], []
    for x, level in zip(ideal.detach().float().cpu(), sigma.tolist(), strict=True):
        draw = random.Random(int(torch.randint(2**62, (), generator=generator, device="cpu")))
        noise = _grain(x.shape, draw, generator) * _response(x, draw)
        y = (x + noise * (level / white_level(noise))).mul(255).round().clamp(0, 255)
        y = (_compressed(y, draw) if draw.random() < _COMPRESSED else y) / 255
        pictures.append(y)
        levels.append(white_level(y - x) * math.exp(draw.gauss(0, _DOUBT)))
    return torch.stack(pictures).to(ideal), sigma.new_tensor(levels)


def details(x: Tensor, scales: int = _SCALES) -> list[Tensor]:
    """Return Haar's orthonormal details of a picture by scale, each as `(C, 3, h, w)`.

    The channels of a colour picture are turned to luma and chroma first.
    """
    found: list[Tensor] = []
    x = to_luma_chroma(x[None])[0] if len(x) == 3 else x
    while len(found) < scales and min(x.shape[1:]) > 1:
        even = x[:, None, : x.shape[1] // 2 * 2, : x.shape[2] // 2 * 2]
        a, b, c, d = pixel_unshuffle(even, 2).unbind(1)
        found.append(torch.stack([a - b + c - d, a + b - c - d, a - b - c + d], 1) / 2)
        x = (a + b + c + d) / 2
    return found


def white_level(noise: Tensor) -> float:
    """Return the deviation of the white noise that equals this one where it is strongest."""
    bands = details(noise) or [noise[:, None]]
    return max(float(band.square().mean((1, 2, 3)).max().sqrt()) for band in bands) + 1e-12


def _grain(shape: torch.Size, draw: random.Random, generator: torch.Generator | None) -> Tensor:
    """Demosaicing and a camera's own smoothing spread the noise, that of the chroma furthest."""
    channels, height, width = shape
    size = channels, 1, height + 2 * _REACH, width + 2 * _REACH
    luma, *chroma = torch.randn(size, generator=generator, dtype=torch.float32, device="cpu")
    planes = [_spread(luma, draw.uniform(0.2, 1.1), draw.uniform(0, 0.6))]
    width_of_chroma, fine, strength = (
        draw.uniform(0.3, 2.5),
        draw.random() ** 2,
        draw.uniform(0.2, 1.3),
    )
    planes += [strength * _spread(plane, width_of_chroma, fine) for plane in chroma]
    noise = torch.cat(planes)
    return to_luma_chroma(noise[None], inverse=True)[0] if channels == 3 else noise


def _spread(plane: Tensor, width: float, kept: float) -> Tensor:
    """Blur white noise by a Gaussian, but for a share that is `kept`."""
    offsets = torch.arange(-_REACH, _REACH + 1, dtype=plane.dtype, device="cpu")
    line = (offsets / width).square().div(-2).exp()
    line = line / line.sum()
    blurred = conv2d(conv2d(plane, line[None, None, :, None]), line[None, None, None])
    return torch.lerp(blurred, plane[:, _REACH:-_REACH, _REACH:-_REACH], kept)


def _response(x: Tensor, draw: random.Random) -> Tensor:
    """Shot noise grows with the signal, and a tone curve may more than undo that."""
    return (x.clamp(0, 1) + 0.1) ** draw.uniform(-0.5, 0.5)


def _compressed(y: Tensor, draw: random.Random) -> Tensor:
    if len(y) not in (1, 3):
        return y
    shift, file = draw.choice((0, 0, 0, 1, 2, 3)), io.BytesIO()  # A crop moves the grid of blocks.
    pixels = np.pad(y.byte().permute(1, 2, 0).numpy(), [(shift, 0), (shift, 0), (0, 0)], "edge")
    options = {"quality": draw.randint(70, 98), "subsampling": draw.choice((0, 1, 2, 2))}
    Image.fromarray(pixels if len(y) == 3 else pixels[..., 0]).save(file, "JPEG", **options)
    decoded = np.atleast_3d(np.array(Image.open(file)))[shift:, shift:]
    return torch.from_numpy(decoded).permute(2, 0, 1).float()
