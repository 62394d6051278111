"""A layer, and the way in which `solve` runs it."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchsplit._support.modes import own_class
from torchsplit.layers.forward_backward import ForwardBackward
from torchsplit.layers.generalized_forward_backward import GeneralizedForwardBackward
from torchsplit.problems.bound import Bound
from torchsplit.problems.partitions import Chunks
from torchsplit.problems.statement import Statement
from torchsplit.runs.opening import open_run
from torchsplit.runs.run import Iteration, Run
from torchsplit.runs.sequences import sequences_of
from torchsplit.solving.acceleration import accelerated
from torchsplit.solving.factored import FactoredRun
from torchsplit.solving.fast.choice import with_kernels
from torchsplit.solving.fast.coordinate_run import fits_coordinates, open_coordinates
from torchsplit.solving.units import Units, equilibrated
from torchsplit.sweeps.favouring import Favouring

Warm = Callable[[Units | None, Bound], tuple[list[Tensor], list[Tensor]]]


@dataclass(frozen=True)
class Method:
    """A layer with its problem.

    Attributes:
        note: Why it was chosen, for the certificate.
        scaled: Whether the problem may be restated in other units.
        accelerated: Whether the iteration may get momentum or an anchor.
        factored: Whether it is Douglas-Rachford with a step for every entry, which needs float64.
        patience: The passes over the blocks after which a next method should take over.
    """

    layer: Iteration[Any]
    statement: Statement
    note: str = ""
    scaled: bool = False
    accelerated: bool = False
    factored: bool = False
    patience: float = math.inf

    def doubled(self) -> Self:
        return replace(self, statement=self.statement.in_double())

    def open(
        self, generator: torch.Generator | None, warm: Warm | None
    ) -> tuple[Run[Any], Units | None]:
        by_gradient = isinstance(self.layer, (ForwardBackward, GeneralizedForwardBackward))
        if self.scaled and (found := equilibrated(self.statement, rows_of_smooth=not by_gradient)):
            # A layer may need its weights even, and a fault is better told in the user's units.
            with contextlib.suppress(ValueError):
                return self._open(*found, generator, warm), found[1]
        return self._open(self.statement, None, generator, warm), None

    def _open(
        self,
        statement: Statement,
        units: Units | None,
        generator: torch.Generator | None,
        warm: Warm | None,
    ) -> Run[Any]:
        layer, partition = self.layer, statement.partition
        start = None if warm is None else partial(warm, units)
        if self.factored:
            whole = replace(statement, partition=None)
            return open_run(layer, whole, generator, start, FactoredRun)
        blocks = partition.n if isinstance(partition, Chunks) else None
        if self._takes_one_at_a_time(blocks) and fits_coordinates(statement, blocks):
            return open_coordinates(layer, statement, blocks, generator, start)
        return open_run(layer, statement, generator, start, self._specialise)

    def _takes_one_at_a_time(self, chunks: int | None) -> bool:
        """Say whether this is exact forward-backward on single chunks, or single coordinates."""
        layer = self.layer
        if own_class(layer) is not ForwardBackward or layer.errors or sequences_of(layer, 2):
            return False
        if chunks is None:
            return isinstance(layer.sweep, Favouring)
        return chunks > 1 and layer.sweep.most_active(chunks) == 1

    def _specialise(self, run: Run[Any]) -> Run[Any]:
        run = with_kernels(run)
        return accelerated(run) if self.accelerated else run
