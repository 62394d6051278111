"""Colour as brightness and two differences."""

import torch
from torch import Tensor

from torchsplit._support.precision import full_precision
from torchsplit._support.tensors import cast
from torchsplit.linops import FilterBank

_ROWS = ((1.0, 1.0, 1.0), (1.0, 0.0, -1.0), (1.0, -2.0, 1.0))


def to_luma_chroma(x: Tensor, *, inverse: bool = False) -> Tensor:
    """Rotate RGB to brightness and two colour differences. White noise stays white."""
    rotation = torch.nn.functional.normalize(
        cast(torch.tensor(_ROWS, dtype=torch.float32, device="cpu"), x), dim=1
    )
    with full_precision(x):
        return torch.einsum("dc,bchw->bdhw", rotation.T if inverse else rotation, x)


class LumaChromaFilters(FilterBank):
    """A filter bank on luma and chroma. The rotation commutes with it and keeps its norm."""

    def rotated(self, x: Tensor, *, inverse: bool = False) -> Tensor:
        return to_luma_chroma(x, inverse=inverse)
