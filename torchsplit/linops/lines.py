"""The gradient and filter banks by the CPU kernels, which see an image as lines of pixels."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsplit._support.arrays import Spares, array
from torchsplit.kernels import columns, stencils
from torchsplit.kernels.team import Team, team
from torchsplit.linops.spectrum import spatial_axes


class Lines:
    """One local operator on images like `x`, in batches of any size. It records no gradient.

    Attributes:
        stencil: The operator, as the kernels take it.
        components: How many values it gives for each entry of an image.
    """

    def __init__(self, x: Tensor, stencil: stencils.Stencil, components: int) -> None:
        self.sample, self.dtype = x.shape[1:], x.dtype
        self.spatial = x.shape[-len(spatial_axes(x)) :]
        self.channels = math.prod(self.sample) // math.prod(self.spatial)
        self.stencil, self.components, self.spares = stencil, components, Spares(x.dtype)
        self.absent = np.empty((1, 1, 1, 1, 0), stencil.filters.dtype)
        self._layout = self.channels, math.prod(self.spatial[:-1]), self.spatial[-1]

    @classmethod
    def of_gradient(cls, x: Tensor, circular: bool, spacing: tuple[float, ...]) -> "Lines":
        depth, height, _ = (1, 1, *x.shape[-len(spacing) :])[-3:]
        gains = torch.tensor([1 / length for length in spacing], dtype=x.dtype, device="cpu")
        return cls(
            x, stencils.Stencil.of_gradient(array(gains), depth, height, circular), len(gains)
        )

    @classmethod
    def of_filters(cls, x: Tensor, filters: Tensor) -> "Lines":
        return cls(x, stencils.Stencil.of_filters(array(filters)), len(filters))

    def fit(self, sample: torch.Size, like: Tensor) -> bool:
        return sample == self.sample and like.dtype == self.dtype

    def forward(self, x: Tensor) -> Tensor:
        out, (threads, scratch) = self.new_field(len(x)), self.workers(len(x))
        stencils.apply(threads, self.stencil, self.view(x), self.view(out), scratch)
        return out

    def adjoint(self, v: Tensor) -> Tensor:
        out, (threads, scratch) = self.new_image(len(v)), self.workers(len(v))
        stencils.adjoint(threads, self.stencil, self.view(v), self.view(out), scratch)
        return out

    def filter_gradient(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the gradient of `⟨L x, v⟩` in the filters."""
        out = x.new_empty(len(x), self.channels, self.components, *self.stencil.filters.shape[1:3])
        stencils.filter_gradient(self.workers(len(x))[0], self.view(x), self.view(v), out.numpy())
        return out.sum((0, 1))

    def new_image(self, batch: int) -> Tensor:
        return torch.from_numpy(self.spares.empty((batch, *self.sample)))

    def new_field(self, batch: int) -> Tensor:
        return torch.from_numpy(self.spares.empty((batch, self.components, *self.sample)))

    def view(self, x: Tensor | None) -> np.ndarray:
        """Lay out an image or a field for the kernels."""
        return self.absent if x is None else _planar(x).reshape(x.shape[0], -1, *self._layout)

    def broadcast(self, value: Tensor | None, *, field: bool) -> np.ndarray:
        """Do the same for what broadcasts against one, and keep it small wherever they allow."""
        if value is None:
            return self.absent
        value = self.padded(value.detach(), field=field)
        lines = value.shape[3:-1] if math.prod(value.shape[3:-1]) == 1 else self.spatial[:-1]
        value = value.expand(*value.shape[:3], *lines, self.spatial[-1])
        return _planar(value).reshape(*value.shape[:3], -1, self.spatial[-1])

    def padded(self, value: Tensor, *, field: bool) -> Tensor:
        """Give a value the axes for batch, component and channel, and the spatial ones."""
        value = value[(None,) * (len(self.sample) + 1 + field - value.ndim)]
        value = value if field else value[:, None]
        return value if len(self.sample) > len(self.spatial) else value[:, :, None]

    def workers(self, batch: int) -> tuple[Team, np.ndarray]:
        """Return the threads for a pass over a batch, and scratch lines for each."""
        channels, lines, width = self._layout
        threads = team(batch * self.components * channels * lines * width)
        count = 2 * channels * self.components + self.stencil.filters.shape[2] + stencils.BLOCK
        return threads, self.spares.empty((threads[-1], count, width))


def _planar(field: Tensor) -> np.ndarray:
    """Return a field in C order. Convolutions put components last, which torch undoes slowly."""
    last = field.ndim > 3 and not field.is_contiguous() and field.movedim(1, -1).is_contiguous()
    if not last:
        return array(field)
    pixels = array(field.movedim(1, -1)).reshape(len(field), -1, field.shape[1])
    planes = np.empty(field.shape, pixels.dtype)
    for source, target in zip(pixels, planes, strict=True):
        columns.transpose(team(source.size), source, target.reshape(len(target), -1))
    return planes
