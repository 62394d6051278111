"""Units for the rows and columns of a block matrix, in which all of them are of one size."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsplit._support.tensors import align, real_dtype, total
from torchsplit.linops.coupling import Coupling, Row

_PASSES = 12
#: For each block or term, the axes along which its unit must not vary, or `None` for all of them.
Ties = Sequence[tuple[int, ...] | None]


class Balance(NamedTuple):
    """Positive `D_i` and `E_k`, such that `E_k L_ki D_i` has rows and columns of like norms."""

    columns: list[Tensor]
    rows: list[Tensor]

    def spread(self) -> float:
        """Return the largest ratio of two units within one block or term of one sample."""
        flat = [unit.flatten(1) for unit in (*self.columns, *self.rows)]
        return max(float((unit.amax(1) / unit.amin(1)).max()) for unit in flat)


def entrywise(L: Coupling, power: int) -> Coupling | None:
    """Return the operator whose entries are `|L_ki| ** power`, if all of them are at hand."""
    rows: list[Row] = []
    for row in L.rows:
        found = {i: A.entrywise(power, L.domain[i]) for i, A in row.items()}
        rows.append({i: A for i, A in found.items() if A is not None})
        if len(rows[-1]) < len(row):
            return None
    return Coupling(rows, [x.real for x in L.domain], [u.real for u in L.range])


def equilibrate(squares: Coupling, tied_columns: Ties, tied_rows: Ties) -> Balance:
    """Take some passes of Ruiz's method in the Euclidean norm, given the squared entries."""
    columns, rows = ([_ones(x) for x in spaces] for spaces in (squares.domain, squares.range))
    for _ in range(_PASSES if rows else 0):
        # All of these are squares of the units.
        across, down = squares.forward(columns), squares.adjoint(rows)
        rows = [_evened(*args) for args in zip(rows, across, tied_rows, strict=True)]
        columns = [_evened(*args) for args in zip(columns, down, tied_columns, strict=True)]
    count = sum(unit[0].numel() for unit in columns)
    level = (sum(total(unit.log()) for unit in columns) / count).exp()
    return Balance(
        [(unit / align(level, unit)).sqrt() for unit in columns],
        [(unit * align(level, unit)).sqrt() for unit in rows],
    )


def _ones(x: Tensor) -> Tensor:
    return torch.ones(x.shape, dtype=real_dtype(x), device=x.device)


def _evened(unit: Tensor, sums: Tensor, axes: tuple[int, ...] | None) -> Tensor:
    energy = pooled(unit * sums, axes)
    return unit * torch.where(energy > 0, energy, 1).rsqrt()


def pooled(x: Tensor, axes: tuple[int, ...] | None) -> Tensor:
    """Average along some axes, or within each sample, and keep the axes."""
    axes = tuple(range(1, x.ndim)) if axes is None else axes
    return x.mean(axes, keepdim=True) if axes else x
