"""The one iteration loop."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor
from tqdm import tqdm

from torchsplit._support.fusion import fusing
from torchsplit._support.modes import may_wait, on_host, readable
from torchsplit._support.part import require_choice, require_count
from torchsplit._support.precision import full_precision
from torchsplit._support.tensors import align
from torchsplit.runs.balance import Move, adapt, adapts
from torchsplit.runs.hypotheses import certify
from torchsplit.runs.run import Run
from torchsplit.runs.tiled import TiledRun
from torchsplit.solving.fast.choice import kernels_of
from torchsplit.solving.optimality import Measures, duals_and_gap, feasible, measure
from torchsplit.solving.result import ConvergenceWarning, History, Result

Switch = bool | Literal["auto"]

DEFAULT_PASSES = 20_000
_LONGEST_STRETCH = 1000  # of activations that are drawn at once
_FIRST_CHECK, _CHECK_GROWTH = 10, 1.3  # in passes over the blocks
_HISTORY_GROWTH = 3.0  # when checks cannot stop the run, and only feed its history
_FIRST_ADAPTATION, _ADAPTATION_GROWTH, _ADAPTATIONS = 2, 1.4, 24

# A first compilation takes some twenty seconds. `"auto"` compiles once the run has done, or is sure
# to do, about that much eager work, counted in entries and passes so that results are repeatable.
_WORK_WORTH_COMPILING = 8e9
_SMALLEST_WORTH_COMPILING = 2**16


@dataclass(frozen=True)
class Settings:
    """When to stop, and how to run until then. `solve` documents each."""

    tol: float
    max_iterations: int | None
    compile: Switch
    progress: Switch

    def __post_init__(self) -> None:
        if not 0 <= self.tol < math.inf:
            raise ValueError(f"tol={self.tol} must be zero or positive.")
        if self.max_iterations is not None:
            require_count("max_iterations", self.max_iterations, 0)
        elif self.tol == 0:
            raise ValueError("tol=0 runs exactly max_iterations, so pass that too.")
        require_choice("compile", self.compile, ("auto", True, False))
        require_choice("progress", self.progress, ("auto", True, False))


@dataclass
class Outcome:
    """The primal and dual point of each sample, from the check at which it stopped."""

    x: list[Tensor]
    v: list[Tensor]
    converged: Tensor
    residual: Tensor
    history: History


class _Stopping:
    """Keeps each sample as it was when it converged, so that its batch does not affect it."""

    def __init__(self, run: Run[Any], tol: float) -> None:
        self.tol = tol
        self.done = torch.zeros_like(run.problem.ones[0], dtype=torch.bool)
        self.kept: list[Tensor] = []
        self.checks: list[tuple[int, Measures]] = []

    def check(self, run: Run[Any], *, last: bool) -> bool:
        """Measure the run, and say whether it is over."""
        measures = measure(run)
        if self.checks:
            before = self.checks[-1][1]
            measures = Measures(
                *[torch.where(self.done, *p) for p in zip(before, measures, strict=True)]
            )
        self.checks.append((run.iteration, measures))
        done = ~measures.residual.isfinite()
        done = done | (measures.residual <= self.tol) if self.tol else done
        finished, changed = last, False
        if readable(done):
            finished, changed = torch.stack([done.all(), (done != self.done).any()]).tolist()
        if last or finished or changed:
            current = [*run.primal(), *run.dual()]
            pairs = zip(self.kept, current, strict=False)
            self.kept = [
                torch.where(align(self.done, a).real > 0, a, b) for a, b in pairs
            ] or current
        self.done = done
        return last or finished

    def outcome(self, run: Run[Any]) -> Outcome:
        iterations, measures = zip(*self.checks, strict=True)
        history = History(iterations, *[torch.stack(m) for m in zip(*measures, strict=True)])
        residual, m = history.residual[-1], len(run.problem.x0)
        return Outcome(self.kept[:m], self.kept[m:], residual <= self.tol, residual, history)


def _schedule(first: float, growth: float, period: float) -> Iterator[int]:
    """Yield iterations that are `first` passes apart at the start, and then ever further."""
    passes = first
    while True:
        yield math.ceil(passes * period)
        passes = max(passes + first, passes * growth)


def iterations_per_pass(run: Run[Any]) -> float:
    """Return how many iterations it takes to activate each block once, typically."""
    with on_host():
        return 1 / float(run.layer.sweep.marginals(len(run.blocks)).detach().median())


@torch.no_grad()
def iterate(run: Run[Any], settings: Settings, generator: torch.Generator | None) -> Outcome:
    """Run until every sample has converged, and warn if one has not."""
    if settings.tol and not may_wait(run.balance.device):
        raise ValueError(
            "A stopping check waits for the device, which no_wait and CUDA graphs forbid. Pass "
            "tol=0 and max_iterations, or use Unrolled."
        )
    period, start = iterations_per_pass(run), run.iteration
    limit = settings.max_iterations
    limit = round(DEFAULT_PASSES * period) if limit is None else limit
    checks = _schedule(_FIRST_CHECK, _CHECK_GROWTH if settings.tol else _HISTORY_GROWTH, period)
    adaptations = _schedule(_FIRST_ADAPTATION, _ADAPTATION_GROWTH, period)
    remaining = _ADAPTATIONS if adapts(run) else 0
    next_check, next_adaptation = next(checks), next(adaptations)
    anchor = [run.primal(), run.dual()] if remaining else []
    stopping, n = _Stopping(run, settings.tol), 0

    with _progress_bar(settings, limit) as bar, full_precision(run.balance):
        while True:
            stop = min(limit, next_check, next_adaptation if remaining else limit)
            stop = min(stop, n + _LONGEST_STRETCH)
            passes = (limit if settings.tol == 0 else n) / period
            with fusing(_compiles(run, settings.compile, passes)):
                run.advance(stop - n, generator)
                bar.update(stop - n)
                n = run.iteration - start
                if n in (limit, next_check):
                    if stopping.check(run, last=n == limit):
                        break
                    next_check = next(checks)
                    run.refresh()
                if remaining and n == next_adaptation:
                    anchor = _adapt(run, anchor)
                    remaining, next_adaptation = remaining - 1, next(adaptations)
    outcome = stopping.outcome(run)
    _warn(outcome, settings.tol, run.iteration)
    return outcome


def _adapt(run: Run[Any], anchor: list[list[Tensor]]) -> list[list[Tensor]]:
    now = [run.primal(), run.dual()]
    adapt(run, *[Move(*pair) for pair in zip(anchor, now, strict=True)])
    return now


def _compiles(run: Run[Any], choice: Switch, passes: float) -> bool:
    if choice != "auto":
        return choice
    entries = sum(x.numel() for x in (*run.problem.x0, *run.problem.images))
    large = entries / len(run.blocks) >= _SMALLEST_WORTH_COMPILING
    return large and entries * passes >= _WORK_WORTH_COMPILING and readable(run.balance)


def _progress_bar(settings: Settings, limit: int) -> "tqdm[Any]":
    auto = settings.progress == "auto"
    return tqdm(
        total=limit if settings.tol == 0 else None,
        desc="solving",
        delay=2 if auto else 0,
        leave=not auto,
        disable=None if auto else not settings.progress,
    )


def _warn(outcome: Outcome, tol: float, iterations: int) -> None:
    residual = outcome.residual
    if not readable(residual):
        return
    if not residual.isfinite().all():
        samples = (~residual.isfinite()).nonzero()[:, 0].tolist()
        message = (
            f"The run turned non-finite in samples {samples}, and they have not converged. Check "
            "the certificate, any steps that you fixed, and your own functions and operators."
        )
    elif tol and not outcome.converged.all():
        message = (
            f"The run stopped short after {iterations} iterations, with a residual of "
            f"{float(residual.max()):.2g} against tol={tol:g}. Raise max_iterations or tol; "
            "float32 seldom gets below 1e-6."
        )
    else:
        return
    warnings.warn(message, ConvergenceWarning, stacklevel=5)


@torch.no_grad()
def report(run: Run[Any], outcome: Outcome, settings: Settings, notes: Sequence[str]) -> Result:
    problem, x, duals, gap = run.problem, outcome.x, outcome.v, None
    if not isinstance(run, TiledRun):
        # This is done once, so compiling it only pays for a caller who solves many problems.
        with full_precision(run.balance), fusing(settings.compile is True):
            x = feasible(problem, x)
            duals, gap = duals_and_gap(problem, x, outcome.v)
    return Result(
        problem.point_of([block.detach() for block in x]),
        outcome.converged,
        run.iteration,
        certify(run, notes),
        tuple(duals),
        outcome.residual,
        gap,
        outcome.history,
        run.layer,
        kernels_of(run),
    )
