"""Solving a problem in one call."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsplit.layers.base import Layer
from torchsplit.problems.bound import Bound
from torchsplit.problems.duals import as_arranged
from torchsplit.problems.partitions import Tiles
from torchsplit.problems.problem import Point
from torchsplit.problems.statement import AnyProblem, describe
from torchsplit.runs.opening import open_run
from torchsplit.solving.choice import choose
from torchsplit.solving.fast.choice import with_kernels
from torchsplit.solving.loop import Settings, Switch, iterate, report
from torchsplit.solving.result import Result


@torch.no_grad()
def solve(
    problem: AnyProblem,
    x0: Point,
    *,
    layer: Layer[Any] | None = None,
    tol: float = 1e-4,
    max_iterations: int | None = None,
    generator: torch.Generator | None = None,
    warm_start: Result | tuple[Point, Sequence[Tensor]] | None = None,
    compile: Switch = "auto",
    progress: Switch = "auto",
) -> Result:
    """Iterate a layer until each sample has converged.

    Args:
        problem: A sum of functions, a `Problem`, an `Inclusion` or a `FixedPoint`.
        x0: The starting point, which sets the shape, the precision and the device.
        layer: By default one is chosen from the problem's structure, and the certificate says
            which. The balance of steps that are not fixed is adapted a finite number of times.
        tol: The relative residual of the optimality conditions at which a sample has converged.
            With `tol=0` exactly `max_iterations` are run.
        max_iterations: By default, as many as make 20,000 passes over the blocks.
        generator: A CPU generator for the activations and the errors.
        warm_start: An earlier result on a problem of the same shape, or a primal and a dual point,
            to start from in place of `x0`.
        compile: Whether to fuse the arithmetic with `torch.compile`. `"auto"` does so once the run
            is long enough to repay it.
        progress: Whether to show a progress bar. `"auto"` shows one in a terminal, on long runs.

    Warns:
        ConvergenceWarning: If a sample stops short or turns non-finite.

    Examples:
        >>> from torchsplit.functions import L1, SquaredDistance
        >>> y = torch.tensor([[3.0, -0.5]])
        >>> solve(SquaredDistance(y) + L1(), y).solution.round(decimals=2).abs()
        tensor([[2., 0.]])
    """
    settings = Settings(tol, max_iterations, compile, progress)
    statement, notes = describe(problem, x0), []
    if layer is None:
        choice = choose(statement)
        layer, statement, notes = choice.layer, choice.statement, [choice.note()]
    elif not isinstance(layer, Layer):
        raise TypeError(f"layer must be an instance, such as ForwardBackward(), not {layer!r}.")
    if isinstance(warm_start, Result):
        warm_start = warm_start.solution, warm_start.dual
    # On tiles the duals stay as the layer has them, since the others would fill whole images.
    convert = Bound.warm_start if isinstance(statement.partition, Tiles) else as_arranged
    warm = None if warm_start is None else lambda bound: convert(bound, *warm_start)
    run = open_run(layer, statement, generator, warm, with_kernels)
    return report(run, iterate(run, settings, generator), settings, notes)
