"""Runs on tiles: the ordinary step, on a batch of windows around the active tiles."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsplit._support.fusion import fusing, is_fusing
from torchsplit._support.tensors import add, shaped, squares, total
from torchsplit.problems.bound import Bound
from torchsplit.problems.statement import Statement
from torchsplit.problems.tiling import Tiling, bind_tiled
from torchsplit.runs.run import Iteration, Run
from torchsplit.runs.variables import Variables
from torchsplit.steps import PerBlock, Steps
from torchsplit.sweeps.base import Active

_PIXELS_AT_ONCE = 2**20  # in a pass over all the tiles that is not an iteration


@dataclass
class Tiles(Variables):
    """For each tile, its part of every block of the layer's one free variable."""

    parts: list[list[Tensor]]


class TiledRun(Run[Any]):
    """A run whose blocks are tiles.

    A window reaches far enough beyond its tile that the step is exact on the tile. Only that part
    is kept, so no running sum is needed and no inactive tile is written.
    """

    z: Tiles

    def __init__(self, layer: Iteration[Any], problem: Bound, tiling: Tiling, seed: int) -> None:
        self.tiling = tiling
        super().__init__(layer, problem, seed)

    @classmethod
    def of(cls, layer: Iteration[Any], statement: Statement, seed: int) -> "TiledRun":
        return cls(layer, *bind_tiled(statement), seed)

    def _blocks(self) -> list[Tensor]:
        return [self.problem.ones] * len(self.tiling)

    @property
    def _is_primal(self) -> bool:
        return self.layer.tiled_variable == "x"

    def restart(self, x: Sequence[Tensor], v: Sequence[Tensor] | None) -> None:
        whole = x if self._is_primal else self.problem.L.range if v is None else v
        tiles = range(len(self.tiling))
        self.z = Tiles([[self.tiling.tile_of(block, t) for block in whole] for t in tiles])

    def _step(self, active: Active) -> None:
        # A compiled update has a fixed batch, which a sweep of varying size would keep changing.
        usual = len(active) == self.layer.sweep.most_active(len(self.blocks))
        groups = [active] if usual or not is_fusing() else [[t] for t in active]
        stepped = [(tiles, self._stepped(tiles)) for tiles in groups]
        for tiles, blocks in stepped:
            for t, parts in zip(tiles, self.tiling.cores(blocks, tiles), strict=True):
                self.z.parts[t] = parts

    def _window_run(self, tiles: Sequence[int]) -> Run[Any]:
        problem = self.tiling.restrict(self.problem, tiles)
        run: Run[Any] = Run(self.layer, problem, self.seed)
        run.iteration = self.iteration

        def gathered(steps: PerBlock) -> PerBlock:
            rows = torch.cat([steps.values[t if len(steps.values) > 1 else 0] for t in tiles])
            return PerBlock(rows[None], run.blocks)

        run.steps = Steps(gathered(self.steps.relaxation), gathered(self.steps.size))
        windows = self.tiling.assemble(self.z.parts, tiles)
        run.restart(*((windows, None) if self._is_primal else (problem.x0, windows)))
        return run

    def _stepped(self, tiles: Sequence[int]) -> list[Tensor]:
        run = self._window_run(tiles)
        run.step(range(len(run.blocks)))
        return self.free_variable(run)

    def _groups(self) -> Iterator[range]:
        count = max(_PIXELS_AT_ONCE // self.tiling.pixels, 1)
        for first in range(0, len(self.tiling), count):
            yield range(first, min(first + count, len(self.tiling)))

    def _primal_tiles(self) -> Iterator[Tensor]:
        if self._is_primal:
            yield from (parts[0] for parts in self.z.parts)
            return
        for tiles in self._groups():
            with fusing(False):
                cores = self.tiling.cores(self._window_run(tiles).primal(), tiles)
            yield from (parts[0] for parts in cores)

    def primal(self) -> list[Tensor]:
        return [self.tiling.join(self._primal_tiles(), self.problem.L.domain[0])]

    def dual(self) -> list[Tensor]:
        return [
            self.tiling.join((parts[k] for parts in self.z.parts), shaped(space))
            for k, space in enumerate(self.problem.L.range)
        ]

    def windows(self) -> Iterator[tuple[Run[Any], Callable[[list[Tensor]], Tensor]]]:
        """Yield runs that together cover all tiles, each with a sum of squares over its tiles."""

        def energy(tiles: range, batches: list[Tensor]) -> Tensor:
            cores = self.tiling.cores(batches, tiles)
            return add([total(squares(part)) for parts in cores for part in parts])

        with fusing(False):
            for tiles in self._groups():
                yield self._window_run(tiles), partial(energy, tiles)

    def free_variable(self, window: Run[Any]) -> list[Tensor]:
        return window.primal() if self._is_primal else window.dual()

    def variables(self) -> dict[str, Any]:
        return {"x": list(self._primal_tiles()), **({} if self._is_primal else {"v": self.dual()})}

    def refresh(self) -> None:
        pass
