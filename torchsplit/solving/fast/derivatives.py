"""The halves of an iteration on a local term, for autograd.

Kernels give their first derivatives. Higher ones come from the same formulas in PyTorch.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d, conv_transpose2d

from torchsplit._support.tensors import align
from torchsplit.functions.projections import onto_ball
from torchsplit.kernels import backward, banks
from torchsplit.kernels.lanes import LANES
from torchsplit.kernels.primal_dual import LAMBDA, MU, RHO, SIGMA
from torchsplit.solving.fast.forms import is_trained
from torchsplit.solving.fast.local_term import LocalTerm, Prepared

Gradients = tuple[Tensor | None, ...]


def descend(
    term: LocalTerm,
    f: Prepared,
    x: Tensor,
    v: Tensor | None,
    extra: Tensor | None,
    tau: Tensor,
    lam: Tensor,
    theta: float,
) -> tuple[Tensor, Tensor]:
    """Return `x + λ (x̄ − x)` and `x̄ + θ (x̄ − x)`, for `x̄ = prox_τf(x − τ (L* v + extra))`."""
    tensors = x, v, extra, tau, lam, f.form.centre, f.form.weight, term.filters
    if is_trained(*tensors):
        return _Descend.apply(term, f, theta, *tensors)
    return term.descend(f, term.table(len(x), (tau, theta, lam, 0, 0)), x, v, extra)


def ascend(term: LocalTerm, v: Tensor, ahead: Tensor, sigma: Tensor, mu: Tensor) -> Tensor:
    """Return `v + μ (prox_σg*(v + σ L ahead) − v)`."""
    tensors = v, term.rotated(ahead), sigma, mu, term.g.radius, term.g.smoothing, term.filters
    if is_trained(*tensors):
        return _Ascend.apply(term, *tensors)
    return term.ascend(term.table(len(v), (1, 0, 0, sigma, mu)), *tensors[:2])


def pull(term: LocalTerm, v: Tensor) -> Tensor:
    """Return `L* v`."""
    trained = is_trained(v, term.filters)
    return term.rotated(
        _Pull.apply(term, v, term.filters) if trained else term.lines.adjoint(v), inverse=True
    )


class _Descend(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, term: LocalTerm, f: Prepared, theta: float, *tensors: Any) -> Any:
        x, v, extra, tau, lam = tensors[:5]
        ctx.term, ctx.f, ctx.theta = term, f, theta
        ctx.table = term.table(len(x), (tau, theta, lam, 0, 0))
        ctx.save_for_backward(*tensors)
        return term.descend(f, ctx.table, x, v, extra)

    @staticmethod
    def backward(ctx: Any, *given: Tensor) -> Gradients:
        term, lines, needed = ctx.term, ctx.term.lines, ctx.needs_input_grad[3:]
        if torch.is_grad_enabled():
            return None, None, None, *_by_formula(ctx, _descend_formula, given)
        x, v, extra, tau, lam, centre, weight, _ = ctx.saved_tensors
        to_x, to_pull, steps = lines.new_image(len(x)), lines.new_image(len(x)), _step_sums(term, x)
        sums = _Sums(term, len(x), [(centre, needed[5]), (weight, needed[6])], field=False)
        found = lines.view(to_x), lines.view(to_pull), *sums.arrays, steps.numpy()
        inputs, incoming = (tuple(map(lines.view, group)) for group in ((x, v, extra), given))
        threads, scratch = lines.workers(len(x))
        backward.descend(
            threads, lines.stencil, ctx.f.arrays, ctx.table, inputs, incoming, found, scratch
        )
        to_tau = -_like(steps[RHO], tau) / tau.square() if needed[3] else None
        to_v, to_filters = _of_pull(term, v, to_pull, needed[1], needed[7])
        to_steps = to_tau, _like(steps[LAMBDA], lam)
        return (
            None,
            None,
            None,
            to_x,
            to_v,
            to_pull if needed[2] else None,
            *to_steps,
            *sums.gradients(),
            to_filters,
        )


class _Ascend(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, term: LocalTerm, *tensors: Any) -> Tensor:
        v, ahead, sigma, mu = tensors[:4]
        ctx.term, ctx.table = term, term.table(len(v), (1, 0, 0, sigma, mu))
        ctx.save_for_backward(*tensors)
        return term.ascend(ctx.table, v, ahead)

    @staticmethod
    def backward(ctx: Any, given: Tensor) -> Gradients:
        term, lines, needed = ctx.term, ctx.term.lines, ctx.needs_input_grad[1:]
        if torch.is_grad_enabled():
            return None, *_by_formula(ctx, _ascend_formula, [given])
        v, ahead, sigma, mu, radius, smoothing, _ = ctx.saved_tensors
        to_v, to_image, steps = (
            lines.new_field(len(v)),
            lines.new_field(len(v)),
            _step_sums(term, v),
        )
        sums = _Sums(term, len(v), [(radius, needed[4]), (smoothing, needed[5])], field=True)
        found = lines.view(to_v), lines.view(to_image), *sums.arrays, steps.numpy()
        inputs, (threads, scratch) = (lines.view(v), lines.view(ahead)), lines.workers(len(v))
        back = banks.ascend_backward if term.of_banks else backward.ascend
        back(
            threads, lines.stencil, term.dual, ctx.table, inputs, lines.view(given), found, scratch
        )
        to_ahead = lines.adjoint(to_image) if needed[1] else None
        to_filters = lines.filter_gradient(ahead, to_image) if needed[6] else None
        to_steps = _like(steps[SIGMA], sigma), _like(steps[MU], mu)
        return None, to_v, to_ahead, *to_steps, *sums.gradients(), to_filters


class _Pull(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, term: LocalTerm, v: Tensor, filters: Tensor | None) -> Tensor:
        ctx.term = term
        ctx.save_for_backward(v, filters)
        return term.lines.adjoint(v)

    @staticmethod
    def backward(ctx: Any, given: Tensor) -> Gradients:
        if torch.is_grad_enabled():
            return None, *_by_formula(ctx, _pull_formula, [given])
        return None, *_of_pull(ctx.term, ctx.saved_tensors[0], given, *ctx.needs_input_grad[1:])


def _of_pull(
    term: LocalTerm, v: Tensor | None, given: Tensor, of_v: bool, of_filters: bool
) -> Gradients:
    if v is None:
        return None, None
    lines = term.lines
    return lines.forward(given) if of_v else None, lines.filter_gradient(
        given, v
    ) if of_filters else None


def _step_sums(term: LocalTerm, like: Tensor) -> Tensor:
    return like.new_zeros(5, len(like), math.prod(term.lines.spatial[:-1]), LANES)


def _like(sums: Tensor, step: Tensor) -> Tensor:
    return (sums.sum((1, 2)) if step.numel() > 1 else sums.sum()).reshape(step.shape)


class _Sums:
    """Space for the gradients of values that broadcast, and their sums."""

    def __init__(
        self, term: LocalTerm, batch: int, values: Sequence[tuple[Any, bool]], *, field: bool
    ) -> None:
        lines = term.lines
        self._found: list[tuple[Any, torch.Size, Any] | None] = []
        self.arrays: list[np.ndarray] = []
        for value, needed in values:
            if not needed:
                self._found.append(None)
                self.arrays.append(lines.absent)
                continue
            shape, width = lines.padded(value, field=field).shape, lines.spatial[-1]
            width = width if shape[-1] > 1 else min(width, LANES)
            sums = value.new_zeros(batch, *shape[1:3], *lines.spatial[:-1], width)
            self._found.append((sums, shape, value.shape))
            self.arrays.append(sums.numpy().reshape(*sums.shape[:3], -1, width))

    def gradients(self) -> list[Tensor | None]:
        return [found and found[0].sum_to_size(found[1]).reshape(found[2]) for found in self._found]


def _by_formula(ctx: Any, formula: Callable[..., Any], given: Sequence[Tensor]) -> Gradients:
    # With views, an input that another was made from is not counted twice.
    tensors = [None if t is None else t.view_as(t) for t in ctx.saved_tensors]
    wanted = [t for t in tensors if t is not None and t.requires_grad]
    found = iter(
        torch.autograd.grad(
            formula(ctx, *tensors), wanted, given, create_graph=True, allow_unused=True
        )
    )
    return tuple(next(found) if t is not None and t.requires_grad else None for t in tensors)


def _pull_formula(ctx: Any, v: Tensor, filters: Tensor | None) -> Tensor:
    if filters is None:
        return ctx.term.operator.adjoint(v)
    margins = [size // 2 for size in filters.shape[1:]]
    x = conv_transpose2d(v.transpose(1, 2).flatten(0, 1), filters[:, None], padding=margins)
    return x.reshape(v[:, 0].shape)


def _descend_formula(
    ctx: Any, x: Tensor, v: Any, extra: Any, *tensors: Any
) -> tuple[Tensor, Tensor]:
    (tau, lam, centre, weight, filters), (_, _, l1, lower, upper) = tensors, ctx.f.form
    rho = align(1 / tau.reshape(-1), x)
    force = rho * (x - centre) - (0 if extra is None else extra)
    force = force if v is None else force - _pull_formula(ctx, v, filters)
    best = centre + (force if l1 is None else force - force.clamp(-l1, l1)) / (rho + weight)
    best = best if lower is None else best.clamp(lower, upper)
    return x + align(lam.reshape(-1), x) * (best - x), best + ctx.theta * (best - x)


def _ascend_formula(ctx: Any, v: Tensor, ahead: Tensor, *tensors: Any) -> Tensor:
    sigma, mu, radius, smoothing, filters = tensors
    if filters is None:
        image = ctx.term.operator(ahead)
    else:
        margins = [size // 2 for size in filters.shape[1:]]
        image = conv2d(ahead.flatten(0, 1)[:, None], filters[:, None], padding=margins)
        image = image.unflatten(0, ahead.shape[:2]).transpose(1, 2)
    point = (v + sigma * image) / (1 if smoothing is None else 1 + sigma * smoothing)
    return v + mu * (onto_ball(point, radius, ctx.term.g.axes) - v)
