"""The six inverse problems, each as a way to degrade clean pictures."""

from torchsplit.imaging.tasks.degradations import (
    Deblurring,
    Denoising,
    Inpainting,
    MagneticResonance,
    SuperResolution,
    Task,
    Tomography,
)
from torchsplit.imaging.tasks.mixture import Mixture

__all__ = [
    "Deblurring",
    "Denoising",
    "Inpainting",
    "MagneticResonance",
    "Mixture",
    "SuperResolution",
    "Task",
    "Tomography",
]
