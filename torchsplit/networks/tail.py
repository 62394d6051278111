"""Going on from a network's last layer to the solution."""

from typing import Any

import torch
from torch import Tensor

from torchsplit._support.modes import readable
from torchsplit._support.precision import full_precision
from torchsplit._support.tensors import norm
from torchsplit.problems.scales import scales
from torchsplit.runs.copies import untrained
from torchsplit.runs.run import Run
from torchsplit.runs.tiled import TiledRun
from torchsplit.solving.course import Course
from torchsplit.solving.settings import Settings
from torchsplit.solving.solve import method_of

_ASTRAY = 1e3  # times the likely size of the solution


def tail_of(run: Run[Any], settings: Settings, generator: torch.Generator | None) -> Course:
    """Return a course with default steps, from the point that the layers have reached."""
    run, layer = run.fork(), untrained(run.layer)  # A hook may have kept the last state.
    method = method_of(layer, run.problem.statement.written(), settings)
    with full_precision(run.balance):
        run.switch(layer)
        course = Course.going_on(run, generator, [method])
        if not settings.tol or isinstance(run, TiledRun) or not readable(run.balance):
            return course
        x, v = _unless_astray(run)
        x, duals, _ = course.answer(x, v, with_gap=False)
    fresh = Course([method], generator, (x, duals))
    fresh.run.iteration, fresh.run.seed = run.iteration, run.seed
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

    def kept(now: Tensor, first: Tensor) -> Tensor:
        return torch.where(near.reshape(-1, *[1] * (now.ndim - 1)), now, first)

    return list(map(kept, x, problem.x0)), list(map(kept, v, problem.zero_duals()))
