"""Forward-backward splitting on the dual of a strongly convex problem."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsplit._support.fusion import fused
from torchsplit._support.modes import readable
from torchsplit._support.tensors import Scalar, align, sample_size
from torchsplit.functions.base import Function
from torchsplit.functions.quadratics import Zero
from torchsplit.layers.base import Layer
from torchsplit.linops.base import LinearOperator
from torchsplit.problems.bound import Bound
from torchsplit.problems.statement import Statement
from torchsplit.runs.ceilings import LONGER_STEPS, allows_longer_steps, forward_ceiling
from torchsplit.runs.run import Run
from torchsplit.runs.variables import Variables
from torchsplit.steps import PerBlock, Steps
from torchsplit.sweeps.base import Active


@dataclass
class Iterates(Variables):
    v: list[Tensor]
    s: list[Tensor]  # the running L* v


class DualForwardBackward(Layer[Iterates]):
    """Minimises `f(x) + ½‖x − r‖² + Σ_k g_k(L_k x)`: denoising, or the prox of a sum.

        x = prox_f(r − Σ_k L_k* v_k)
        active k:  v_k += λ (prox_γg_k*(v_k + γ (L_k x + c_k)) + a_k − v_k)

    It converges for `0 < γ < 2/‖L‖²` and `0 < λ ≤ 1` (Remark 5.10). If at most `s` blocks are
    active at once, `γ_k < 2/(s ‖L_k‖²)` is enough. The problem needs a `SquaredDistance(r)` with no
    operator, which may have a weight. The next function without one is `f`, and the other terms
    are the blocks. The run starts from `v = 0`, whatever the starting point. The arguments are
    those of `Layer`.
    """

    theorem = "Combettes and Pesquet 2015, Proposition 5.9 on the dual, as in Remark 5.10"
    error_places = "ac"
    varies_step_size = True
    tiled_variable = "v"

    def arrange(self, statement: Statement) -> Statement:
        for i in range(len(statement.f)):
            statement = self._anchor(statement, i)
        if not statement.terms:
            raise self.refusal("it has no term besides the distance", "Its solution is the data")
        return statement

    def _anchor(self, statement: Statement, i: int) -> Statement:
        if not _is_anchor(statement.f[i]):
            k = statement.find_bare(i, _is_anchor)
            if k is None:
                raise self.refusal(
                    "each block needs a SquaredDistance(r) with no operator",
                    "Use CondatVu or PrimalDualDouglasRachford",
                )
            statement = statement.with_f(i, k)
        f, terms = list(statement.f), list(statement.terms)
        k = statement.find_bare(i, lambda g: g.proximable())
        f[i] = Anchored(Zero() if k is None or len(terms) == 1 else terms.pop(k).function, f[i])
        return statement.changed(f, terms)

    def blocks(self, problem: Bound) -> list[Tensor]:
        return problem.L.range

    def steps(self, run: Run[Iterates]) -> Steps:
        problem = run.problem
        end = forward_ceiling(
            run,
            self.step_size,
            lambda: _squared_norm(problem, self.step_size.fixed) / problem.once("pull", _pull),
            lambda: problem.L.squared_rows() / problem.once("pull", _pull),
        )
        return Steps(
            self.relaxed(run, 0.98),
            PerBlock(self.step_size.within(end, 0.95), run.blocks),
            limits=[*self.step_size.limits(end), *self.relaxation_limits(run)],
        )

    def start(self, run: Run[Iterates], x: list[Tensor], v: list[Tensor] | None) -> Iterates:
        if v is not None:
            return Iterates(v, run.problem.L.adjoint(v))
        return Iterates(run.problem.zero_duals(), [torch.zeros_like(x_i) for x_i in x])

    def step(self, run: Run[Iterates], z: Iterates, active: Active) -> None:
        f, g, L = run.problem.f, run.problem.g, run.problem.L
        gamma, lam = run.steps.size, run.steps.relaxation
        x = {i: _minimiser(f[i], z.s[i]) for i in sorted({i for k in active for i in L.rows[k]})}
        for k in active:
            g_k = run.inexact("a", k, g[k])
            (i, operator), *others = L.rows[k].items()
            if operator.fusable and not others and not self.errors:
                z.v[k], z.s[i] = _whole_update(
                    g_k, operator, x[i], z.v[k], z.s[i], gamma[k], lam[k]
                )
            else:
                image = run.perturbed("c", k, L.row(k, x))
                z.v[k], change = _update(g_k, image, z.v[k], gamma[k], lam[k])
                L.pull(k, change, z.s)

    def primal(self, run: Run[Iterates], z: Iterates) -> list[Tensor]:
        return [_minimiser(f, s) for f, s in zip(run.problem.f, z.s, strict=True)]

    def refresh(self, run: Run[Iterates], z: Iterates) -> None:
        z.s = run.problem.L.adjoint(z.v)

    def cited_theorem(self, run: Run[Iterates]) -> str:
        return LONGER_STEPS if allows_longer_steps(run) else self.theorem


@fused
def _update(
    g: Function, image: Tensor, v: Tensor, gamma: Tensor, lam: Tensor
) -> tuple[Tensor, Tensor]:
    change = lam * (g.conjugate_prox(torch.addcmul(v, gamma, image), gamma) - v)
    return v + change, change


@fused
def _whole_update(
    g: Function, L: LinearOperator, x: Tensor, v: Tensor, s: Tensor, gamma: Tensor, lam: Tensor
) -> tuple[Tensor, Tensor]:
    """The same with both operators inside, so that `L x` is never stored."""
    v, change = _update(g, L(x), v, gamma, lam)
    return v, s + L.adjoint(change)


@fused
def _minimiser(f: Function, s: Tensor) -> Tensor:
    assert isinstance(f, Anchored)
    return f.minimiser(s)


def _is_anchor(function: Function) -> bool:
    return function.distance and not isinstance(function, Zero)


def _squared_norm(problem: Bound, tight: bool) -> Tensor:
    ones = problem.ones.expand(len(problem.g), -1)
    return problem.once(f"norm {tight}", lambda p: p.L.squared_norm(ones, tight=tight))


def _pull(problem: Bound) -> Tensor:
    """Return the modulus of strong convexity."""
    pairs = zip(problem.f, problem.x0, strict=True)
    weights = [f.as_distance(x)[0].reshape(-1).expand(x.shape[0]) for f, x in pairs]
    return torch.stack(weights).amin(0)


class Anchored(Function):
    """`f(x) + w/2 ‖x − r‖²`."""

    function: Function
    anchor: Function

    def __init__(self, function: Function, anchor: Function) -> None:
        super().__init__()
        self.adopt(function=function, anchor=anchor)
        self.convex, self.coupled_axes = function.convex, function.coupled_axes
        self.nonnegative = function.nonnegative
        self.has_center = anchor.has_center

    def minimiser(self, s: Tensor) -> Tensor:
        """Minimise the function plus `⟨s, x⟩`."""
        w, r = self.as_distance(s)
        return self.function.prox(torch.addcmul(r, -1 / w, s), 1 / w)

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x) + self.anchor(x)

    def prox(self, x: Tensor, gamma: Scalar) -> Tensor:
        shortened = align(gamma, x) / (1 + align(gamma, x) * self.as_distance(x)[0])
        return self.function.prox(self.anchor.prox(x, gamma), shortened)

    def conjugate_parts(self, v: Tensor) -> Tensor:
        x = self.minimiser(-v)
        return align((v.conj() * x).real.flatten(1).sum(1) - self(x), v)

    def as_distance(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.anchor.as_distance(x)

    def into_domain(self, x: Tensor) -> Tensor:
        return self.function.into_domain(x)

    def center(self, x: Tensor) -> Tensor:
        return self.anchor.center(x)

    def slope(self, x: Tensor) -> Tensor:
        return self.anchor.slope(x)

    def bind(self, x: Tensor) -> Function:
        return Anchored(self.function.bind(x), self.anchor)

    def check(self, x: Tensor) -> None:
        self.function.check(x)
        self.anchor.check(x)
        w = self.as_distance(x)[0]
        if (w.ndim and sample_size(w) > 1) or (readable(w) and not (w > 0).all()):
            raise ValueError(
                "DualForwardBackward needs one positive weight per sample on the SquaredDistance, "
                "and no mask. Use CondatVu or PrimalDualDouglasRachford."
            )
