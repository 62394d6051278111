"""The iterations of three layers, where the kernels take one term and PyTorch any others."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsplit._support.arrays import array, kernels_take
from torchsplit._support.tensors import root
from torchsplit.kernels import distances
from torchsplit.kernels.team import team
from torchsplit.layers import condat_vu, dual_forward_backward, spdhg
from torchsplit.layers.dual_forward_backward import Anchored
from torchsplit.runs.run import Run
from torchsplit.solving.fast.derivatives import ascend, descend, pull
from torchsplit.solving.fast.forms import WORK_PER_CALL, is_trained, primal_form, tensors_of
from torchsplit.solving.fast.local_term import LocalTerm, Prepared
from torchsplit.sweeps.base import Active


class LocalRun(Run[Any]):
    """A run on one primal block, whose term `k` is local. `f` is set if the kernels take it too."""

    def __init__(self, plain: Run[Any], k: int, term: LocalTerm) -> None:
        vars(self).update(vars(plain))
        self.k, self.term = k, term
        self.f = self._prepared()
        self.kernel_name, self.check_cost = (
            "primal-dual iteration",
            2.5 if self.is_all_kernel() else 1,
        )

    def _prepared(self) -> Prepared | None:
        (f,), (x,) = self.problem.f, self.problem.x0
        form = primal_form(f, x)
        if form is None or is_trained(*form[2:]) or any(t.is_complex() for t in tensors_of(form)):
            return None
        return self.term.prepared(form)

    def length_and_size(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
        if not kernels_take(before, after):
            return super().length_and_size(before, after)
        old, new = (array(block).reshape(len(block), -1) for block in (before, after))
        sums = after.new_empty(2, len(after), -(-new.shape[1] // distances.RUN))
        distances.sums(team(new.size), old, new, sums.numpy())
        length, size = root(sums.sum(2))
        return length, size

    def is_all_kernel(self) -> bool:
        """Say whether whole iterations can run without coming back to Python."""
        alone = len(self.problem.terms) == 1 and not self.term.rotates
        return alone and self.f is not None and not torch.is_grad_enabled()

    def iterate(self, x: Tensor, steps: Sequence[Tensor | float], count: int) -> Tensor:
        """Take whole iterations from `x` and the dual. Keep the new dual, and return `x`."""
        assert self.f is not None
        (v,), table, filters = self.z.v, self.term.table(len(x), steps), self.term.filters
        most = max(WORK_PER_CALL // (v.numel() * (4 if filters is None else filters[0].numel())), 1)
        for done in range(0, count, most):
            x, v = self.term.iterate(self.f, table, x, v, min(most, count - done))
        self.z.v, self.iteration = [v], self.iteration + count
        return x


class CondatVuRun(LocalRun):
    def advance(self, count: int, generator: torch.Generator | None) -> None:
        if not self.is_all_kernel():
            return super().advance(count, generator)
        steps, lam = self.steps, self.steps.relaxation
        given = steps.size[0], 1, lam[0], steps.dual_size[0], lam[1]
        self.z.x = [self.iterate(self.z.x[0], given, count)]
        return None

    def _step(self, active: Active) -> None:
        if len(active) < len(self.blocks):
            return super()._step(active)
        (problem, z), (term, k), (x,) = (self.problem, self.z), (self.term, self.k), self.z.x
        tau, sigma, lam = self.steps.size[0], self.steps.dual_size, self.steps.relaxation
        others = {j: A for j, A in problem.L.columns[0].items() if j != k}
        pulls = [A.adjoint(z.v[j]) for j, A in others.items()]
        pulls += problem.h.gradient(z.x) if problem.h else []
        # A backward pass would otherwise have to filter the dual again.
        apart = term.rotates or (term.filters is not None and torch.is_grad_enabled())
        pulls += [pull(term, z.v[k])] if apart else []
        v, extra = None if apart else z.v[k], sum(pulls[1:], pulls[0]) if pulls else None
        if self.f is not None:
            z.x[0], ahead = descend(term, self.f, x, v, extra, tau, lam[0], 1)
        else:
            point, _ = descend(term, term.zero, x, v, extra, tau, problem.ones, 0)
            best = problem.f[0].prox(point, tau)
            outs = [
                None if is_trained(x, best, lam[0]) else term.lines.new_image(len(x))
                for _ in range(2)
            ]
            z.x[0], ahead = (
                torch.lerp(x, best, lam[0], out=outs[0]),
                torch.lerp(x, best, 2.0, out=outs[1]),
            )
        z.v[k] = ascend(term, z.v[k], ahead, sigma[k], lam[1 + k])
        for j, A in others.items():
            block = condat_vu.Block(problem.g[j], z.v[j], sigma[j], lam[1 + j])
            z.v[j] = condat_vu.ascend(block, [], [A(ahead)])
        return None


class DualRun(LocalRun):
    """Forward-backward on the dual, with no other term."""

    def restart(self, x: Sequence[Tensor], v: Sequence[Tensor] | None) -> None:
        if v is not None:
            self.z = dual_forward_backward.Iterates(list(v), [pull(self.term, v[0])])
            return
        self.z = dual_forward_backward.Iterates(
            [self.term.lines.new_field(len(x[0])).zero_()], [torch.zeros_like(x[0])]
        )

    def advance(self, count: int, generator: torch.Generator | None) -> None:
        if not self.is_all_kernel():
            return super().advance(count, generator)
        self.draw(count, generator)
        steps = math.inf, 0, 1, self.steps.size[0], self.steps.relaxation[0]
        self.iterate(self.problem.x0[0], steps, count)
        return self.refresh()

    def _step(self, active: Active) -> None:
        (f,), z, steps = self.problem.f, self.z, self.steps
        assert isinstance(f, Anchored)
        z.v[0] = ascend(self.term, z.v[0], f.minimiser(z.s[0]), steps.size[0], steps.relaxation[0])
        self.refresh()

    def refresh(self) -> None:
        self.z.s = [pull(self.term, self.z.v[0])]


class SPDHGRun(LocalRun):
    def _step(self, active: Active) -> None:
        (problem, z), (term, k) = (self.problem, self.z), (self.term, self.k)
        tau, sigma, on = self.steps.size[0], self.steps.dual_size, self.steps.relaxation
        x = problem.f[0].prox(torch.addcmul(z.x[0], tau, z.s_bar[0], value=-1), tau)
        z.x, z.s_bar = [x], list(z.s)
        for j in active:
            if j == k:
                old, z.v[k] = z.v[k], ascend(term, z.v[k], x, sigma[k], on[k])
                change = pull(term, z.v[k] - old)
            else:
                A = problem.L.rows[j][0]
                z.v[j], delta = spdhg.ascend(problem.g[j], z.v[j], A(x), sigma[j], on[j])
                change = A.adjoint(delta)
            z.s[0], z.s_bar[0] = spdhg.carry(
                z.s[0], z.s_bar[0], change, self.steps.extrapolation[j]
            )
