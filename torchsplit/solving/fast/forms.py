"""Recognising the functions that kernels take. A subclass may differ, and is never one of them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsplit._support.tensors import cast, tiny
from torchsplit.functions import (
    L1,
    L21,
    Box,
    ElasticNet,
    Function,
    Huber,
    MoreauEnvelope,
    NonNegative,
    Point,
    Shifted,
    SquaredDistance,
    SquaredL2,
)
from torchsplit.functions.calculus import Weighted
from torchsplit.functions.quadratics import Zero
from torchsplit.functions.rescaled import Rescaled
from torchsplit.layers.dual_forward_backward import Anchored

#: A kernel returns to Python after about this many operations, so that Ctrl-C is seen.
WORK_PER_CALL = 2**28
_WRAPPERS = (Weighted, Shifted, Rescaled, Anchored)


class PrimalForm(NamedTuple):
    """`weight/2 (x − centre)² + l1 |x − centre|`, on `lower ≤ x ≤ upper`. All broadcast to `x`."""

    centre: Tensor
    weight: Tensor
    l1: Tensor | None = None
    lower: Tensor | None = None
    upper: Tensor | None = None


def primal_form(f: Function, x: Tensor) -> PrimalForm | None:
    zero, kind = cast(0.0, x), type(f)
    if kind in (Zero, SquaredDistance, SquaredL2):
        return PrimalForm(*f.as_distance(x)[::-1])
    if kind in (Box, NonNegative):
        return PrimalForm(zero, zero, None, f.held("lower", x), f.held("upper", x))
    if kind is Point:
        return PrimalForm(zero, zero, None, f.held("y", x), f.held("y", x))
    if kind is L1:
        return PrimalForm(zero, zero, zero + 1)
    if kind is ElasticNet:
        return PrimalForm(zero, f.scale("l2", x), f.scale("l1", x))
    if not isinstance(f, _WRAPPERS) or kind not in _WRAPPERS:
        return None
    if (inner := primal_form(f.function, x)) is None:
        return None
    if isinstance(f, Weighted):
        factor = f.scale("weight", x)
        l1 = None if inner.l1 is None else factor * inner.l1
        return inner._replace(weight=factor * inner.weight, l1=l1)
    if isinstance(f, Shifted):
        shift = f.held("shift", x)
        lower, upper = (None if end is None else end + shift for end in inner[3:])
        return inner._replace(centre=inner.centre + shift, lower=lower, upper=upper)
    if isinstance(f, Rescaled):
        unit = f.held("unit", x)
        l1 = None if inner.l1 is None else inner.l1 * unit
        lower, upper = (None if end is None else end / unit for end in inner[3:])
        return PrimalForm(inner.centre / unit, inner.weight * unit.square(), l1, lower, upper)
    weight, centre = f.as_distance(x)
    only_bounds = f.function.indicator or type(f.function) is Zero
    return inner._replace(centre=centre, weight=weight) if only_bounds else None


class DualForm(NamedTuple):
    """The function whose conjugate is `smoothing/2 ‖v‖²` on `‖v‖ ≤ radius`, normed over `axes`."""

    radius: Tensor
    smoothing: Tensor | None
    axes: tuple[int, ...]


def dual_form(g: Function, u: Tensor) -> DualForm | None:
    kind = type(g)
    if kind in (L1, L21, Huber):
        axes = tuple(sorted({axis % u.ndim for axis in g.coupled_axes or ()}))
        known = axes in ((), (1,)) or (axes == (1, 2) and u.ndim > 3)
        smoothing = g.scale("delta", u) if kind is Huber else None
        return DualForm(cast(1.0, u), smoothing, axes) if known else None
    if not isinstance(g, (Weighted, MoreauEnvelope)) or kind not in (Weighted, MoreauEnvelope):
        return None
    if (inner := dual_form(g.function, u)) is None:
        return None
    if isinstance(g, MoreauEnvelope):
        own = g.scale("smoothing", u)
        return inner._replace(smoothing=own if inner.smoothing is None else inner.smoothing + own)
    weight = g.scale("weight", u)
    smoothing = (
        None if inner.smoothing is None else inner.smoothing / weight.clamp(min=tiny(u) ** 0.5)
    )
    plain = not isinstance(g.function, (Weighted, MoreauEnvelope))  # Its radius is then one.
    return DualForm(weight if plain else weight * inner.radius, smoothing, inner.axes)


def tensors_of(form: tuple[object, ...]) -> list[Tensor]:
    return [value for value in form if isinstance(value, Tensor)]


def is_trained(*values: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(v is not None and v.requires_grad for v in values)
