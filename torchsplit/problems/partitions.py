"""Ways to cut one variable into blocks."""

from dataclasses import dataclass

from torchsplit._support.part import require_count
from torchsplit.functions.base import Function
from torchsplit.problems.problem import Problem


class _Partition:
    def cut(self, objective: Function) -> Problem:
        return Problem.of(objective).partition(self)


@dataclass(frozen=True)
class Chunks(_Partition):
    """`n` primal blocks of nearly equal size, along the last axis of the variable.

    A `Matrix` is cut by columns, so that an inactive block costs nothing. Any other operator is
    applied whole for each active block.
    """

    n: int

    def __post_init__(self) -> None:
        require_count("n", self.n)


@dataclass(frozen=True)
class Tiles(_Partition):
    """Squares of an image or cubes of a volume, `size` pixels wide and numbered row by row.

    They suit `ForwardBackward` and `DualForwardBackward` on local operators. The active tiles are
    processed as one batch, each with a halo wide enough that the result has no seams.
    """

    size: int

    def __post_init__(self) -> None:
        require_count("size", self.size)
