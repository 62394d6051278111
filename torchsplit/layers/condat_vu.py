"""The primal-dual method of Condat and Vũ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsplit._support.fusion import fused
from torchsplit._support.tensors import ratio
from torchsplit.functions.base import Function
from torchsplit.layers.base import Errors
from torchsplit.layers.primal_dual import PrimalDualLayer
from torchsplit.linops.base import LinearOperator
from torchsplit.linops.coupling import Coupling
from torchsplit.runs.run import Run
from torchsplit.runs.variables import Variables
from torchsplit.steps import PerBlock, Steps, StepValue
from torchsplit.sweeps import Full, Sweep
from torchsplit.sweeps.base import Active


@dataclass
class Iterates(Variables):
    x: list[Tensor]
    v: list[Tensor]


_FULL_ONLY = (
    "CondatVu takes the full sweep only: its metric is not block diagonal, and a partial sweep "
    "can diverge. Use BlockPrimalDual or SPDHG, which take any sweep."
)


class CondatVu(PrimalDualLayer[Iterates]):
    """Minimises `f(x) + h(x) + Σ_k g_k(L_k x)`. Without `h` it is Chambolle and Pock's method.

        x̄ = prox_τf(x − τ (∇h(x) + c + L* v)) + a        v̄ = prox_σg*(v + σ L (2 x̄ − x)) + b
        (x, v) += λ ((x̄, v̄) − (x, v))

    With `κ = 1/τ − σ ‖L‖²`, it converges for `κ > β/2` and `0 < λ < 2 − β/(2κ)` (Remark 5.10). The
    functions that have no prox, such as `Smooth`, make up `h`. It takes the full sweep only. The
    arguments are those of `Layer`, with `step_size` for `τ` and `dual_step_size` for `σ`.
    """

    theorem = "Combettes and Pesquet 2015, Remark 5.10: forward-backward in a primal-dual metric"
    error_places = "abc"
    relaxation_end = (2.0, False)

    def __init__(
        self,
        *,
        sweep: Sweep | None = None,
        step_size: StepValue | None = None,
        dual_step_size: StepValue | None = None,
        relaxation: StepValue | None = None,
        n_blocks: int | None = None,
        errors: Errors | None = None,
        strict: bool = True,
    ) -> None:
        if sweep is not None and not isinstance(sweep, Full):
            raise ValueError(_FULL_ONLY)
        super().__init__(
            step_size=step_size,
            dual_step_size=dual_step_size,
            relaxation=relaxation,
            n_blocks=n_blocks,
            errors=errors,
            strict=strict,
        )

    def steps(self, run: Run[Iterates]) -> Steps:
        (tau, sigma, limits, load), h = self.step_pair(run), run.problem.h
        end = 2 * run.problem.ones
        if h:
            kappa = 1 / tau.values.amax(0) - load
            end = (end - ratio(h.lipschitz(tight=self.step_size.fixed), 2 * kappa)).clamp(min=1)
        relaxation = PerBlock(self.relaxation.within(end, 0.95), run.blocks)
        return Steps(relaxation, tau, sigma, [*limits, *self.relaxation.limits(end)])

    def start(self, run: Run[Iterates], x: list[Tensor], v: list[Tensor] | None) -> Iterates:
        return Iterates(x, run.problem.zero_duals() if v is None else v)

    def step(self, run: Run[Iterates], z: Iterates, active: Active) -> None:
        if len(active) < len(run.blocks):
            raise ValueError(_FULL_ONLY)
        problem, steps, m = run.problem, run.steps, len(z.x)
        pulls: list[list[Tensor]] = [[] for _ in z.x]
        if problem.h or "c" in self.errors:
            pulls = [[run.perturbed("c", i, d)] for i, d in enumerate(problem.h.gradient(z.x))]
        primal = [
            Block(run.inexact("a", i, f), z.x[i], steps.size[i], steps.relaxation[i])
            for i, f in enumerate(problem.f)
        ]
        dual = [
            Block(run.inexact("b", k, g), z.v[k], steps.dual_size[k], steps.relaxation[m + k])
            for k, g in enumerate(problem.g)
        ]
        z.x, z.v = _iteration(problem.L, primal, dual, pulls)


class Block(NamedTuple):
    function: Function
    value: Tensor
    step: Tensor
    relaxation: Tensor

    @property
    def fusable(self) -> bool:
        return self.function.fusable


@fused
def _iteration(
    L: Coupling, primal: list[Block], dual: list[Block], pulls: list[list[Tensor]]
) -> tuple[list[Tensor], list[Tensor]]:
    v, x, ahead = [block.value for block in dual], [], []
    for block, column, pull in zip(primal, L.columns, pulls, strict=True):
        x_i, ahead_i = _descend(block, *_split(column, v, pull, adjoint=True))
        x.append(x_i)
        ahead.append(ahead_i)
    pairs = zip(dual, L.rows, strict=True)
    v = [ascend(block, *_split(row, ahead, [], adjoint=False)) for block, row in pairs]
    return x, v


Products = list[tuple[LinearOperator, Tensor]]


def _split(
    operators: dict[int, LinearOperator],
    blocks: Sequence[Tensor],
    done: list[Tensor],
    adjoint: bool,
) -> tuple[Products, list[Tensor]]:
    """Leave inside an update the operators that fuse with it, and apply the others beforehand."""
    pairs = [(A, blocks[j]) for j, A in operators.items()]
    applied = [A.adjoint(x) if adjoint else A(x) for A, x in pairs if not A.fusable]
    return [(A, x) for A, x in pairs if A.fusable], [*done, *applied]


@fused
def _descend(block: Block, products: Products, applied: list[Tensor]) -> tuple[Tensor, Tensor]:
    f, x, tau, lam = block
    point = x
    for pull in [*applied, *[L.adjoint(v) for L, v in products]]:
        point = torch.addcmul(point, tau, pull, value=-1)
    change = f.prox(point, tau) - x
    return torch.addcmul(x, lam, change), torch.add(x, change, alpha=2)


@fused
def ascend(block: Block, products: Products, applied: list[Tensor]) -> Tensor:
    g, v, sigma, lam = block
    point = v
    for image in [*applied, *[L(x) for L, x in products]]:
        point = torch.addcmul(point, sigma, image)
    return torch.addcmul(v, lam, g.conjugate_prox(point, sigma) - v)
