"""Fixed-point problems."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

from torchsplit._support.precision import as_the_user_would
from torchsplit.problems.problem import as_blocks

Operator = Callable[..., Any]


class FixedPoint(nn.Module):
    """Find `x` with `T x = x`, or with `T(R x) = x`. What you state about them is assumed.

    Args:
        operator: `T`, any callable or network. It takes one argument per block, and returns a
            tensor or a tuple of them. Pass a list of the components `T_i` instead, and those of
            inactive blocks are not called.
        inner: `R`, for `DoubleLayer`.
        averaged: The constant `α` in (0, 1) with which `T` is averaged, which allows relaxations
            up to `1 / α`. Without it `T` is taken as nonexpansive.
        quasinonexpansive: Whether `T` is nonexpansive only towards its fixed points.
        varying: Whether the operators change with the iteration. They are then also passed the
            keyword `iteration`, and must share their fixed points.
    """

    def __init__(
        self,
        operator: Operator | Sequence[Operator],
        *,
        inner: Operator | None = None,
        averaged: float | None = None,
        quasinonexpansive: bool = False,
        varying: bool = False,
    ) -> None:
        super().__init__()
        if averaged is not None and not 0 < averaged < 1:
            raise ValueError(f"averaged={averaged} is outside (0, 1). Leave it out if it is 1.")
        self.components = None if callable(operator) else list(operator)
        self.operator, self.inner = operator if callable(operator) else None, inner
        self.networks = nn.ModuleList(
            [T for T in self.components or () if isinstance(T, nn.Module)]
        )
        self.averaged, self.quasinonexpansive, self.varying = averaged, quasinonexpansive, varying

    def outer_blocks(self, x: Sequence[Tensor], blocks: Sequence[int], n: int) -> dict[int, Tensor]:
        """Return `T_i x` for the given blocks."""
        if self.components is None:
            whole = self._whole(self.operator, x, n)
            return {i: whole[i] for i in blocks}
        return {i: _shaped_like(self._call(self.components[i], x, n), x[i]) for i in blocks}

    def inner_blocks(self, x: Sequence[Tensor], n: int) -> list[Tensor]:
        """Return `R x`."""
        return list(x) if self.inner is None else self._whole(self.inner, x, n)

    def _whole(self, operator: Any, x: Sequence[Tensor], n: int) -> list[Tensor]:
        values = as_blocks(self._call(operator, x, n), len(x))
        return [_shaped_like(value, block) for value, block in zip(values, x, strict=True)]

    def _call(self, operator: Operator, x: Sequence[Tensor], n: int) -> Any:
        return as_the_user_would(operator, *x, **({"iteration": n} if self.varying else {}))


def _shaped_like(value: Tensor, block: Tensor) -> Tensor:
    if value.shape != block.shape:
        raise ValueError(
            f"The operator returned the shape {tuple(value.shape)} for a block of shape "
            f"{tuple(block.shape)}. A fixed-point operator must keep the shape."
        )
    return value
