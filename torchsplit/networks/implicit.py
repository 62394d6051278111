"""The exact solution as a layer, differentiated through its fixed-point equation."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchsplit._support.modes import readable, transformed
from torchsplit._support.part import require_choice
from torchsplit._support.precision import full_precision
from torchsplit._support.tensors import align, norm, relative
from torchsplit.layers.base import Layer
from torchsplit.networks.capture import NOT_CAPTURED
from torchsplit.networks.participation import with_all_parameters
from torchsplit.problems.bound import bind
from torchsplit.problems.partitions import Tiles
from torchsplit.problems.problem import Point
from torchsplit.problems.statement import AnyProblem, Statement, describe
from torchsplit.runs.balance import initial_balance
from torchsplit.runs.copies import twin, untrained
from torchsplit.runs.opening import arranged, open_run
from torchsplit.runs.run import Run
from torchsplit.solving.fast.choice import with_kernels
from torchsplit.solving.loop import DEFAULT_PASSES, Outcome, Settings, Switch, iterate
from torchsplit.solving.optimality import feasible
from torchsplit.solving.result import ConvergenceWarning
from torchsplit.steps import Step

Map = Callable[[Sequence[Tensor]], list[Tensor]]

_CHECK_EVERY = 10


class Implicit(nn.Module):
    """Solves to a tolerance, and differentiates the solution in constant memory.

    The gradient reaches every tensor and parameter of the problem. It comes from one iteration on
    all blocks, `z = T(z)` at the solution, by iterating `u = g + (∂T/∂z)* u`. That converges like
    the layer itself, also where the dual solution is not unique, as in total variation. The
    solution does not depend on the steps, so they are not trained. Only first derivatives exist.

    Args:
        layer: The iteration of the forward solve, with any sweep.
        tol: The tolerance of both solves.
        max_iterations: The limit of both solves. By default it is that of `solve`.
        backward: `"jacobian_free"` differentiates the last two iterations alone, which is cheap and
            not exact.
        compile: As in `solve`, for the forward solve.

    Warns:
        ConvergenceWarning: If either solve stops short.
    """

    def __init__(
        self,
        layer: Layer[Any],
        *,
        tol: float = 1e-4,
        max_iterations: int | None = None,
        backward: Literal["exact", "jacobian_free"] = "exact",
        compile: Switch = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(layer, Layer):
            raise TypeError(f"layer must be an instance, such as ForwardBackward(), not {layer!r}.")
        require_choice("backward", backward, ("exact", "jacobian_free"))
        self.layer = twin(layer)
        for step in self.layer.children():
            if isinstance(step, Step):
                step.requires_grad_(False)
        self.tol, self.max_iterations, self.backward = tol, max_iterations, backward
        self.fused = compile  # `compile` is a method of every module
        self._settings()

    def _settings(self) -> Settings:
        return Settings(self.tol, self.max_iterations, self.fused, False)

    def forward(
        self, problem: AnyProblem, x0: Point, generator: torch.Generator | None = None
    ) -> Any:
        """Return the solution, shaped like `x0`."""
        if torch.compiler.is_dynamo_compiling():
            from torchsplit.networks.uncaptured import solve_outside_the_graph

            return solve_outside_the_graph(self._solve, problem, x0, generator)
        if transformed():
            raise RuntimeError(NOT_CAPTURED)
        return self._solve(problem, x0, generator)

    def _solve(self, problem: AnyProblem, x0: Point, generator: torch.Generator | None) -> Any:
        statement = describe(problem, x0)
        with torch.no_grad():
            run = open_run(self.layer, statement, generator, None, with_kernels)
            outcome = iterate(run, self._settings(), generator)
            x = feasible(run.problem, outcome.x)
        if torch.is_grad_enabled():
            with full_precision(run.balance):
                image = self._differentiable(self._full_sweep(run, statement), outcome)
            x = [x_i + (new - new.detach()) for x_i, new in zip(x, image, strict=False)]
        return run.problem.point_of(with_all_parameters(x, [self, problem]))

    def _full_sweep(self, solved: Run[Any], statement: Statement) -> Map:
        """Return one exact iteration on all blocks, as a map of the primal and the dual point."""
        if isinstance(statement.partition, Tiles):
            statement = replace(statement, partition=None)
        layer = untrained(self.layer, plain=True)
        run: Run[Any] = Run(self.layer, bind(arranged(layer, statement)))
        if any(g.convex is False for g in run.problem.functions()):
            # A denoiser's fixed point depends on the steps, and those on the data.
            run.balance = initial_balance(self.layer, run.problem)
        else:
            run.layer, run.balance = layer, solved.balance
        run.steps = run.layer.steps(run)
        run.layer, run.iteration = layer, solved.iteration
        m = len(run.problem.x0)

        def iteration(point: Sequence[Tensor]) -> list[Tensor]:
            run.restart(point[:m], point[m:])
            layer.step(run, run.z, range(len(run.blocks)))
            return [*run.primal(), *run.dual()]

        return iteration

    def _differentiable(self, iteration: Map, outcome: Outcome) -> list[Tensor]:
        point = [*outcome.x, *outcome.v]
        image = iteration(point)
        if not any(block.requires_grad for block in image):
            return outcome.x
        if self.backward == "exact":
            limit = DEFAULT_PASSES if self.max_iterations is None else self.max_iterations
            image = list(_FixedPoint.apply(_Adjoint(iteration, point, self.tol, limit), *image))
        else:
            image = iteration(image)  # The first carries the dual's parameters to the primal.
        return image

    def extra_repr(self) -> str:
        return f"tol={self.tol}, max_iterations={self.max_iterations}, backward={self.backward!r}"


class _Adjoint:
    """Solves `u = g + J* u`, where `J` is the Jacobian of the iteration at its fixed point."""

    def __init__(self, iteration: Map, point: list[Tensor], tol: float, limit: int) -> None:
        self.inputs = [block.detach().requires_grad_() for block in point]
        self.outputs = iteration(self.inputs)
        self.tol, self.limit = tol, limit

    def _transpose(self, u: Sequence[Tensor]) -> Sequence[Tensor]:
        pairs = [(y, u_j) for y, u_j in zip(self.outputs, u, strict=True) if y.requires_grad]
        outputs, cotangents = zip(*pairs, strict=True)
        return torch.autograd.grad(
            outputs, self.inputs, cotangents, retain_graph=True, materialize_grads=True
        )

    def solve(self, g: Sequence[Tensor]) -> list[Tensor]:
        u, term = list(g), list(g)
        running = torch.ones_like(norm(*g))
        for n in range(1, self.limit + 1):
            term = [align(running, t) * t for t in self._transpose(term)]
            u = [a + b for a, b in zip(u, term, strict=True)]
            if n % _CHECK_EVERY == 0 and self.tol and readable(running):
                running = (relative(norm(*term), norm(*u)) > self.tol).to(running.dtype)
                if not running.any():
                    return u
        if self.tol and readable(running):
            warnings.warn(
                f"The backward solve stopped short after {self.limit} iterations, so the gradient "
                "is not exact. Raise max_iterations or tol.",
                ConvergenceWarning,
                stacklevel=1,
            )
        return u


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, adjoint: _Adjoint, *blocks: Tensor) -> tuple[Tensor, ...]:
        ctx.adjoint = adjoint
        return tuple(block.clone() for block in blocks)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        with full_precision(grads[0]):
            return None, *ctx.adjoint.solve(grads)
