"""The course of a solve: the run that is under way, and those that may take over from it."""

import contextlib
import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsplit._support.devices import has_double
from torchsplit._support.modes import readable
from torchsplit._support.precision import full_precision
from torchsplit._support.tensors import cast, real_dtype
from torchsplit.functions.sets import Box
from torchsplit.problems.bound import Bound, require_like
from torchsplit.problems.duals import as_arranged, as_written, gap_of
from torchsplit.problems.partitions import Tiles
from torchsplit.problems.problem import Point, as_blocks
from torchsplit.problems.statement import Statement
from torchsplit.runs.run import Run
from torchsplit.solving.methods import Method
from torchsplit.solving.units import Units

#: Data of other sizes have squares and products that float32 cannot be trusted with.
_SAFE_SIZES = 1e-5, 1e7
_MOST_LOOKED_AT = 2**16  # entries of one tensor


class Answer(NamedTuple):
    """A point in the user's units and precision: its blocks as given, and a dual for each term."""

    x: list[Tensor]
    duals: list[Tensor]
    gap: Tensor | None = None


class Course:
    """Runs methods one after another, each from where the last has got to.

    Attributes:
        run: The one that is under way. It may be in other units, or in double precision.
        notes: What was chosen and changed, for the certificate.
        is_warm: Whether it may start at a solution, and is worth checking at once.
    """

    is_warm = False

    def __init__(
        self,
        methods: Sequence[Method],
        generator: torch.Generator | None,
        warm: tuple[Point, Sequence[Tensor]] | None = None,
    ) -> None:
        self.given, self.generator = methods[0].statement.written(), generator
        self.notes: list[str] = []
        self.units: Units | None = None
        start = warm and Answer(as_blocks(warm[0], len(self.given.x0)), list(warm[1]))
        if start:
            require_like("The point", start.x, self.given.x0)
        self.methods = list(methods)
        wants_double = methods[0].factored or _is_extreme(self.given)
        if not (wants_double and self._try_in_double(start, 0)):
            if methods[0].factored:
                del self.methods[0]
            self._open(self.methods[0], start, 0)

    @classmethod
    def going_on(
        cls, run: Run[Any], generator: torch.Generator | None, later: Sequence[Method] = ()
    ) -> "Course":
        """Take over a run as it is. The `later` methods are those for starting it anew."""
        course = cls.__new__(cls)
        course.given, course.generator = run.problem.statement.written(), generator
        course.run, course.units, course.notes, course.methods = run, None, [], list(later)
        return course

    def _open(self, method: Method, start: Answer | None, iteration: int) -> None:
        def warm(units: Units | None, problem: Bound) -> tuple[list[Tensor], list[Tensor]]:
            assert start is not None
            x, duals = ([cast(t, problem.x0[0]) for t in group] for group in start[:2])
            if units is not None:
                if len(duals) != len(units.dual):
                    raise ValueError("The dual point needs one tensor for each term.")
                x = [t / unit for t, unit in zip(x, units.primal, strict=True)]
                duals = [t / unit for t, unit in zip(duals, units.dual, strict=True)]
            # On tiles the duals stay as the layer has them, since others would fill whole images.
            tiled = isinstance(problem.statement.partition, Tiles)
            return problem.warm_start(x, duals) if tiled else as_arranged(problem, x, duals)

        run, units = method.open(self.generator, None if start is None else warm)
        run.iteration, self.run, self.units = iteration, run, units
        remarks = [method.note, units and "Its rows and columns are equilibrated.", run.remark]
        self.notes += [remark for remark in remarks if remark and remark not in self.notes]

    def _try_in_double(self, start: Answer | None, iteration: int) -> bool:
        method, x = self.methods[0], self.given.x0[0]
        if real_dtype(x) == torch.float64:
            self._open(method, start, iteration)
            return True
        if not has_double(x.device):
            return False
        kept = vars(self) | {"notes": list(self.notes)}
        # A user's own network or callable may take nothing but float32.
        with contextlib.suppress(RuntimeError, TypeError):
            self._open(method.doubled(), start, iteration)
            trial = self.run.fork()
            with full_precision(x):
                trial.advance(1, torch.Generator())
            self.methods[0] = method.doubled()
            self.notes.append("It runs in float64, which these data need.")
            return True
        vars(self).update(kept)
        return False

    def answer(self, x: list[Tensor], v: list[Tensor], *, with_gap: bool = True) -> Answer:
        """Return a point of the run as the user is to see it."""
        problem, gap = self.run.problem, None
        if not isinstance(problem.statement.partition, Tiles):
            v = as_written(problem, x, v)
            gap = gap_of(problem, x, v) if with_gap else None
        if self.units is not None:
            v = [t * unit for t, unit in zip(v, self.units.dual, strict=True)]
        like = self.given.x0[0]
        return Answer(self.blocks(x), [cast(t, like) for t in v], gap)

    def blocks(self, x: list[Tensor]) -> list[Tensor]:
        """Do the same for a primal point alone."""
        x = as_blocks(self.run.problem.point_of(x), None)
        if self.units is not None:
            x = [t * unit for t, unit in zip(x, self.units.primal, strict=True)]
        return [cast(t, like) for t, like in zip(x, self.given.x0, strict=True)]

    def frozen(self) -> "Course":
        """Return a copy that keeps the present run and units."""
        return copy.copy(self)

    def point(self, blocks: list[Tensor]) -> Any:
        return blocks[0] if isinstance(self.given.start, Tensor) else tuple(blocks)

    def patience(self) -> float:
        """Return the passes after which the next method is to take over."""
        return self.methods[0].patience if len(self.methods) > 1 else torch.inf

    def hand_over(self) -> bool:
        """Go on with the next method, and say whether that worked."""
        start, current = self._here(), self.methods.pop(0)
        if not self._try_in_double(start, self.run.iteration):
            self.methods[0] = current
            return False
        return True

    def widen(self) -> bool:
        """Go on with the same method in double precision, and say whether that worked."""
        narrow = self.methods and real_dtype(self.run.problem.x0[0]) == torch.float32
        return bool(narrow) and self._try_in_double(self._here(), self.run.iteration)

    def memory(self) -> dict[str, Any]:
        wide = real_dtype(self.run.problem.x0[0]) == torch.float64
        return {
            "methods": len(self.methods),
            "wide": wide,
            "notes": self.notes,
            "is_warm": self.is_warm,
        }

    def recall(self, memory: dict[str, Any], iteration: int) -> None:
        """Open the run that another course of the same methods opened at that iteration."""
        if any(memory[name] != self.memory()[name] for name in ("methods", "wide")):
            del self.methods[: -memory["methods"]]
            if not (memory["wide"] and self._try_in_double(None, iteration)):
                raise ValueError("The solve was saved in float64, which cannot be had here.")
        self.run.iteration, self.notes, self.is_warm = iteration, memory["notes"], memory["is_warm"]

    def _here(self) -> Answer:
        x, duals, _ = self.answer(self.run.primal(), self.run.dual(), with_gap=False)
        return Answer([t.nan_to_num(0, 0, 0) for t in x], [t.nan_to_num(0, 0, 0) for t in duals])


def _is_extreme(statement: Statement) -> bool:
    """Say whether a sample of float32 data, or a weight, is very large or very small."""
    x = statement.x0[0]
    if real_dtype(x) == torch.float64 or not readable(x):
        return False
    parts = [part for part in statement.source.modules() if not isinstance(part, Box)]
    held = [
        t
        for part in parts
        if hasattr(part, "hold")
        for t in (*part.parameters(False), *part.buffers(recurse=False))
    ]
    sizes = []
    for t in (*statement.x0, *held):
        if (t.is_floating_point() or t.is_complex()) and t.numel() and readable(t):
            rows = t.detach() if t.ndim and len(t) == len(x) else t.detach()[None]
            while rows.numel() > _MOST_LOOKED_AT and max(rows.shape[1:], default=0) > 1:
                rows = rows.movedim(max(range(1, rows.ndim), key=rows.size), -1)[..., ::7]
            flat = (rows.abs() if t.is_complex() else rows).reshape(len(rows), -1)
            sizes += flat.amax(1).maximum(-flat.amin(1)).tolist()
    return any(0 < size < _SAFE_SIZES[0] or _SAFE_SIZES[1] < size < torch.inf for size in sizes)
