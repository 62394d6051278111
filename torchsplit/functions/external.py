"""Functions that are given as callables or networks."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchsplit._support.modes import tracing
from torchsplit._support.part import TensorLike
from torchsplit._support.precision import as_the_user_would
from torchsplit._support.tensors import Scalar, cast, norm
from torchsplit.functions.base import Function
from torchsplit.functions.losses import Poisson, Transmission
from torchsplit.linops.external import pull_back


class Smooth(Function):
    """A differentiable function, which every layer takes by its gradient.

    Args:
        function: Maps a batch to one value per sample. It may be a `Function`, to have that
            treated as smooth even though it has a prox.
        lipschitz: The Lipschitz constant of its gradient, for all samples or for each. A smooth
            `Function` knows its own, and so do `Poisson` and `Transmission` on `x ≥ 0`.
        convex: Pass `False` if it is not. Otherwise the certificate lists convexity as assumed.
    """

    smooth = True

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        lipschitz: TensorLike | None = None,
        *,
        convex: bool = True,
    ) -> None:
        super().__init__()
        self.function = function
        known = function if isinstance(function, Function) and function.smooth else None
        if lipschitz is None and isinstance(function, (Poisson, Transmission)):
            known = function
            self.assumption = f"the argument of {type(function).__name__} is never negative"
        self.known = known is not None
        self.convex = False if not convex else None if known is None else known.convex
        self.fusable = known is not None and known.fusable
        self.nonnegative = known is not None and known.nonnegative
        self.has_center = known is not None and known.has_center
        if lipschitz is not None:
            self.assumption = "the gradient of Smooth has the stated Lipschitz constant"
            self.hold_scale("constant", lipschitz)
        elif not self.known:
            raise ValueError("Smooth needs lipschitz=, the Lipschitz constant of the gradient.")

    def forward(self, x: Tensor) -> Tensor:
        value = (
            self.function(x)
            if isinstance(self.function, Function)
            else as_the_user_would(self.function, x)
        )
        if value.numel() != len(x):
            raise ValueError(
                f"The function of Smooth returned the shape {tuple(value.shape)} for {len(x)} "
                "samples. It must return one value per sample."
            )
        return cast(value.reshape(len(x)), x)

    def gradient(self, x: Tensor) -> Tensor:
        if self.known and isinstance(self.function, Function):
            return self.function.gradient(x)
        return pull_back(self.forward, x, cast(1.0, x).expand(len(x)))

    def lipschitz(self, x: Tensor) -> Tensor:
        if "constant" not in self._names() and isinstance(self.function, Function):
            return self.function.lipschitz(x)
        return self.held("constant", x).reshape(-1)

    def center(self, x: Tensor) -> Tensor:
        return self.function.center(x) if isinstance(self.function, Function) else cast(0.0, x)

    def slope(self, x: Tensor) -> Tensor:
        return norm(self.gradient(x))

    def check(self, x: Tensor) -> None:
        super().check(x)
        if isinstance(self.function, Function):
            self.function.check(x)


class Denoiser(Function):
    """A plug-and-play denoiser in the place of a prox. The certificate then does not hold.

    It has no value and ignores the step, so the result depends on the steps.

    Args:
        network: Called as `network(x)`, or as `network(x, sigma)` if `sigma` is given, which is
            the form of a deepinv denoiser.
        sigma: The noise level to pass.
        as_channels: Whether the network takes a complex channel as two real ones.
    """

    convex = as_channels = False

    def __init__(
        self,
        network: Callable[..., Tensor],
        sigma: TensorLike | None = None,
        *,
        as_channels: bool = False,
    ) -> None:
        super().__init__()
        self.network, self.as_channels, self.fusable = network, as_channels, False
        if sigma is not None:
            self.hold_scale("sigma", sigma)

    def forward(self, x: Tensor) -> Tensor:
        return cast(torch.nan, x).expand(len(x))

    def prox(self, x: Tensor, gamma: Scalar) -> Tensor:
        level = [self.held("sigma", x)] if "sigma" in self._names() else []
        if self.as_channels and x.is_complex():
            pairs = torch.view_as_real(x.resolve_conj()).movedim(-1, 2).flatten(1, 2)
            pairs = as_the_user_would(self.network, pairs, *level).to(pairs.dtype)
            return torch.complex(pairs[:, 0::2], pairs[:, 1::2])
        try:
            return as_the_user_would(self.network, x, *level).to(x.dtype)
        except RuntimeError as error:
            if x.is_complex():
                error.add_note("For a real network on complex images, pass as_channels=True.")
            raise

    def weighted(self, weight: TensorLike) -> Function:
        if not tracing():
            warnings.warn(
                "A Denoiser ignores its weight, which also gets no gradient. Set its strength with "
                "sigma=, or weight the data term.",
                stacklevel=3,
            )
        return super().weighted(weight)

    def slope(self, x: Tensor) -> Tensor:
        return cast(0.0, x).expand(x.shape[0])
