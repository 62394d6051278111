"""Random block-coordinate forward-backward steps on `f(x) + loss(A x)`."""

import math
from typing import NamedTuple

import numpy as np

from torchsplit.kernels.jit import Array, helper, kernel
from torchsplit.kernels.lanes import LANES, load, store, total, zeros
from torchsplit.kernels.proxes import Primal
from torchsplit.kernels.team import Team, share, threaded

_TILE = 16


class Columns(NamedTuple):
    """A matrix, column after column. Without `rows` it is dense."""

    values: Array
    rows: Array
    starts: Array


class Loss(NamedTuple):
    """`Σ weight/2 (u − data)²`, or `Σ weight log(1 + exp(−data u))`. Both are `(B or 1, m)`."""

    data: Array
    weight: Array
    logistic: bool


@helper
def _dot(A: Columns, j: int, slope: Array) -> float:
    column = A.values[A.starts[j] : A.starts[j + 1]]
    if len(A.rows):
        rows, product = A.rows[A.starts[j] :], slope.dtype.type(0)
        for n in range(len(column)):
            product += column[n] * slope[np.uintp(rows[n])]
        return product
    even = odd = zeros(slope)
    for i in range(0, len(column), 2 * LANES):
        even += load(column, i) * load(slope, i)
        odd += load(column, i + LANES) * load(slope, i + LANES)
    return total(even + odd)


@helper
def _push(A: Columns, j: int, change: float, loss: Loss, u: Array, slope: Array) -> None:
    """Bring `u = A x` and the slope of the loss up to date. A squared loss needs only the slope."""
    column, sparse = A.values[A.starts[j] : A.starts[j + 1]], len(A.rows) > 0
    if not (sparse or loss.logistic):
        for i in range(0, len(column), LANES):
            store(slope, i, load(slope, i) + change * load(loss.weight, i) * load(column, i))
        return
    for n in range(len(column)):
        i = np.uintp(A.rows[A.starts[j] + n] if sparse else n)
        if loss.logistic:
            u[i] += change * column[n]
            slope[i] = _logistic_slope(loss, i, u[i])
        else:
            slope[i] += change * loss.weight[i] * column[n]


@helper
def _logistic_slope(loss: Loss, i: int, u: float) -> float:
    return -loss.weight[i] * loss.data[i] / (1 + math.exp(loss.data[i] * u))


@helper
def _at(field: Array, b: int, j: int) -> float:
    return field[min(b, len(field) - 1), min(j, field.shape[1] - 1)]


@helper
def _prox(f: Primal, b: int, j: int, point: float, gamma: float) -> float:
    centre, threshold = _at(f.centre, b, j), gamma * _at(f.l1, b, j)
    offset = point - centre
    offset -= min(max(offset, -threshold), threshold)
    free = centre + offset / (1 + gamma * _at(f.weight, b, j))
    return min(max(free, _at(f.lower, b, j)), _at(f.upper, b, j))


@threaded
def _descend(
    part: int,
    parts: int,
    A: Columns,
    losses: Loss,
    f: Primal,
    edges: Array,
    gamma: Array,
    lam: Array,
    draws: Array,
    x: Array,
    scratch: Array,
) -> None:
    m = losses.data.shape[1]
    u, slope, targets = scratch[part, :m], scratch[part, m : 2 * m], scratch[part, 2 * m :]
    for b in share(len(x), part, parts):
        data, weight = losses.data, losses.weight
        loss = Loss(data[min(b, len(data) - 1)], weight[min(b, len(weight) - 1)], losses.logistic)
        for i in range(m):
            u[i] = 0
            slope[i] = (
                _logistic_slope(loss, i, 0.0) if loss.logistic else -loss.weight[i] * loss.data[i]
            )
        for j in range(x.shape[1]):
            if x[b, j]:
                _push(A, j, x[b, j], loss, u, slope)
        for block in draws:
            first, end, step = edges[block], edges[block + 1], gamma[block, b]
            for j in range(first, end):
                best = _prox(f, b, j, x[b, j] - step * _dot(A, j, slope), step)
                targets[j - first] = best + (lam[b] - 1) * (best - x[b, j])
            for j in range(first, end):
                change, x[b, j] = targets[j - first] - x[b, j], targets[j - first]
                if change:
                    _push(A, j, change, loss, u, slope)


@kernel
def descend(
    team: Team,
    A: Columns,
    loss: Loss,
    f: Primal,
    edges: Array,
    gamma: Array,
    lam: Array,
    draws: Array,
    x: Array,
    scratch: Array,
) -> None:
    """Update `x`, `(B, n)`, in place. Block `i` runs from `edges[i]` to `edges[i + 1]`.

    The fields of `f` are `(B or 1, n or 1)`, and the steps `(blocks, B)`. Each thread's scratch
    space holds twice the rows and a block. The running sums start afresh, so they cannot drift far.
    """
    _descend(team, (A, loss, f, edges, gamma, lam, draws, x, scratch))


@threaded
def _by_columns(part: int, parts: int, matrix: Array, columns: Array, energies: Array) -> None:
    m, n = matrix.shape
    for band in share(-(-n // (4 * _TILE)), part, parts):
        first, end = band * 4 * _TILE, min((band + 1) * 4 * _TILE, n)
        for top in range(0, m, _TILE):
            for j in range(first, end):
                for i in range(top, min(top + _TILE, m)):
                    columns[np.uintp(j), np.uintp(i)] = matrix[np.uintp(i), np.uintp(j)]
        for j in range(first, end):
            energy = zeros(matrix)
            for i in range(0, m, LANES):
                energy += load(columns[j], i) * load(columns[j], i)
            energies[j] = total(energy)


@kernel
def by_columns(team: Team, matrix: Array, columns: Array, energies: Array) -> None:
    """Transpose a matrix, and find the squared norm of each column while it is in the cache."""
    _by_columns(team, (matrix, columns, energies))
