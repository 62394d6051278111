"""What a solve returns."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsplit.certificate import Certificate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STATUSES = ("stopped short", "converged", "infeasible", "unbounded", "non-finite")


class ConvergenceWarning(RuntimeWarning):
    """A sample stopped short of its tolerance, turned non-finite, or has no solution."""


class Progress:
    """What a callback is shown.

    Attributes:
        iteration: How many have been taken, from 1.
    """

    def __init__(self, iteration: int, estimate: Callable[[], Any]) -> None:
        self.iteration, self._estimate = iteration, estimate

    @functools.cached_property
    def solution(self) -> Any:
        """The estimate, shaped like the starting point. It is worked out only if it is read."""
        with torch.no_grad():
            return self._estimate()


@dataclass(frozen=True)
class History:
    """The stopping checks of a run.

    Attributes:
        iterations: When each check was made.
        residual: Its residual, as `(checks, B)`.
        objective: Its objective value, which is NaN where there is none.
    """

    iterations: tuple[int, ...]
    residual: Tensor
    objective: Tensor

    def plot(self) -> "Figure":
        """Plot the residual and the objective against the iterations, a line for each sample."""
        from matplotlib import pyplot

        curves = {"residual": self.residual, "objective": self.objective}
        curves = {name: values for name, values in curves.items() if values.isfinite().any()}
        figure, axes = pyplot.subplots(
            1, len(curves), figsize=(4.5 * len(curves), 3.2), squeeze=False, layout="constrained"
        )
        for axis, (name, values) in zip(axes[0], curves.items(), strict=True):
            axis.plot(self.iterations, values.cpu())
            axis.set(
                xlabel="iteration", ylabel=name, yscale="log" if name == "residual" else "linear"
            )
        return figure


@dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a solve. Its tensors carry no gradient: `Implicit` differentiates a solution.

    Attributes:
        solution: Shaped like the starting point.
        converged: For each sample, whether its residual reached the tolerance.
        iterations: How many were run.
        certificate: Which theorem applies, and why.
        dual: The dual solution, with one tensor for each term in the order written. On tiles
            it has only the terms that were taken by their prox.
        residual: For each sample, the largest relative error in the optimality conditions
            and the duality gap.
        gap: For each sample, a duality gap, which bounds the error in the objective. It is `None`
            where the dual value is unknown, and infinite where the pair is not feasible.
        history: The stopping checks.
        layer: The layer that ran.
        kernels: The CPU kernels that took part. With none, the PyTorch definition ran alone.
        status: For each sample `"converged"`, `"stopped short"`, `"infeasible"`, `"unbounded"` or
            `"non-finite"`.
    """

    solution: Any
    converged: Tensor
    iterations: int
    certificate: Certificate
    dual: tuple[Tensor, ...]
    residual: Tensor
    gap: Tensor | None
    history: History
    layer: Any
    kernels: tuple[str, ...] = ()
    status: tuple[str, ...] = ()

    def plot(self) -> "Figure":
        """Plot the history."""
        return self.history.plot()

    def __repr__(self) -> str:
        return (
            f"Result({self.certificate.layer}, {int(self.converged.sum())} of "
            f"{len(self.converged)} samples converged in {self.iterations} iterations, "
            f"residual {float(self.residual.max()):.2g}, guarantee: {self.certificate.holds})"
        )
