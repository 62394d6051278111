"""Presents a monotone operator as a function, so that one layer serves both kinds of problem."""

import torch
from torch import Tensor

from torchsplit._support.modes import readable
from torchsplit._support.tensors import Scalar, cast, norm
from torchsplit.functions.base import Function
from torchsplit.monotone import MonotoneOperator, NormalCone


class AsSubdifferential(Function):
    """Its prox is the operator's resolvent, and its gradient the operator. It has no value."""

    operator: MonotoneOperator

    def __init__(self, operator: MonotoneOperator) -> None:
        super().__init__()
        self.adopt(operator=operator)
        self.convex, self.smooth = operator.monotone, operator.cocoercive

    def forward(self, x: Tensor) -> Tensor:
        return cast(torch.nan, x).expand(len(x))

    def proximable(self) -> bool:
        return type(self.operator).resolvent is not MonotoneOperator.resolvent

    def surely_smooth(self) -> bool:
        return self.smooth and not self.proximable()

    def prox(self, x: Tensor, gamma: Scalar) -> Tensor:
        return self.operator.resolvent(x, gamma)

    def gradient(self, x: Tensor) -> Tensor:
        return self.operator(x)

    def lipschitz(self, x: Tensor) -> Tensor:
        constant = self.operator.cocoercivity(x)
        if readable(constant) and not (constant > 0).all():
            raise ValueError(
                f"This {type(self.operator).__name__} operator is not cocoercive, so no forward "
                "step converges. Use DouglasRachford or PrimalDualDouglasRachford."
            )
        return 1 / constant

    def slope(self, x: Tensor) -> Tensor:
        if type(self.operator).forward is MonotoneOperator.forward:
            return cast(0.0, x).expand(len(x))
        return norm(self.operator(x))

    def check(self, x: Tensor) -> None:
        self.operator.check(x)


def as_function(operator: Function | MonotoneOperator) -> Function:
    if isinstance(operator, NormalCone):
        return operator.function
    if isinstance(operator, MonotoneOperator):
        return AsSubdifferential(operator)
    if not isinstance(operator, Function):
        raise TypeError(
            f"Expected a Function or a MonotoneOperator, not {type(operator).__name__}."
        )
    return operator
