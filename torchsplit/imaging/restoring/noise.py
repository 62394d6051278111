"""Estimating real noise from one picture: its level, correlation and growth, and compression.

The level is that of the white noise which is as strong as this one at its strongest scale. Texture
and correlated noise differ in that texture goes on growing towards coarser scales.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from torchsplit.imaging.restoring.compression import Compression
from torchsplit.imaging.restoring.white_noise import estimate_noise
from torchsplit.imaging.tasks.cameras import details

__all__ = ["Noise", "estimate_noise", "measure_noise"]

_SCALES, _BLOCK = 4, 16
_FLAT_SHARE, _FEWEST_BLOCKS = 0.08, 8
_LEFT_BY_TRIMMING = (0.97, 0.94, 0.88, 0.75)  # of the variance of noise, at each scale
_TEXTURE_GROWTH = 4.8  # of its variance from one scale to the next
_LEAST_GROWTH = 1.5  # of the deviation from dark to bright, below which it is taken for even
_BRIGHTNESSES = (0, 0.15, 0.3, 0.45, 0.6, 0.75, 0.87, 0.95, 1)
_MOST_PIXELS = 2**22
_CAUTION = 0.65  # At its full level, correlated noise takes a sharp picture's texture with it.
_NONE = Compression()


class Noise(NamedTuple):
    """A level, and for noise that grows with the signal `x`, its variance `offset + slope · x`."""

    level: float
    offset: float = 0.0
    slope: float = 0.0

    def in_units(self, low: float, span: float, factor: float = 1.0) -> "Noise":
        """Return it for the values `(x − low) / span`, and times a factor."""
        gain = factor / span
        return Noise(
            gain * self.level,
            gain**2 * (self.offset + self.slope * low),
            gain**2 * self.slope * span,
        )

    def variation(self, y: Tensor) -> Tensor | None:
        """Return the deviation at each pixel of `(B, C, H, W)`, relative to the level."""
        if not self.slope:
            return None
        mean = avg_pool2d(y.mean(1, keepdim=True), 5, 1, 2, count_include_pad=False)
        return ((self.offset + self.slope * mean) / self.level**2).clamp(0.3**2, 4.0**2).sqrt()


class Flat(NamedTuple):
    """The details where the surroundings are calmest.

    Attributes:
        deviations: By scale and channel.
        evenness: By channel, their squared mean size over their variance. That is 2/π for Gaussian
            noise, and less for lines and edges.
    """

    deviations: Tensor
    evenness: Tensor


def measure_noise(
    y: Tensor, mask: Tensor | None, compression: Compression = _NONE, *, sharp: bool = True
) -> Noise:
    """Measure a picture, `(C, H, W)`, that spans about [0, 1].

    Args:
        mask: Zero where it has no data.
        compression: What JPEG has done to it.
        sharp: Whether it is not known to be blurred, which would hide its texture.
    """
    y, mask = _sample(y), None if mask is None else _sample(mask)
    white, flat = estimate_noise(y, mask), _in_flat_places(y, mask)
    if flat is None:
        return Noise(math.hypot(white, compression.error))
    if sharp:
        white = min(
            white, 1.3 * _without_texture(*flat.deviations[:2].square().mean(1).tolist()) ** 0.5
        )
    level = max(
        white, _CAUTION * _correlated(*flat), _under_compression(flat.deviations, compression)
    )
    growing = _growing(y, mask)
    return growing if growing.slope and growing.level > level else Noise(level)


def _sample(y: Tensor) -> Tensor:
    """Return evenly spread squares of a large picture, side by side."""
    height, width = y.shape[1:]
    if height * width <= _MOST_PIXELS:
        return y
    side = 8 * _BLOCK
    stride = side * math.ceil((height * width / _MOST_PIXELS) ** 0.5)
    rows, columns = (torch.arange(n, device=y.device) % stride < side for n in (height, width))
    return y[:, rows][:, :, columns]


def _without_texture(fine: float, coarse: float) -> float:
    """Return the part of a variance that does not grow towards the next scale."""
    return max((_TEXTURE_GROWTH * fine - coarse) / (_TEXTURE_GROWTH - 1), 0)


def _in_flat_places(y: Tensor, mask: Tensor | None) -> Flat | None:
    height, width = (n // _BLOCK for n in y.shape[1:])
    if min(height, width) < 3 or (height - 2) * (width - 2) < _FEWEST_BLOCKS:
        return None
    y, energies = y[:, : height * _BLOCK, : width * _BLOCK], []
    for scale, band in enumerate(details(y, _SCALES)):
        if scale:  # A slope adds the same to neighbouring details.
            band = (band - (band.roll(1, -1) + band.roll(1, -2)) / 2) / 1.5**0.5
        if scale == 1:
            sizes = avg_pool2d(band.abs().mean(1), _BLOCK // 4)
        energies.append(avg_pool2d(band.square().mean(1), _BLOCK >> scale + 1))
    energy = torch.stack([*energies, sizes.square() / energies[1].clamp(min=1e-24)])
    # A block is chosen by its neighbours, whose noise is independent of its own.
    activity = energy[:3].sum((0, 1))[None]
    around = 9 * avg_pool2d(activity, 3, 1) - activity[:, 1:-1, 1:-1]
    # Saturated and blank areas have lost their noise.
    unfit = (y.diff(dim=2, append=y[..., -1:]) == 0).all(0, keepdim=True).float()
    unfit = avg_pool2d(unfit, _BLOCK) > 0.9
    unfit = unfit if mask is None else unfit | (max_pool2d(1 - mask, _BLOCK) > 0)
    fit = max_pool2d(unfit.float(), 3, 1)[0] == 0
    if fit.sum() < _FEWEST_BLOCKS:
        return None
    count = max(int(_FLAT_SHARE * fit.sum()), _FEWEST_BLOCKS)
    chosen = energy[..., 1:-1, 1:-1][..., fit][..., around[0][fit].argsort()[:count]]
    trimmed = chosen[:-1].sort().values[..., : int(0.85 * count) + 1].mean(-1)
    deviations = (trimmed / trimmed.new_tensor(_LEFT_BY_TRIMMING)[:, None]).sqrt()
    return Flat(deviations, chosen[-1].mean(-1))


def _coarse(flat: Tensor) -> Tensor:
    return torch.minimum(flat[1:3].amax(0), 1.4 * flat[1])


def _under_compression(flat: Tensor, compression: Compression) -> float:
    """Compression flattens noise, and leaves of it what looks like texture.

    So all that the flat places hold counts as noise, up to a little more than the step. A picture
    whose error is near that step is sharp, and has real texture there. The factors were chosen on
    the Canon pictures of the PolyU set.
    """
    error, step = compression
    hidden = min(math.hypot(2.3 * error, 1.2 * float(_coarse(flat).max())), 1.35 * step)
    softness = min(max((0.95 * step - error) / (0.3 * step + 1e-12), 0), 1)
    return error + softness * max(hidden - error, 0)


def _correlated(flat: Tensor, evenness: Tensor) -> float:
    """Return the strongest level that has stopped growing, in any channel.

    Noise that is spread over a pixel has all but stopped by the second scale. Wider noise is told
    by a growth that is steep at first and then slows.
    """
    first, second, third = flat[1:] / flat[:-1].clamp(min=1e-12)
    level = _coarse(flat)
    # A high level must show it more clearly, since an even texture looks much the same.
    narrow = level * _ramp((2.6 - 5 * level).clamp(min=2.0) - second * third, 0, 0.6)
    wide = (
        flat[2].minimum(1.8 * flat[1]) * _ramp(first / third, 1.35, 1.6) * _ramp(third, 1.85, 1.6)
    )
    return float((narrow.maximum(wide) * _ramp(evenness, 0.54, 0.6)).nan_to_num().max())


def _ramp(values: Tensor, zero: float, one: float) -> Tensor:
    return ((values - zero) / (one - zero)).clamp(0, 1)


def _growing(y: Tensor, mask: Tensor | None) -> Noise:
    """Fit a line to the variance of the finest details, from dark to bright."""
    y = y[:, : y.shape[1] // 4 * 4, : y.shape[2] // 4 * 4]
    fine, coarse = (band[:, 2].square().mean(0, keepdim=True) for band in details(y, 2))
    values = torch.stack(
        [avg_pool2d(y.mean(0, keepdim=True), 4), avg_pool2d(fine, 2), coarse]
    ).flatten(1)
    seen = values[1] > 0
    if mask is not None:
        seen &= max_pool2d(1 - mask[:, : y.shape[1], : y.shape[2]], 4).flatten() == 0
    values = values[:, seen]
    ends = [round(share * values.shape[1]) for share in _BRIGHTNESSES]
    if ends[-1] - ends[-2] < 20:
        return Noise(0.0)
    bins = values[:, values[0].argsort()].tensor_split(ends[1:-1], 1)
    means, fines, coarses = torch.stack([_clipped_means(part) for part in bins], 1).double()
    variances = torch.minimum(
        fines, 1.2 * fines.new_tensor(list(map(_without_texture, fines, coarses)))
    )
    if (variances < 0.5 * fines).sum() > 2:
        return Noise(0.0)
    design = torch.stack([torch.ones_like(means), means], 1) / fines[:, None]
    offset, slope = (
        torch.linalg.lstsq(design, (variances / fines)[:, None]).solution.flatten().tolist()
    )
    fitted = (offset + slope * means).clamp(min=float(variances.min()))
    if not fitted.max() > _LEAST_GROWTH**2 * fitted.min() or (fitted / fines).log().std() > 0.3:
        return Noise(0.0)
    return Noise(
        float((fitted * fitted.new_tensor(_BRIGHTNESSES).diff()).sum().sqrt()), offset, slope
    )


def _clipped_means(values: Tensor) -> Tensor:
    """Average each row, so that a few edges or hot pixels count for little."""
    top = values.kthvalue(math.ceil(0.97 * values.shape[1]), 1).values
    return values.minimum(top[:, None]).mean(1)
