"""Imaging: picture files, tasks and restoration models. Lightning is in `imaging.training`."""

from torchsplit.imaging.files.images import read_image, write_image
from torchsplit.imaging.measurement import Measurement
from torchsplit.imaging.models.files import load_model, load_pretrained, save_model
from torchsplit.imaging.tasks.kernels import read_kernel

__all__ = [
    "Measurement",
    "load_model",
    "load_pretrained",
    "read_image",
    "read_kernel",
    "save_model",
    "write_image",
]
