"""The one iteration loop."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torchsplit._support.fusion import fusing
from torchsplit._support.modes import may_wait, readable
from torchsplit._support.precision import full_precision
from torchsplit.problems.trust import doubts
from torchsplit.runs.balance import Move, adapt
from torchsplit.runs.hypotheses import certify
from torchsplit.runs.run import Run
from torchsplit.solving.checkpoint import Checkpoint
from torchsplit.solving.course import Course
from torchsplit.solving.fast.choice import kernels_of
from torchsplit.solving.result import STATUSES, ConvergenceWarning, Progress, Result
from torchsplit.solving.settings import Settings, Switch
from torchsplit.solving.stopping import (
    CONVERGED,
    INFEASIBLE,
    NON_FINITE,
    RUNNING,
    UNBOUNDED,
    Judge,
    Outcome,
)
from torchsplit.solving.timetable import Timetable

_LONGEST_STRETCH = 1000  # of passes, or of iterations in Python, between two looks at the clock
_STRETCH_WHILE_SAVING = 5  # passes

# A first compilation takes some twenty seconds. `"auto"` compiles once the run has done, or is sure
# to do, about that much eager work, counted in entries and passes so that results are repeatable.
_WORK_WORTH_COMPILING = 8e9
_SMALLEST_WORTH_COMPILING = 2**16


@torch.no_grad()
def iterate(
    course: Course,
    settings: Settings,
    *,
    polishes: bool,
    judging: type[Judge] = Judge,
    checkpoint: Checkpoint | None = None,
) -> Outcome:
    """Run until every sample is decided, and warn if one has not converged."""
    if settings.tol and not may_wait(course.run.balance.device):
        raise ValueError(
            "A stopping check waits for the device, which no_wait and CUDA graphs forbid. Pass "
            "tol=0 and max_iterations, or use Unrolled."
        )
    origin = course.run.iteration
    with _progress_bar(settings) as bar, full_precision(course.run.balance):
        judge = judging(course, settings.tol, polishes=polishes)
        times = (checkpoint and checkpoint.resume(judge, origin)) or Timetable(
            course, settings, origin
        )
        while not _follow(course, judge, times, settings, bar, checkpoint):
            judge.begin()
            times = Timetable(course, settings, origin)
        if checkpoint:
            checkpoint.save(times)
    outcome = judge.outcome()
    _warn(course.run, outcome, settings.tol)
    return outcome


def _follow(
    course: Course,
    judge: Judge,
    times: Timetable,
    settings: Settings,
    bar: Any,
    checkpoint: Checkpoint | None,
) -> bool:
    """Take one run to the end of the solve, or else to where another has taken over."""
    run = course.run
    stretch = _LONGEST_STRETCH * (math.ceil(times.period) if run.kernel_name else 1)
    stretch = _STRETCH_WHILE_SAVING * math.ceil(times.period) if checkpoint else stretch
    longest = 1 if settings.callback else stretch
    while True:
        count = min(times.next_stop() - run.iteration, longest)
        passes = ((run.iteration if settings.tol else times.end) - times.start) / times.period
        with fusing(_compiles(run, settings.compile, passes)):
            if count:
                run.advance(count, course.generator)
                bar.update(count)
            if checkpoint:
                checkpoint.note(judge, times)
            if count and settings.callback:
                report_progress(settings, course, run)
            if run.iteration in (times.end, times.check):
                if judge.check(last=run.iteration == times.end):
                    return True
                if run.iteration >= times.hand_over:
                    if course.hand_over():
                        return False
                    times.hand_over = math.inf
                if judge.stalled and times.may_widen:
                    if course.widen():
                        return False
                    times.may_widen = False
                times.checked()
                run.refresh()
            if times.adaptations_left and run.iteration == times.adaptation:
                times.anchor = _adapt(run, times.anchor)
                times.adapted()


def report_progress(settings: Settings, course: Course, run: Run[Any]) -> None:
    assert settings.callback is not None
    now, units = run.fork(), course.frozen()
    settings.callback(Progress(run.iteration, lambda: units.point(units.blocks(now.primal()))))


def _adapt(run: Run[Any], anchor: list[list[Tensor]]) -> list[list[Tensor]]:
    if run.refocuses:
        run.refocus()
        return anchor
    now = [run.primal(), run.dual()]
    adapt(run, Move(run, anchor[0], now[0]), Move(run, anchor[1], now[1], dual=True))
    return now


def _compiles(run: Run[Any], choice: Switch, passes: float) -> bool:
    if run.kernel_name or choice != "auto":
        return choice is True and not run.kernel_name
    entries = sum(x.numel() for x in (*run.problem.x0, *run.problem.images))
    large = entries / len(run.blocks) >= _SMALLEST_WORTH_COMPILING
    return large and entries * passes >= _WORK_WORTH_COMPILING and readable(run.balance)


def _progress_bar(settings: Settings) -> "tqdm[Any]":
    auto = settings.progress == "auto"
    return tqdm(
        total=settings.max_iterations if settings.tol == 0 else None,
        desc="solving",
        delay=2 if auto else 0,
        leave=not auto,
        disable=None if auto else not settings.progress,
    )


_COMPLAINTS = {
    NON_FINITE: "The run turned non-finite in samples {}, and they have not converged. Check the "
    "certificate, any steps that you fixed, and your own functions and operators.",
    INFEASIBLE: "The problem is infeasible in samples {}: no point meets all its constraints.",
    UNBOUNDED: "The problem is unbounded in samples {}: its objective falls without end.",
}


def _warn(run: Run[Any], outcome: Outcome, tol: float) -> None:
    if not readable(outcome.status):
        return
    status = outcome.status.tolist()
    samples = {code: [j for j, s in enumerate(status) if s == code] for code in set(status)}
    messages = [f"No sample has converged, since {doubt}." for doubt in doubts(run.problem)]
    if tol and RUNNING in samples and not messages:
        worst = float(outcome.history.residual[-1, samples[RUNNING]].max())
        messages.append(
            f"The run stopped short after {run.iteration} iterations in samples "
            f"{samples[RUNNING]}, with a residual of {worst:.2g} against tol={tol:g}. Raise "
            "max_iterations or tol."
        )
    messages += [
        text.format(samples[code]) for code, text in _COMPLAINTS.items() if code in samples
    ]
    if messages:
        warnings.warn(" ".join(messages), ConvergenceWarning, stacklevel=5)


def report(course: Course, outcome: Outcome) -> Result:
    run, (x, duals, gap, *_) = course.run, outcome.answer
    known = readable(outcome.status)
    return Result(
        course.point([block.detach() for block in x]),
        outcome.status == CONVERGED,
        run.iteration,
        certify(run, course.notes),
        tuple(duals),
        outcome.history.residual[-1],
        gap,
        outcome.history,
        run.layer,
        kernels_of(run),
        tuple(STATUSES[code] for code in outcome.status.tolist()) if known else (),
    )
