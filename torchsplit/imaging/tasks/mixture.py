"""Training on many tasks at once."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchsplit.imaging.measurement import Measurement
from torchsplit.imaging.tasks.degradations import Task

_LUMA = (0.299, 0.587, 0.114)


class Mixture(Task):
    """One of several tasks for each batch. A task may be a mixture itself.

    Args:
        tasks: The tasks.
        weights: How often each is drawn, relative to the others. By default equally.
        grey: Make the crops grey.
        mosaic: Join each four crops into one of twice the side, for operators that reach far.
        zoom: Enlarge the crops by a random factor up to this, as pictures of many pixels are soft.
        dim: Lower their brightness at random, until parts are black, as in scans.
    """

    def __init__(
        self,
        tasks: Sequence[Task],
        weights: Sequence[float] | None = None,
        *,
        grey: bool = False,
        mosaic: bool = False,
        zoom: float = 1.0,
        dim: bool = False,
    ) -> None:
        super().__init__()
        self.tasks, self.weights = (
            list(tasks),
            [1.0] * len(tasks) if weights is None else list(weights),
        )
        if not self.tasks or len(self.weights) != len(self.tasks) or not min(self.weights) > 0:
            raise ValueError(f"{len(tasks)} tasks need as many positive weights, not {weights}.")
        if not 1 <= zoom < math.inf:
            raise ValueError(f"zoom={zoom} must be at least 1.")
        self.grey, self.mosaic, self.zoom, self.dim = grey, mosaic, zoom, dim

    def draw(self, clean: Tensor, generator: torch.Generator | None) -> tuple[Task, Tensor]:
        if self.grey and clean.shape[1] == 3:
            clean = (clean * clean.new_tensor(_LUMA)[:, None, None]).sum(1, keepdim=True)
        if self.zoom > 1 or self.dim:
            clean = torch.cat([self._varied(crop[None], generator) for crop in clean])
        if self.mosaic and not len(clean) % 4:
            a, b, c, d = clean.chunk(4)
            clean = torch.cat([torch.cat([a, b], -1), torch.cat([c, d], -1)], -2)
        return self._one(generator).draw(clean, generator)

    def degrade(self, clean: Tensor, generator: torch.Generator | None = None) -> Measurement:
        """Degrade the pictures as they are, by one of the tasks."""
        return self._one(generator).degrade(clean, generator)

    def fit(self, picture: Tensor) -> Tensor:
        before = None
        while picture.shape != before:
            before = picture.shape
            for task in self.tasks:
                picture = task.fit(picture)
        return picture

    def _one(self, generator: torch.Generator | None) -> Task:
        weights = torch.tensor(self.weights, dtype=torch.float64, device="cpu")
        return self.tasks[int(torch.multinomial(weights, 1, generator=generator))]

    def _varied(self, crop: Tensor, generator: torch.Generator | None) -> Tensor:
        zoom, black, gain = torch.rand(3, generator=generator, device="cpu").tolist()
        height, width = crop.shape[-2:]
        part = crop[..., : round(height / self.zoom**zoom), : round(width / self.zoom**zoom)]
        crop = interpolate(part, (height, width), mode="bicubic")
        if self.dim:
            crop = (crop - black**2 * crop.mean()) * (0.5 + 0.7 * gain)
        return crop.clamp(0, 1)
