"""Saving a solve as it goes, and resuming it."""

import time
from pathlib import Path
from typing import Any

import safetensors

from torchsplit._support.atomic import PathLike, require_writable
from torchsplit._support.trees import load_tree, save_tree
from torchsplit._support.versions import require_version
from torchsplit.solving.course import Course
from torchsplit.solving.fingerprint import agree, fingerprint
from torchsplit.solving.settings import Settings
from torchsplit.solving.stopping import Judge
from torchsplit.solving.timetable import Timetable

FORMAT_VERSION = 1

_KEY = "torchsplit solve"


class Checkpoint:
    """One file, which holds all that the rest of a solve depends on."""

    def __init__(self, path: PathLike, seconds: float, course: Course, settings: Settings) -> None:
        if not seconds >= 0:
            raise ValueError(f"checkpoint_every={seconds} is in seconds, and cannot be negative.")
        self.path, self.seconds, self.course, self.settings = Path(path), seconds, course, settings
        require_writable(self.path)
        self._problem, self._saved = fingerprint(course), time.monotonic()
        self._judge: dict[str, Any] = {}

    def resume(self, judge: Judge, origin: int) -> Timetable | None:
        """Bring the course and the judge to where the file has them, if there is one."""
        if not self.path.exists():
            return None
        course, stored = self.course, self._read()
        if not agree(stored["problem"], self._problem):
            raise ValueError(
                f"{self.path} was saved by a solve of another problem, or with another layer. Pass "
                "another checkpoint, or delete that file to start afresh."
            )
        course.recall(stored["course"], stored["times"]["start"])
        times = Timetable(course, self.settings, origin)
        course.run.recall(stored["run"])
        times.recall(stored["times"], course.run.iteration)
        judge.begin()
        judge.recall(stored["judge"])
        assert course.generator is not None
        course.generator.set_state(stored["generator"].cpu())
        return times

    def _read(self) -> dict[str, Any]:
        try:
            stored = load_tree(self.path, _KEY, self.course.run.balance.device)
            version = stored["version"]
        except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{self.path} is truncated, or is not the checkpoint of a solve ({error}). It has "
                "been left as it is."
            ) from error
        require_version(self.path, version, FORMAT_VERSION)
        return stored

    def note(self, judge: Judge, times: Timetable) -> None:
        """Take note of a point at which the run has advanced, and save it if that is due."""
        self._judge = judge.memory()
        if time.monotonic() - self._saved >= self.seconds:
            self.save(times)

    def save(self, times: Timetable) -> None:
        """Write the point that was last noted. It is from before any check, so a run can go on."""
        course = self.course
        assert course.generator is not None
        tree = {
            "version": FORMAT_VERSION,
            "problem": self._problem,
            "course": course.memory(),
            "run": course.run.memory(),
            "times": times.memory(),
            "judge": self._judge,
            "generator": course.generator.get_state(),
        }
        save_tree(self.path, _KEY, tree)
        self._saved = time.monotonic()
