"""Training with Lightning."""

from torchsplit.imaging.training.data import PictureData
from torchsplit.imaging.training.restoration import Restoration

__all__ = ["PictureData", "Restoration"]
