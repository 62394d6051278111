"""A term with a local operator, and the halves of an iteration that the kernels take on it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchsplit._support.tensors import tiny
from torchsplit.kernels import banks, pictures, primal_dual, proxes
from torchsplit.linops import FilterBank, Gradient
from torchsplit.linops.lines import Lines
from torchsplit.solving.fast.forms import DualForm, PrimalForm

_GROUPS = {(): proxes.ENTRIES, (1,): proxes.COMPONENTS, (1, 2): proxes.PIXELS}


class Prepared(NamedTuple):
    """A function of the primal family, as tensors and as the kernels take it."""

    form: PrimalForm
    arrays: proxes.Primal


class LocalTerm:
    """`g(L x)`. Its methods record no gradient, and leave out the rotation of a bank's channels."""

    def __init__(
        self, operator: Gradient | FilterBank, lines: Lines, g: DualForm, x: Tensor
    ) -> None:
        self.operator, self.lines, self.g = operator, lines, g
        self.filters = operator.held("filters", x) if isinstance(operator, FilterBank) else None
        self.rotates = (
            isinstance(operator, FilterBank) and type(operator).rotated is not FilterBank.rotated
        )
        groups = _GROUPS[g.axes[:1] if lines.channels == 1 else g.axes]
        radius, smoothing = (lines.broadcast(value, field=True) for value in g[:2])
        self.dual = proxes.Dual(radius, smoothing, groups, tiny(x))
        self.zero = self.prepared(PrimalForm(x.new_zeros(()), x.new_zeros(())))
        alike = groups != proxes.PIXELS and radius.shape[1] == smoothing.shape[1] == 1
        self.of_pictures = alike and lines.stencil.gains.tolist() == [1, 1]
        self.of_banks = self.filters is not None and groups == proxes.ENTRIES

    def prepared(self, f: PrimalForm) -> Prepared:
        return Prepared(f, proxes.Primal(*[self.lines.broadcast(v, field=False) for v in f]))

    def rotated(self, x: Tensor, *, inverse: bool = False) -> Tensor:
        operator = self.operator
        return operator.rotated(x, inverse=inverse) if isinstance(operator, FilterBank) else x

    def table(self, batch: int, steps: Sequence[Tensor | float]) -> np.ndarray:
        """Lay out `(τ, θ, λ, σ, μ)` for the kernels. An infinite `τ` is the dual method."""
        table = np.empty((5, batch), self.lines.absent.dtype)
        for row, step in zip(table, steps, strict=True):
            row[:] = step.numpy(force=True).reshape(-1) if isinstance(step, Tensor) else step
        table[primal_dual.RHO] **= -1
        return table

    def descend(
        self, f: Prepared, table: np.ndarray, x: Tensor, v: Tensor | None, extra: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the new `x`, and the point at which the dual is to look."""
        x_out, ahead = self.lines.new_image(len(x)), self.lines.new_image(len(x))
        self._run(f, table, (x, v, extra), (x_out, None, ahead), 1)
        return x_out, ahead

    def ascend(self, table: np.ndarray, v: Tensor, ahead: Tensor) -> Tensor:
        v_out = self.lines.new_field(len(v))
        self._run(self.zero, table, (ahead, v, None), (None, v_out, ahead), 1)
        return v_out

    def iterate(
        self, f: Prepared, table: np.ndarray, x: Tensor, v: Tensor, count: int
    ) -> tuple[Tensor, Tensor]:
        """Take whole iterations on `f(x) + g(L x)`."""
        lines = self.lines
        outputs = lines.new_image(len(x)), lines.new_field(len(x)), lines.new_image(len(x))
        self._run(f, table, (x, v, None), outputs, count)
        return outputs[:2]

    def _run(
        self,
        f: Prepared,
        table: np.ndarray,
        inputs: Sequence[Tensor | None],
        outputs: Sequence[Tensor | None],
        count: int,
    ) -> None:
        threads, scratch = self.lines.workers(table.shape[1])
        loop, given, wanted = (
            banks.iterate if self.of_banks else primal_dual.iterate,
            *[tuple(map(self.lines.view, group)) for group in (inputs, outputs)],
        )
        if self.of_pictures and inputs[1] is not None:
            whole = outputs[0] is not None and outputs[1] is not None
            loop, scratch = (
                pictures.iterate,
                scratch if whole else np.empty((len(scratch), 2, 0), scratch.dtype),
            )
        loop(threads, self.lines.stencil, f.arrays, self.dual, table, given, wanted, scratch, count)
