"""The forms in which a loader may hand over a batch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsplit.imaging.measurement import Measurement
from torchsplit.imaging.models import Model
from torchsplit.imaging.restoring.white_noise import estimate_noise


class Batch(NamedTuple):
    """A measurement, its ground truth, and the generator for this batch's activations."""

    measurement: Measurement
    clean: Tensor
    generator: torch.Generator


class Example(NamedTuple):
    """A batch of any form: the arguments of a module, and the ground truth if there is one."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    target: Any

    @classmethod
    def of(cls, batch: Any) -> "Example":
        if isinstance(batch, Batch):
            return cls((batch.measurement.start,), {}, batch.clean)
        if isinstance(batch, Mapping):
            return cls((), {k: v for k, v in batch.items() if k != "target"}, batch.get("target"))
        items = tuple(batch) if isinstance(batch, (tuple, list)) else (batch,)
        return cls(items[:-1], {}, items[-1]) if len(items) > 1 else cls(items, {}, None)


def apply(module: nn.Module, batch: Any) -> Any:
    """Return the module's estimate. A `Model` that is told no noise level gets one measured."""
    args, kwargs, _ = Example.of(batch)
    if isinstance(module, Model) and isinstance(batch, Batch):
        return module.restore(batch.measurement, batch.generator)
    if isinstance(module, Model) and len(args) == 1 and not kwargs:
        return module(args[0], noise_levels(args[0]))
    return module(*args, **kwargs)


def noise_levels(y: Tensor) -> Tensor:
    return y.new_tensor([estimate_noise(picture) for picture in y.cpu()])
