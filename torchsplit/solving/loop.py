"""The one iteration loop."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from torchsplit._support.fusion import fusing
from torchsplit._support.modes import may_wait, readable
from torchsplit._support.precision import full_precision
from torchsplit.problems.trust import doubts
from torchsplit.runs.balance import Move, adapt, adapts
from torchsplit.runs.hypotheses import certify
from torchsplit.runs.run import Run
from torchsplit.solving.course import Course
from torchsplit.solving.fast.choice import kernels_of
from torchsplit.solving.result import STATUSES, ConvergenceWarning, Progress, Result
from torchsplit.solving.settings import DEFAULT_PASSES, Settings, Switch
from torchsplit.solving.stopping import (
    CONVERGED,
    INFEASIBLE,
    NON_FINITE,
    RUNNING,
    UNBOUNDED,
    Judge,
    Outcome,
)

_LONGEST_STRETCH = 1000  # of passes, or of iterations in Python, between two looks at the clock
_FIRST_CHECK, _CHECK_GROWTH = 10, 1.3  # in passes over the blocks
_HISTORY_GROWTH = 3.0  # when checks cannot stop the run, and only feed its history
_FIRST_RECORD = 100  # passes of a kernel, of which such a check costs dozens
_FIRST_ADAPTATION, _ADAPTATION_GROWTH, _ADAPTATIONS = 2, 1.4, 24

# A first compilation takes some twenty seconds. `"auto"` compiles once the run has done, or is sure
# to do, about that much eager work, counted in entries and passes so that results are repeatable.
_WORK_WORTH_COMPILING = 8e9
_SMALLEST_WORTH_COMPILING = 2**16


class _Timetable:
    """The iterations at which one run is checked, is adapted, hands over, or ends."""

    def __init__(self, course: Course, settings: Settings, origin: int) -> None:
        run = course.run
        self.start, self.period = run.iteration, run.period()
        given = settings.max_iterations
        self.end = (
            self.start + round(DEFAULT_PASSES * self.period) if given is None else origin + given
        )
        growth = _CHECK_GROWTH if settings.tol else _HISTORY_GROWTH
        dear = run.kernel_name and not settings.tol
        self._checks = self._times(_FIRST_RECORD if dear else _FIRST_CHECK * run.check_cost, growth)
        first = 1 if run.refocuses else _FIRST_ADAPTATION
        self._adaptations = self._times(first, _ADAPTATION_GROWTH)
        self.adaptations_left = _ADAPTATIONS if adapts(run) or run.refocuses else 0
        at_once = course.is_warm and self.start == origin
        self.check = self.start if at_once else next(self._checks)
        self.adaptation = next(self._adaptations)
        self.hand_over = math.inf
        if settings.tol and course.patience() < math.inf:
            wait = min(course.patience() * self.period, (self.end - self.start) / 4)
            self.hand_over = self.start + wait

    def _times(self, first: float, growth: float) -> Iterator[int]:
        """Yield iterations that are `first` passes apart at the start, and then ever further."""
        passes = first
        while True:
            yield self.start + math.ceil(passes * self.period)
            passes = max(passes + first, passes * growth)

    def next_stop(self) -> int:
        return min(self.end, self.check, self.adaptation if self.adaptations_left else self.end)

    def checked(self) -> None:
        self.check = next(self._checks)

    def adapted(self) -> None:
        self.adaptations_left, self.adaptation = self.adaptations_left - 1, next(self._adaptations)


@torch.no_grad()
def iterate(course: Course, settings: Settings, *, polishes: bool) -> Outcome:
    """Run until every sample is decided, and warn if one has not converged."""
    if settings.tol and not may_wait(course.run.balance.device):
        raise ValueError(
            "A stopping check waits for the device, which no_wait and CUDA graphs forbid. Pass "
            "tol=0 and max_iterations, or use Unrolled."
        )
    origin = course.run.iteration
    with _progress_bar(settings) as bar, full_precision(course.run.balance):
        judge = Judge(course, settings.tol, polishes=polishes)
        while not _follow(course, judge, _Timetable(course, settings, origin), settings, bar):
            judge.begin()
    outcome = judge.outcome()
    _warn(course.run, outcome, settings.tol)
    return outcome


def _follow(course: Course, judge: Judge, times: _Timetable, settings: Settings, bar: Any) -> bool:
    """Take one run to the end of the solve, or else to where another has taken over."""
    run, may_widen = course.run, True
    anchor = [run.primal(), run.dual()] if adapts(run) else []
    stretch = _LONGEST_STRETCH * (math.ceil(times.period) if run.kernel_name else 1)
    longest = 1 if settings.callback else stretch
    while True:
        count = min(times.next_stop() - run.iteration, longest)
        passes = ((run.iteration if settings.tol else times.end) - times.start) / times.period
        with fusing(_compiles(run, settings.compile, passes)):
            if count:
                run.advance(count, course.generator)
                bar.update(count)
            if count and settings.callback:
                report_progress(settings, course, run)
            if run.iteration in (times.end, times.check):
                if judge.check(last=run.iteration == times.end):
                    return True
                if run.iteration >= times.hand_over:
                    if course.hand_over():
                        return False
                    times.hand_over = math.inf
                if judge.stalled and may_widen:
                    if course.widen():
                        return False
                    may_widen = False
                times.checked()
                run.refresh()
            if times.adaptations_left and run.iteration == times.adaptation:
                anchor = _adapt(run, anchor)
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
    adapt(run, *[Move(run, *pair) for pair in zip(anchor, now, strict=True)])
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
