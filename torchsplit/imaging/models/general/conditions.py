"""What a model can tell of a problem before it solves it, whatever the operator and its units."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from torchsplit._support.precision import full_precision
from torchsplit._support.tensors import align, cast, dot, largest, ratio
from torchsplit.imaging.measurement import Measurement
from torchsplit.linops import Blur, Downsample, LinearOperator
from torchsplit.linops.algebra import Product
from torchsplit.linops.base import Pieces
from torchsplit.linops.lanczos import largest_eigenvalue

_LEAST_NOISE = 5e-4  # relative to the operator's norm
_LOSS_OF_DETAIL = 0.02  # the error that remains without noise, where an operator hides most
_SATURATION = 0.08  # beyond this much noise, the detail that an operator weakens is simply gone

#: The number of `features`.
FEATURES = 5


class Conditions(NamedTuple):
    """A measurement in standard units, and how hard it is.

    Attributes:
        measurement: The same data, scaled so that the operator has a norm of one.
        level: The noise that a denoising problem of about this difficulty has, for each sample.
        pace: About how long a primal step may be. It is short where the operator weakens detail.
        features: Numbers of order one that describe the noise and the operator, `(B, FEATURES)`.
    """

    measurement: Measurement
    level: Tensor
    pace: Tensor
    features: Tensor


def conditions_of(measurement: Measurement) -> Conditions:
    with full_precision(measurement.start):
        measurement = _in_standard_units(measurement)
        gain, hidden = _response(measurement)
    noise = measurement.sigma / gain.sqrt()
    variance = noise.square() / (1 + (hidden * noise / _SATURATION).square())
    level = (variance + (_LOSS_OF_DETAIL * hidden).square()).sqrt()
    colour = torch.full_like(level, measurement.start.shape[1] == 3)
    # Each is held to about the range of the training problems.
    features = [
        (level / 0.05).log().clamp(-3, 2) / 2,
        (noise / level).log().clamp(-3, 2) / 2,
        gain.log().clamp(min=-6) / 3,
        hidden,
        colour,
    ]
    return Conditions(measurement, level, gain / (gain + 0.03), torch.stack(features, 1))


def _in_standard_units(measurement: Measurement) -> Measurement:
    y, sigma, operator, gain = (
        measurement.y,
        measurement.sigma,
        measurement.operator,
        measurement.gain,
    )
    if operator is not None:
        with torch.no_grad():
            norm, is_estimate = _tight_norm(operator, measurement.start)
            norm = norm.clamp(min=1e-12) if gain is None else norm.amax().expand(len(y))
        operator = _Normalised(operator * (1 / norm), is_estimate)
        y, sigma, gain = y / align(norm, y), sigma / norm, gain and gain / float(norm[0])
    return replace(
        measurement, y=y, sigma=sigma.clamp(min=_LEAST_NOISE), operator=operator, gain=gain
    )


def _tight_norm(operator: LinearOperator, x: Tensor) -> tuple[Tensor, bool]:
    """Return the norm, and whether it is found by iteration. A product's own bound is too loose."""
    parts = [part for part in operator.children() if isinstance(part, LinearOperator)]
    if not parts:
        return operator.norm(x), operator.norm_bound(x) is None
    bound = operator.bind(x)
    if (
        isinstance(operator, Product)
        and list(map(type, parts)) == [Downsample, Blur]
        and parts[1].boundary == "circular"
    ):
        # `A A*` is then a convolution, on the coarse grid.
        impulse = torch.zeros_like(bound(x))
        impulse[..., 0, 0] = 1
        return largest(torch.fft.fft2(bound(bound.adjoint(impulse))).abs()).sqrt(), False
    return largest_eigenvalue(lambda u: bound.normal_product(u).real, x).sqrt(), True


@torch.no_grad()
def _response(measurement: Measurement) -> tuple[Tensor, Tensor]:
    """Return the mean of `A* A` on fine detail, and about what share of that detail it hides."""
    x, operator, mask = measurement.start, measurement.operator, measurement.mask
    if operator is None and mask is None:
        return x.new_ones(len(x)), x.new_zeros(len(x))
    pattern = torch.Generator().manual_seed(0)
    noise = torch.randn(x[:1].shape, generator=pattern, dtype=torch.float32, device="cpu")
    probe = cast(without_trend(noise, 8), x).expand_as(x)
    image = probe if operator is None else operator(probe)
    image = image if mask is None else mask * image
    back = image if operator is None else operator.adjoint(image).real
    energy, first, second = dot(probe, probe), dot(probe, back), dot(back, back)
    return ratio(first, energy).clamp(min=1e-6), 1 - ratio(first.square(), energy * second)


def local_noise(measurement: Measurement, x: Tensor) -> Tensor:
    """Return the noise at each pixel of an estimate, relative to `sigma`."""
    if measurement.operator is None and measurement.variation is not None:
        return measurement.variation.mean(1, keepdim=True)
    if measurement.operator is not None or measurement.gain is None:
        return x.new_ones(1, 1, 1, 1)
    mean = (x - without_trend(x, 4)).detach().mean(1, keepdim=True).clamp(min=measurement.gain)
    return (measurement.gain * mean).sqrt() / align(measurement.sigma, x)


def missing_pixels(measurement: Measurement) -> Tensor:
    if measurement.mask is None or measurement.operator is not None:
        return measurement.start.new_zeros(1, 1, 1, 1)
    return 1 - measurement.mask.to(measurement.start).mean(1, keepdim=True)


def without_trend(x: Tensor, side: int) -> Tensor:
    """Take away the means over squares of this side, joined smoothly."""
    height, width = x.shape[-2:]
    coarse = avg_pool2d(pad(x, (0, -width % side, 0, -height % side), "replicate"), side)
    return x - interpolate(coarse, scale_factor=side, mode="bilinear")[..., :height, :width]


class _Normalised(LinearOperator):
    """An operator that is known to have a norm of one."""

    operator: LinearOperator

    def __init__(self, operator: LinearOperator, is_estimate: bool) -> None:
        super().__init__()
        self.adopt(operator=operator)
        self.assumption = "the operator's norm is at most its estimate" if is_estimate else None

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y)

    def norm_bound(self, x: Tensor) -> Tensor:
        return cast(1.0, x).reshape(1)

    def check(self, x: Tensor) -> None:
        self.operator.check(x)

    def bind(self, x: Tensor) -> LinearOperator:
        return self.replaced(operator=self.operator.bind(x))

    def pieces(self, n: int) -> Pieces | None:
        return self.operator.pieces(n)
