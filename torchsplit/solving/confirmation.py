"""The strict test of a point that has passed the quick one.

Norms over a whole problem let large parts hide small ones, and an offset or a runaway iterate makes
them lax. So here each block and term is judged against its own size, and each entry too where the
operators are matrices. The objective is judged by the duality gap, which knows no units at all.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsplit._support.tensors import add, align, dot, epsilon, largest, norm, sample_size, total
from torchsplit.functions.base import Function
from torchsplit.linops.equilibration import pooled
from torchsplit.problems.bound import Bound
from torchsplit.problems.magnitudes import absolute, balance_of, whole
from torchsplit.problems.scales import gains, scales
from torchsplit.solving.optimality import feasible

#: An entry is never judged against less than this share of the largest, in equilibrated units.
_LEAST_SHARE = 1e-3
#: The way still to go, over the way gone since the last check.
_REACH = 3
#: A duality gap this many times the estimated one is taken for a poor bound, such as a loose box.
LOOSEST_GAP = 100
#: An offset hides a violation, which then shows only in a multiplier that keeps growing.
_LARGEST_OFFSET = 1e5
#: Of the force that acts at the start.
_VANISHED = 1e-6

Pair = tuple[list[Tensor], list[Tensor]]


class _Part(NamedTuple):
    """What one function says, for each sample."""

    value: Tensor
    error: Tensor  # of its optimality condition, relative
    outside: Tensor  # its domain, relative, and maybe by entry
    gap: Tensor  # its share of the duality gap
    unresolved: Tensor  # how far its value moves with the least change that counts
    subgradient: Tensor


class _Sizes:
    """The magnitudes of arguments and multipliers: by entry, or else their root mean squares."""

    def __init__(self, problem: Bound, x: list[Tensor], u: list[Tensor], v: list[Tensor]) -> None:
        self.problem, self.absolute = problem, absolute(problem)
        # Without data, nothing but the starting point sets a scale.
        has_data = add(
            [
                norm(g.center(t).expand_as(t))
                for g, t in zip(problem.functions(), [*x, *u], strict=True)
            ]
        )
        keep = has_data <= 10 * len(problem.functions()) * norm(0 * x[0])
        self.start = [align(keep, t).real * t.abs() for t in problem.x0]
        if self.absolute is None:
            self.x, size = [_rms(t) for t in x], norm(*x)
            least = [
                0.1 * gain * size / sample_size(t) ** 0.5
                for gain, t in zip(gains(problem), u, strict=True)
            ]
            self.u = [
                _rms(t).maximum(align(floor, t).real) for t, floor in zip(u, least, strict=True)
            ]
            self.v = [_rms(t) for t in v]
        else:
            self.columns, self.rows = balance_of(problem)
            self.x = _floored([t.abs() for t in x], self.columns)
            self.u = self.absolute.forward(self.x)
            self.v = [t.abs() for t in v]

    def multipliers(
        self, own: list[Tensor], blur: list[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Return the sizes of the forces on each block and of each term's multiplier."""
        v = [
            size + (t.abs() if self.absolute else _rms(t))
            for size, t in zip(self.v, blur[len(own) :], strict=True)
        ]
        if self.absolute is None:
            forces = [
                gain * largest(size) * sample_size(u) ** 0.5
                for gain, size, u in zip(gains(self.problem), v, self.problem.images, strict=True)
            ]
            pulls = [add([norm(own[i]), norm(blur[i])]) for i in range(len(own))]
            top = torch.stack([*forces, *pulls]).amax(0)
            least = [
                0.1 * top / (gain * sample_size(u) ** 0.5)
                for gain, u in zip(gains(self.problem), self.problem.images, strict=True)
            ]
            on_blocks = [
                add(
                    [pulls[i], *[forces[k] for k, t in enumerate(self.problem.terms) if i in t.row]]
                ).maximum(_LEAST_SHARE * top)
                for i in range(len(own))
            ]
            return [
                align(f / sample_size(t) ** 0.5, t).real
                for f, t in zip(on_blocks, own, strict=True)
            ], [size.maximum(align(floor, size)) for size, floor in zip(v, least, strict=True)]
        forces = [
            a + b.abs() + c.abs()
            for a, b, c in zip(self.absolute.adjoint(v), own, blur, strict=False)
        ]
        sizes = _floored([*forces, *v], [*[1 / unit for unit in self.columns], *self.rows])
        return sizes[: len(own)], sizes[len(own) :]


def _rms(x: Tensor) -> Tensor:
    return (
        align(torch.linalg.vector_norm(x.reshape(len(x), -1), dim=1), x.real)
        / sample_size(x) ** 0.5
    )


def _floored(sizes: list[Tensor], units: list[Tensor]) -> list[Tensor]:
    pairs = list(zip(sizes, units, strict=True))
    top = torch.stack([largest(size / unit) for size, unit in pairs]).amax(0)
    return [size + _LEAST_SHARE * align(top, unit) * unit for size, unit in pairs]


def gap_suffices(problem: Bound) -> bool:
    """Say whether a duality gap, which is a proof, leaves nothing that could hide."""
    free = not any(g.indicator for g in problem.functions())
    return free and len(problem.x0) == 1 and absolute(problem) is None


def strict_residual(
    problem: Bound, point: Pair, way: Pair, gap: Tensor | None, tol: float
) -> Tensor:
    """Return the largest relative error, given the `way` since the last check and any gap."""
    (x, v), (moves, drifts) = point, way
    drifts = problem.merge(drifts, problem.h.L.range)
    L, m, functions = whole(problem), len(x), problem.functions()
    u, least = L.forward(x), max(tol**2, 8 * epsilon(x[0]))
    v = problem.merge(v, problem.h.slopes(problem.only(u, smooth=True)))
    sizes = _Sizes(problem, x, u, v)
    arguments, extents = [*x, *u], [*sizes.x, *sizes.u]
    # A gradient is known no better than its argument.
    blur = [
        (g.gradient(t + least / max(tol, least) * extent) - g.gradient(t))
        if g.smooth and not g.indicator
        else t.new_zeros(()).expand_as(t)
        for g, t, extent in zip(functions, arguments, extents, strict=True)
    ]
    forces, multipliers = sizes.multipliers([-pull for pull in L.adjoint(v)], blur)
    starts = [
        *sizes.start,
        *([s.abs() for s in L.forward([t.to(x[0].dtype) for t in sizes.start])]),
    ]
    by_entry = sizes.absolute is not None
    terms = [
        _examine(
            t.function,
            u[k],
            v[k],
            sizes.u[k],
            multipliers[k],
            least * (sizes.u[k] + starts[m + k]),
            by_entry,
            t.smooth,
        )
        for k, t in enumerate(problem.terms)
    ]
    pulls = L.adjoint([term.subgradient for term in terms])
    blocks = [
        _examine(
            f,
            x[i],
            -pulls[i],
            sizes.x[i],
            forces[i],
            least * (sizes.x[i] + starts[i]),
            by_entry,
            not f.proximable(),
        )
        for i, f in enumerate(problem.f)
    ]
    parts = [*blocks, *terms]
    error = torch.stack([part.error for part in parts]).amax(0)
    violation = torch.stack([largest(part.outside) for part in parts]).amax(0)
    for k, term in enumerate(terms):
        size = (
            (lambda t: t.abs())
            if by_entry and problem.terms[k].function.coupled_axes == ()
            else _rms
        )
        settled = (size(drifts[k]) / size(v[k])).square().nan_to_num(1.0)
        violation = violation.maximum(largest(settled.minimum(_LARGEST_OFFSET * term.outside)))
    if not problem.minimises():
        return error.maximum(violation)

    reach = [_REACH * moves[i].abs() + (x[i].abs() if by_entry else 0) for i in range(m)]
    slack = [total((blocks[i].subgradient + pulls[i]).abs() * reach[i]) for i in range(m)]
    estimate = add([*slack, *[part.gap for part in parts]])
    estimate = (
        estimate
        if gap is None
        else estimate.maximum(gap.nan_to_num(torch.inf).minimum(LOOSEST_GAP * estimate))
    )
    value, unresolved = (
        add([part.value for part in parts]).abs(),
        add([part.unresolved for part in parts]),
    )
    if all(g.nonnegative for g in functions):
        # Zero is then a lower bound, and an objective that is zero to rounding is the least.
        exact = _over(value, unresolved).maximum(violation / least)
        error = error.maximum(_over(estimate, value)).minimum(tol * exact)
    else:
        error = error.maximum(_over(estimate, value + unresolved / max(tol, least)))
    return error.maximum(violation)


def _over(error: Tensor, size: Tensor) -> Tensor:
    return torch.where(error <= 0, 0, error / size)


def _examine(
    g: Function,
    u: Tensor,
    v: Tensor,
    extent: Tensor,
    force: Tensor,
    least: Tensor,
    by_entry: bool,
    by_gradient: bool,
) -> _Part:
    """Compare `(u, v)` with a pair nearby that is exactly on the graph of `∂g`."""
    inside = g.into_domain(u)
    value, zero = _value(g, inside), u.real.new_zeros(len(u))
    unresolved = (_value(g, g.into_domain(inside + least)) - value).abs()
    if not g.nonnegative:
        unresolved = unresolved + total(v.abs() * least)
    if not (by_entry and g.coupled_axes == ()):
        extent, force = (pooled(size.square(), None).sqrt() for size in (extent, force))

    def relative(error: Tensor, size: Tensor) -> Tensor:
        return _over(error.abs() if sample_size(size) > 1 else _rms(error), size)

    outside = align(zero, u.real) if inside is u else relative(u - inside, extent)
    if by_gradient:
        slope = g.gradient(u)
        return _Part(value, largest(relative(slope - v, force)), outside, zero, unresolved, slope)
    step = (extent / force).nan_to_num(1.0, 1.0)
    step = step.where(step > 0, 1)
    near = g.prox(u + step * v, step)
    slope = v + (u - near) / step
    gap = (value - _value(g, near) - dot(slope, inside - near)).abs()
    gap = gap if inside is u else gap + total(slope.abs() * (u - inside).abs())
    return _Part(value, largest(relative(slope - v, force)), outside, gap, unresolved, slope)


def _value(g: Function, u: Tensor) -> Tensor:
    return u.real.new_zeros(len(u)) if g.indicator else g(u)


def polished(problem: Bound, x: list[Tensor], v: list[Tensor], residual: Tensor) -> list[Tensor]:
    """Pass each block through the proxes of its bare nonsmooth functions, by a short step.

    That leaves exact zeros and active bounds where the multipliers say that they belong.
    """
    bare = [
        (t.bare_block(), t.function, v_k)
        for t, v_k in zip(problem.only(problem.terms, smooth=False), v, strict=True)
    ]
    rough = [(i, f, None) for i, f in enumerate(problem.f) if not f.smooth]
    rough += [(i, g, v_k) for i, g, v_k in bare if i is not None and not g.smooth]
    if all(g.indicator for _, g, _ in rough) and absolute(problem) is None:
        return feasible(problem, x)
    L = whole(problem)
    u = L.forward(x)
    duals = problem.merge(v, problem.h.slopes(problem.only(u, smooth=True)))
    pulls, sizes = L.adjoint(duals), _Sizes(problem, x, u, duals)
    forces, _ = sizes.multipliers(pulls, [t.new_zeros(()).expand_as(t) for t in (*x, *u)])
    x, share = list(x), residual.clamp(epsilon(residual), 1e-2).sqrt()
    # Multipliers that have vanished are noise, and say nothing.
    strength = norm(*[force.expand(block.shape) for force, block in zip(forces, x, strict=True)])
    share = share * (strength / (_VANISHED * scales(problem).force)).clamp(max=1)
    for i, g, v_k in sorted(rough, key=lambda item: item[1].indicator):
        step = align(share, x[i].real) * sizes.x[i] / forces[i]
        step = pooled(step.log(), () if g.coupled_axes == () else None).exp()
        step = step.where((step > 0) & step.isfinite(), 1)
        x[i] = g.prox(x[i] + step * (-pulls[i] if v_k is None else v_k), step)
    return feasible(problem, x)
