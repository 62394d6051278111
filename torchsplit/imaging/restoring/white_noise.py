"""Estimating the level of white noise from one picture."""

import torch
from torch import Tensor

_PATCH, _MOST_PATCHES = 7, 60_000
_MEDIAN_OF_HALF_NORMAL = 0.6745


def estimate_noise(image: Tensor, mask: Tensor | None = None) -> float:
    """Return the noise's standard deviation in a `(C, H, W)` picture.

    Patches of a picture span few directions, and the covariance of noisy ones has the noise's
    variance along the others. With too few patches outside the mask,
    the finest differences stand in.
    """
    mask = torch.ones_like(image[:1]) if mask is None else mask
    whole = -torch.nn.functional.max_pool2d(-mask, min(_PATCH, *mask.shape[1:]), 1)
    if min(image.shape[1:]) < 6 * _PATCH or whole.sum() < (5 * _PATCH) ** 2:
        return _from_differences(image, mask)
    stride = max(int((image.numel() / _MOST_PATCHES) ** 0.5), 1)
    grid = image.unfold(1, _PATCH, stride).unfold(2, _PATCH, stride).flatten(3)
    # Texture passes for noise, so flat places are preferred. They are told by a neighbouring patch,
    # whose noise is independent. Saturated areas have lost their noise, and are left out.
    gap = -(-_PATCH // stride)
    patches, activity = grid[:, :, gap:].flatten(0, 2), grid[:, :, :-gap].var(3).flatten()
    noisy = (patches.var(1) > 0) & (activity > 0)
    noisy &= (whole[:, ::stride, ::stride] > 0).expand(grid.shape[:3])[:, :, gap:].flatten()
    flattest = activity[noisy].argsort()[: max(int(noisy.sum()) // 3, 20 * _PATCH**2)]
    patches = patches[noisy][flattest].double()
    if len(patches) < 10 * _PATCH**2:
        return 0.0
    variances = torch.linalg.eigvalsh(patches.T.cov()).clamp(min=0)
    # Drop the largest until the rest are as symmetric about their mean as noise leaves them.
    while len(variances) > 2 and variances.mean() > variances.quantile(0.5):
        variances = variances[:-1]
    return float(variances.mean().sqrt())


def _from_differences(image: Tensor, mask: Tensor) -> float:
    seen = mask[0, 1:, 1:] * mask[0, :-1, 1:] * mask[0, 1:, :-1] * mask[0, :-1, :-1] > 0
    if not seen.any():
        return 0.0
    details = image.diff(dim=1).diff(dim=2)[:, seen] / 2
    return float(details.abs().median()) / _MEDIAN_OF_HALF_NORMAL
