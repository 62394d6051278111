"""Image quality, for each sample."""

from torch import Tensor
from torchmetrics.functional.image import (
    peak_signal_noise_ratio,
    structural_similarity_index_measure,
)

from torchsplit._support.precision import full_precision


def psnr(estimate: Tensor, clean: Tensor) -> Tensor:
    """Return the peak signal-to-noise ratio in decibels, for images in [0, 1]."""
    return peak_signal_noise_ratio(estimate, clean, 1.0, reduction="none", dim=(1, 2, 3)).reshape(
        -1
    )


def ssim(estimate: Tensor, clean: Tensor) -> Tensor:
    """Return the structural similarity, with a Gaussian window of width 1.5."""
    with full_precision(clean):
        index = structural_similarity_index_measure(
            estimate, clean, data_range=1.0, reduction="none"
        )
    assert isinstance(index, Tensor)
    return index.reshape(-1)
