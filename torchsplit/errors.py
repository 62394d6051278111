"""Stochastic errors, at the places that the paper calls a, b, c and d.

A layer takes them by place, as in `ForwardBackward(errors={"c": Noise(0.1)})`. The theorems hold
when the errors are summable, `Σ_n sqrt(E‖a_n‖²) < ∞`, and the certificate says whether they are.
"""

import math
import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsplit._support.part import require_count
from torchsplit.certificate import Status

__all__ = ["Custom", "InexactSolve", "Minibatch", "Noise"]

ErrorFunction = Callable[[Tensor, int, int], Tensor]


class Error:
    """What is added to an exact value, and what is known about its sum."""

    def perturb(self, value: Tensor, block: int, iteration: int, seed: int) -> Tensor:
        return value

    def status(self) -> Status:
        raise NotImplementedError


def _power_law(decay: float) -> Status:
    return "checked" if decay > 1 else "violated"


@dataclass(frozen=True)
class Noise(Error):
    """Gaussian noise of deviation `scale / (n + 1) ** decay`. It is summable if `decay > 1`."""

    scale: float
    decay: float = 2.0

    def perturb(self, value: Tensor, block: int, iteration: int, seed: int) -> Tensor:
        generator = None if value.is_meta else torch.Generator(value.device).manual_seed(seed)
        noise = torch.randn(
            value.shape, dtype=value.dtype, device=value.device, generator=generator
        )
        return value + self.scale / (iteration + 1) ** self.decay * noise

    def status(self) -> Status:
        return _power_law(self.decay) if self.scale else "checked"


@dataclass(frozen=True)
class Custom(Error):
    """Adds `function(value, block, iteration)` to the exact value.

    The certificate holds only if you vouch for it with `summable=True`. A bare callable is taken
    as `Custom(function)`.
    """

    function: ErrorFunction
    summable: bool = False

    def perturb(self, value: Tensor, block: int, iteration: int, seed: int) -> Tensor:
        return value + self.function(value, block, iteration)

    def status(self) -> Status:
        return "assumed" if self.summable else "violated"


@dataclass(frozen=True)
class InexactSolve(Error):
    """Stops inner conjugate gradients at the relative residual `tol / (n + 1) ** decay`.

    It is summable if `decay > 1`. A solve by transform or factorisation is exact, and ignores it.
    """

    tol: float = 1e-2
    decay: float = 2.0

    def tolerance(self, iteration: int) -> float:
        return float(self.tol / (iteration + 1) ** self.decay)

    def status(self) -> Status:
        return _power_law(self.decay)


@dataclass(frozen=True)
class Minibatch(Error):
    """Takes the gradient from `size * growth ** n` of the smooth terms, drawn at random.

    Make the terms with `split`. With `growth > 1` the batch ends up whole, so the errors are
    summable. With a constant size they are not.
    """

    size: int = 1
    growth: float = 1.05

    def __post_init__(self) -> None:
        require_count("size", self.size)
        if not self.growth >= 1:
            raise ValueError(f"growth={self.growth} would shrink the batch. It must be at least 1.")

    def terms(self, count: int, iteration: int, seed: int) -> list[int]:
        exponent = min(iteration * math.log(self.growth), math.log(count))
        size = min(math.ceil(self.size * math.exp(exponent) - 1e-9), count)
        return sorted(random.Random(seed).sample(range(count), size))

    def status(self) -> Status:
        return "checked" if self.growth > 1 else "violated"


def checked_errors(
    errors: Mapping[str, Error | ErrorFunction],
    layer: str,
    places: str,
    special: Mapping[str, type[Error]],
) -> dict[str, Error]:
    """Check errors against the places that a layer has, and wrap bare callables."""
    for place, error in errors.items():
        if place not in list(places):
            raise ValueError(f"{layer} takes errors at {list(places)}, not {place!r}.")
        if not (isinstance(error, Error) or callable(error)):
            raise TypeError(f"The error at {place!r} must be callable or of torchsplit.errors.")
        unwanted = place not in special or not isinstance(error, special[place])
        if isinstance(error, (Minibatch, InexactSolve)) and unwanted:
            raise ValueError(f"{layer} has no use for {type(error).__name__} at {place!r}.")
    return {k: e if isinstance(e, Error) else Custom(e) for k, e in errors.items()}
