"""A real matrix laid out column after column, for the CPU kernels."""

import numpy as np
from torch import Tensor

from torchsplit._support.arrays import array
from torchsplit._support.tensors import cast
from torchsplit.kernels import columns
from torchsplit.kernels.team import team
from torchsplit.linops.base import LinearOperator
from torchsplit.linops.matrix import Matrix, SparseMatrix


class ByColumns(LinearOperator):
    """The matrix, or a power of its entries' absolute values. It records no gradient.

    A product skips the columns that meet a zero. Its norm bound is the cheap one of Frobenius.

    Attributes:
        energies: The squared norm of each column.
    """

    shared = True

    def __init__(self, A: Matrix, x: Tensor) -> None:
        super().__init__()
        self.rows, self.power, self.fusable = A.range_of(x).shape[1], 0, False
        self.stored = (
            _of_sparse(A, x) if isinstance(A, SparseMatrix) else _of_dense(A.held("matrix", x))
        )
        self.energies = self.entrywise(2, x).adjoint(x.new_ones(1, self.rows))[0]

    def forward(self, x: Tensor) -> Tensor:
        u = x.new_zeros(len(x), self.rows)
        columns.times(self.stored, self.power, array(x), u.numpy())
        return u

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_empty(len(y), len(self.stored.starts) - 1)
        columns.transposed(
            team(len(self.stored.values)), self.stored, self.power, array(y), x.numpy()
        )
        return x

    def check(self, x: Tensor) -> None:
        if not self.energies.isfinite().all():
            raise ValueError("The Matrix contains NaN or infinity. Replace those values.")

    def norm_bound(self, x: Tensor) -> Tensor:
        return cast(self.energies.double().sum().sqrt(), x).reshape(1)

    def entrywise(self, power: int, x: Tensor) -> "ByColumns":
        other = self.replaced()
        other.power = power
        return other


def _of_sparse(A: SparseMatrix, like: Tensor) -> columns.Columns:
    csc = A.to_scipy(like).tocsc()
    return columns.Columns(
        csc.data, csc.indices.astype(np.int32, copy=False), csc.indptr.astype(np.int64)
    )


def _of_dense(matrix: Tensor) -> columns.Columns:
    m, n = matrix.shape
    if matrix.mT.is_contiguous():
        values = array(matrix.mT)
    else:
        values = np.empty((n, m), array(matrix[:0]).dtype)  # NumPy asks for huge pages.
        columns.transpose(team(m * n), array(matrix), values)
    return columns.Columns(values.reshape(-1), np.empty(0, np.int32), m * np.arange(n + 1))
