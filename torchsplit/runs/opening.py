"""Starting a run, and going on with another layer or another problem. Each is checked."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsplit._support.modes import own_class, tracing
from torchsplit._support.precision import full_precision
from torchsplit.problems.bound import Bound, bind
from torchsplit.problems.fixed_point import FixedPoint
from torchsplit.problems.partitions import Tiles
from torchsplit.problems.statement import AnyProblem, Statement, describe, name_of
from torchsplit.runs.balance import initial_balance
from torchsplit.runs.run import Iteration, Run, enforce
from torchsplit.runs.seeds import draw_seed
from torchsplit.runs.tiled import TiledRun
from torchsplit.runs.variables import V
from torchsplit.sweeps import Full
from torchsplit.sweeps.favouring import Favouring

#: Gives the primal and the dual point to start from.
WarmStart = Callable[[Bound], tuple[list[Tensor], list[Tensor]]]


def arranged(layer: Iteration[Any], statement: Statement) -> Statement:
    """Arrange the problem, and check that each function can play its role."""
    if isinstance(statement.source, FixedPoint) != layer.takes_fixed_points:
        raise layer.refusal(
            "KrasnoselskiiMann and DoubleLayer take a FixedPoint, and the other layers take "
            "a minimisation problem or an Inclusion",
            "Leave out the layer to have solve choose one",
        )
    statement = layer.arrange(statement)
    for function in [*statement.f, *[term.function for term in statement.terms if not term.smooth]]:
        if not function.proximable():
            raise layer.refusal(
                f"it needs the prox of {name_of(function)}, which has none",
                "A smooth function suits CondatVu, and a sum should be written as terms",
            )
    return statement


def open_run(
    layer: Iteration[V],
    statement: Statement,
    generator: torch.Generator | None = None,
    warm: WarmStart | None = None,
    specialise: Callable[[Run[V]], Run[V]] | None = None,
) -> Run[V]:
    """Start a run, from `x0` or from the point that `warm` gives.

    `specialise` may exchange it for a faster run of the same iteration.
    """
    statement = arranged(layer, statement)
    seed = draw_seed(generator) if layer.errors else 0
    with full_precision(statement.x0[0]):
        run: Run[V]
        if not isinstance(statement.partition, Tiles):
            run = Run(layer, bind(statement), seed)
        elif layer.tiled_variable:
            run = TiledRun.of(layer, statement, seed)
        else:
            raise layer.refusal("it is tiled", "Use ForwardBackward or DualForwardBackward")
        run.specialise = specialise
        run = run if specialise is None else specialise(run)
        _require_fit(layer, len(run.blocks))
        _question_sweep(run)
        run.balance = initial_balance(layer, run.problem)
        run.set_steps()
        run.restart(*((run.problem.x0, None) if warm is None else warm(run.problem)))
    enforce(layer, run.steps.limits)
    return run


def hand_over(run: Run[V], layer: Iteration[V]) -> None:
    """Have a run go on with another layer of the same kind."""
    _require_fit(layer, len(run.blocks))
    run.switch(layer)
    enforce(layer, run.steps.limits)


def carry(run: Run[V], layer: Iteration[V], problem: AnyProblem) -> Run[V]:
    """Go on from a run's primal and dual point, on another problem of the same shape."""
    with full_precision(run.balance):
        x, v = run.problem.point_of(run.primal()), run.dual()
    statement = describe(problem, run.problem.statement.start)
    other = open_run(layer, statement, None, lambda bound: bound.warm_start(x, v), run.specialise)
    other.iteration, other.seed, other.queue = run.iteration, run.seed, run.queue.copy()
    other.strayed = run.strayed
    return other


def _require_fit(layer: Iteration[Any], n: int) -> None:
    if layer.n_blocks not in (None, n):
        raise ValueError(
            f"n_blocks={layer.n_blocks}, but {type(layer).__name__} has {n} blocks on this "
            f"problem. Pass n_blocks={n}, or leave it out to share one step."
        )
    layer.sweep.check(n)


def _question_sweep(run: Run[Any]) -> None:
    layer, uncut = run.layer, run.problem.statement.partition is None
    idle = not isinstance(layer.sweep, (Full, Favouring))
    if len(run.blocks) == 1 and uncut and idle and not tracing():
        warnings.warn(
            f"{own_class(layer).__name__} has one block on this problem, so its sweep draws that "
            "one every time. To draw the terms that `split` makes, use SPDHG. To draw parts of "
            "the variable, partition it.",
            stacklevel=1,
        )
