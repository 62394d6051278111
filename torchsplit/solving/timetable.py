"""When a run is checked, is adapted, hands over, or ends."""

import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchsplit.runs.balance import adapts
from torchsplit.solving.course import Course
from torchsplit.solving.settings import DEFAULT_PASSES, Settings

_FIRST_CHECK, _CHECK_GROWTH = 10, 1.3  # in passes over the blocks
_HISTORY_GROWTH = 3.0  # when checks cannot stop the run, and only feed its history
_FIRST_RECORD = 100  # passes of a kernel, of which such a check costs dozens
_FIRST_ADAPTATION, _ADAPTATION_GROWTH, _ADAPTATIONS = 2, 1.4, 24


class Timetable:
    """The next iteration at which each of those is due, for one run.

    Attributes:
        anchor: The primal and the dual point at the last adaptation.
        may_widen: Whether double precision is still to be tried.
    """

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
        self.anchor: list[list[Tensor]] = [run.primal(), run.dual()] if adapts(run) else []
        self.may_widen = True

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

    def memory(self) -> dict[str, Any]:
        return {"start": self.start, "anchor": self.anchor, "may_widen": self.may_widen}

    def recall(self, memory: dict[str, Any], iteration: int) -> None:
        """Skip what was due before an iteration."""
        self.anchor, self.may_widen, self.end = (
            memory["anchor"],
            memory["may_widen"],
            max(self.end, iteration),
        )
        while self.check < iteration:
            self.checked()
        while self.adaptations_left and self.adaptation < iteration:
            self.adapted()
