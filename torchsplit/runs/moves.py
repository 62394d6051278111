"""Moves of the iterates after a change of step, put off until each block is next active.

The fixed points of the Douglas-Rachford family depend on the step. When it changes, every block
`y` must become `keep · y + gain · q`, where `q` is its part of the current solution estimate. For a
term, `q = L_k t` would cost an inactive block its operator. But the moves are linear in `t`, so a
block that wakes up makes all those that it missed with one application.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from torchsplit._support.fusion import fused
from torchsplit._support.tensors import align
from torchsplit.linops.coupling import Coupling
from torchsplit.steps import PerBlock

Blocks = Sequence[Tensor] | dict[int, Tensor]


class _Move(NamedTuple):
    point: list[Tensor]
    keep: PerBlock
    gain: PerBlock


@fused
def _combine(keep: Tensor, y: Tensor, gain: Tensor, q: Tensor) -> Tensor:
    return keep * y + gain * q


class Moves:
    """The recent moves, and how many of all the moves each block has made."""

    def __init__(self, n_blocks: int) -> None:
        self._recent: list[_Move] = []
        self._count, self._made = 0, [0] * n_blocks

    def copy(self) -> "Moves":
        other = Moves(0)
        other._recent, other._count, other._made = self._recent, self._count, self._made.copy()
        return other

    def record(self, point: Sequence[Tensor], keep: PerBlock, gain: PerBlock) -> None:
        owed = self._count - min(self._made)
        self._recent = [*self._recent[len(self._recent) - owed :], _Move(list(point), keep, gain)]
        self._count += 1

    def record_ratio(self, point: Sequence[Tensor], old: PerBlock, new: PerBlock) -> None:
        """Record `y = q + (γ_new / γ_old) (y − q)`."""
        ratio = new.values / old.values
        self.record(point, PerBlock(ratio, new.spaces), PerBlock(1 - ratio, new.spaces))

    def of_primal(self, block: int, y: Tensor, i: int) -> Tensor:
        """Bring up to date a block whose `q` is block `i` of the point."""
        return self._make(block, y, [i], lambda point: point[i], None)

    def of_term(
        self,
        block: int,
        y: Tensor,
        L: Coupling,
        k: int,
        known: tuple[Sequence[Tensor], Tensor] | None = None,
    ) -> Tensor:
        """Bring up to date a block whose `q` is `L_k` of the point. A pair `t, L_k t` may help."""
        return self._make(block, y, list(L.rows[k]), lambda point: L.row(k, point), known)

    def _make(
        self,
        block: int,
        y: Tensor,
        inputs: list[int],
        read: Callable[[Blocks], Tensor],
        known: tuple[Sequence[Tensor], Tensor] | None,
    ) -> Tensor:
        owed, self._made[block] = self._count - self._made[block], self._count
        if not owed:
            return y
        first, *later = self._recent[-owed:]
        keep, gain = first.keep[block], first.gain[block]
        if not later:
            current = known is not None and all(known[0][i] is first.point[i] for i in inputs)
            return _combine(keep, y, gain, known[1] if known and current else read(first.point))

        def times(factor: Tensor, x: Tensor) -> Tensor:
            return align(factor.reshape(-1), x) * x

        merged = {i: times(gain, first.point[i]) for i in inputs}
        for move in later:
            keep = keep * move.keep[block]
            for i in inputs:
                merged[i] = times(move.keep[block], merged[i]) + times(
                    move.gain[block], move.point[i]
                )
        return keep * y + read(merged)
