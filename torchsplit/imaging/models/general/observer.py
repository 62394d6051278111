"""The network that looks at an estimate, and says how much to smooth it where."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle, relu

from torchsplit.imaging.colour import to_luma_chroma
from torchsplit.imaging.models.general.conditions import without_trend

_INPUTS = 12
_GRID = 4  # the side of a pixel at the coarsest scale
_BAND = 2**15  # pixels
_BITS = math.log2(math.e)


class Sight(NamedTuple):
    """What the network is shown.

    Attributes:
        estimate: `(B, C, H, W)`.
        removed: What the last regulariser took out of it. Their sum is the picture whose denoising
            would give the estimate.
        level: The level of the noise, `(B, 1, 1 or H, 1 or W)`.
        missing: One at the pixels that were not observed. It broadcasts like the level.
    """

    estimate: Tensor
    removed: Tensor
    level: Tensor
    missing: Tensor


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))

    def forward(self, x: Tensor) -> Tensor:
        return self.second(relu(self.first(x), inplace=True)).add_(x)


class Observer(nn.Module):
    """A U-Net of three scales. It gives a weight to each filter at each pixel.

    A colour picture gets one set for its luma, and one that its two chromas share. Any other
    channels are seen one by one.

    Args:
        filters: Their number.
        width: The number of features at the middle scale.
        context: The length of the vector that describes the problem and the stage.
    """

    def __init__(self, filters: int, width: int, context: int) -> None:
        super().__init__()
        fine, coarse = 2 * width // 3, 4 * width // 3
        self.sizes = [fine, width, filters, filters]
        self.biases = nn.Linear(context, sum(self.sizes))
        self.head = nn.Conv2d(_INPUTS, fine, 3, padding=1)
        self.enter, self.recall = (
            nn.Conv2d(fine, width, 2, 2),
            nn.Conv2d(width, width, 1, bias=False),
        )
        self.down = nn.Sequential(Residual(width), Residual(width))
        blocks = [Residual(coarse) for _ in range(3)]
        self.bottom = nn.Sequential(
            nn.Conv2d(width, coarse, 2, 2), *blocks, nn.Conv2d(coarse, 4 * width, 1)
        )
        self.up = nn.Sequential(Residual(width), Residual(width))
        self.leave = nn.Conv2d(width, 4 * fine, 1)
        self.tails = nn.ModuleList([nn.Conv2d(fine, filters, 3, padding=1) for _ in range(2)])
        for silent in (self.biases, self.recall, self.tails):
            for parameter in silent.parameters():
                nn.init.zeros_(parameter)

    def forward(
        self, sight: Sight, context: Tensor, memory: Tensor | None, scale: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return weights around `scale`, `(B, filters, C, H, W)`, and a memory to hand back."""
        batch, channels = sight.estimate.shape[:2]
        if channels not in (1, 3):
            *planes, scale = (
                t.expand_as(sight.estimate).flatten(0, 1)[:, None] for t in (*sight, scale)
            )
            weights, memory = self(
                Sight(*planes), context.repeat_interleave(channels, 0), memory, scale
            )
            return weights[:, :, 0].unflatten(0, (batch, channels)).transpose(1, 2), memory
        of_fine, of_middle, *offsets = self.biases(context)[..., None, None].split(self.sizes, 1)
        fine = self.head(_inputs(sight).to(self.head.weight.dtype)).add_(of_fine).relu_()
        middle = self.enter(fine).add_(of_middle)
        middle = self.down(middle if memory is None else middle + self.recall(memory))
        middle = self.up(middle + pixel_shuffle(self.bottom(middle), 2))
        scale = scale.expand_as(sight.estimate[:, :1])
        if not fine.is_cpu or torch.is_grad_enabled():
            return self._weights(fine, middle, offsets[:channels], scale, 0), middle
        # The finest scale is bound by memory, so a CPU takes it in bands that fit its cache.
        height, width = scale.shape[-2:]
        weights = scale.new_empty(batch, self.sizes[-1], channels, height, width)
        rows = 2 * max(_BAND // (2 * batch * width), 8)
        for top in range(0, height, rows):
            band, first, end = slice(top, top + rows), max(top - 2, 0), top + rows + 2
            seen = fine[:, :, first:end], middle[:, :, first // 2 : end // 2]
            weights[..., band, :] = self._weights(
                *seen, offsets[:channels], scale[:, :, band], top - first
            )
        return weights, middle

    def _weights(
        self, fine: Tensor, middle: Tensor, offsets: list[Tensor], scale: Tensor, top: int
    ) -> Tensor:
        """Return `scale · exp(offset + 4 tanh(tail))`, on as many rows as it has from `top` on."""
        height, width = scale.shape[-2:]
        fine, sets = pixel_shuffle(self.leave(middle), 2).add_(fine).relu_(), []
        for tail, offset in zip(self.tails, offsets, strict=False):
            raw = tail(fine)[..., top : top + height, :width]
            raw = raw.to(scale.dtype, memory_format=torch.contiguous_format).mul_(2)
            # On a CPU, `sigmoid` and `exp2` are several times as fast as `tanh` and `exp`.
            power = torch.add((offset.to(scale) - 4) * _BITS, raw.sigmoid_(), alpha=8 * _BITS)
            sets.append(power.exp2_() * scale)
        luma, *chroma = sets
        return torch.stack([luma, *chroma, *chroma], 2) if chroma else luma[:, :, None]


def _inputs(sight: Sight) -> Tensor:
    """Give grey and colour pictures the same channels, most of them in units of the noise."""
    noisy, removed, level = sight.estimate + sight.removed, sight.removed, sight.level
    if noisy.shape[1] == 3:
        noisy, removed, level = (
            t / math.sqrt(3) for t in (to_luma_chroma(noisy), to_luma_chroma(removed), level)
        )
    detail = (without_trend(noisy, 4) / (2 * level)).asinh()
    planes = [(10 * level - 1), sight.missing, 4 * noisy[:, :1] - 2]
    planes = [plane.expand_as(noisy[:, :1]) for plane in planes]
    by_channel = torch.stack([detail, (removed / (2 * level)).asinh(), 4 * noisy], 2).flatten(1, 2)
    inputs = torch.cat([*planes, by_channel], 1)
    height, width = inputs.shape[-2:]
    inputs = pad(inputs, (0, -width % _GRID, 0, -height % _GRID), "replicate")
    inputs = pad(inputs, (0, 0, 0, 0, 0, _INPUTS - inputs.shape[1]))
    return inputs.contiguous(memory_format=torch.channels_last)
