"""Going on from a network's last layer to the solution."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsplit._support.modes import own_class, readable
from torchsplit._support.precision import full_precision
from torchsplit._support.tensors import chosen, norm
from torchsplit.layers.base import Layer
from torchsplit.layers.forward_backward import ForwardBackward
from torchsplit.problems.scales import scales
from torchsplit.runs.copies import averaged, has_default_steps, has_fixed_steps, untrained
from torchsplit.runs.run import Run
from torchsplit.runs.tiled import TiledRun
from torchsplit.solving.course import Course
from torchsplit.solving.settings import Settings
from torchsplit.solving.solve import method_of
from torchsplit.sweeps import Full

_PATIENCE = 100  # passes
_ASTRAY = 1e3  # times the likely size of the solution


def tail_of(
    run: Run[Any],
    layers: Sequence[Layer[Any]],
    settings: Settings,
    generator: torch.Generator | None,
) -> Course:
    """Return a course from the point that the layers have reached.

    It starts with the mean of their later steps, and takes default ones if those prove slow.
    """
    run, layer = run.fork(), untrained(run.layer)  # A hook may have kept the last state.
    method = method_of(layer, run.problem.statement.written(), settings)
    with full_precision(run.balance):
        run.switch(layer)
        course = Course.going_on(run, generator, [method])
        if not settings.tol or isinstance(run, TiledRun) or not readable(run.balance):
            return course
        x, v = _unless_astray(run)
        x, duals, _ = course.answer(x, v, with_gap=False)
    methods, learned = [method], averaged(layers[len(layers) // 2 :])
    # No constant step does as well as FISTA, which the default layer gets.
    has_momentum = own_class(layer) is ForwardBackward and isinstance(layer.sweep, Full)
    if not (has_momentum or has_default_steps(learned) or has_fixed_steps(learned)):
        note = "It goes on with the mean of the later layers' steps."
        kept = replace(method, layer=learned, note=note, accelerated=False, patience=_PATIENCE)
        methods = [kept, replace(method, note="Then it takes default steps.")]
    fresh = Course(methods, generator, (x, duals))
    fresh.run.iteration, fresh.run.seed, fresh.is_warm = run.iteration, run.seed, True
    fresh.run.strayed = run.strayed
    return fresh


def _unless_astray(run: Run[Any]) -> tuple[list[Tensor], list[Tensor]]:
    """Return the run's point, but the first one for a sample that its steps have thrown far off.

    Steps that swing from layer to layer can do that, and float32 would never find the way back.
    """
    problem, x, v = run.problem, run.primal(), run.dual()
    found = scales(problem)
    near = norm(*x) <= _ASTRAY * found.size
    for dual, gain in zip(v, found.gains, strict=True):
        near = near & (norm(dual) * gain <= _ASTRAY * found.force)
    kept = partial(chosen, near)
    return list(map(kept, x, problem.x0)), list(map(kept, v, problem.zero_duals()))
