"""A trained value that cannot turn negative."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

_REACH = 80.0  # of a logarithm whose exponential float32 holds


class Positive(nn.Module):
    """A trainable weight, radius or width that stays positive, since its logarithm is trained.

    Use it wherever a function takes a number. A problem that holds it reads it afresh in each run,
    so the problem can be stated once, in a constructor. Calling it gives the value.

    Examples:
        >>> from torchsplit.functions import L1
        >>> penalty = Positive(0.5) * L1()
        >>> penalty(torch.ones(1, 4)).item(), len(list(penalty.parameters()))
        (2.0, 1)
    """

    def __init__(self, value: float | Sequence[float] | Tensor) -> None:
        super().__init__()
        start = torch.as_tensor(value).detach()
        if start.is_complex() or not ((start > 0) & start.isfinite()).all():
            raise ValueError(f"Positive needs a finite value above zero to start from: {value}.")
        self.log = nn.Parameter(start.log())

    def forward(self) -> Tensor:
        return self.log.clamp(-_REACH, _REACH).exp()

    def __mul__(self, other: Any) -> Any:
        return NotImplemented if isinstance(other, nn.Module) else self() * other

    def __rmul__(self, other: float | Tensor) -> Tensor:
        return other * self()

    def extra_repr(self) -> str:
        return f"{self().item():.4g}" if self.log.numel() == 1 else f"shape={tuple(self.log.shape)}"
