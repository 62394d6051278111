"""Dense and sparse matrices."""

from typing import Any

import torch
from torch import Tensor

from torchsplit._support.modes import readable, transformed
from torchsplit._support.part import Slice, TensorLike
from torchsplit._support.tensors import epsilon, root
from torchsplit.linops.base import LinearOperator, Pieces, even_slices
from torchsplit.linops.compressed import CompressedPair
from torchsplit.linops.eigenvalues import top_eigenvalue
from torchsplit.linops.gate import gated

# Above this size the eigenvalues of the Gram matrix cost more than the Lanczos estimate.
_MAX_EXACT_SIZE = 1024


@gated
class Matrix(LinearOperator):
    """Multiplies by a matrix: `(B, n)` becomes `(B, m)`. `split` cuts it by rows.

    Args:
        matrix: `(m, n)`, or `(B, m, n)` for one per sample. An `(m, n)` matrix may be a sparse
            tensor or a SciPy sparse array.
    """

    def __new__(cls, matrix: Any = None, *args: Any, **kwargs: Any) -> "Matrix":
        sparse = matrix.layout != torch.strided if isinstance(matrix, Tensor) else False
        if cls is Matrix and (sparse or hasattr(matrix, "tocoo")):
            return object.__new__(_SparseMatrix)
        return object.__new__(cls)

    def __init__(self, matrix: TensorLike) -> None:
        super().__init__()
        self.hold("matrix", matrix)
        shape = tuple(self.held("matrix").shape)
        if len(shape) not in (2, 3):
            raise ValueError(f"A matrix must have shape (m, n) or (B, m, n), not {shape}.")
        self.shared = len(shape) == 2

    def forward(self, x: Tensor) -> Tensor:
        return self._multiply(x, self.held("matrix", x).mT)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._multiply(y, self.held("matrix", y).conj())

    def _multiply(self, x: Tensor, matrix: Tensor) -> Tensor:
        if x.shape[-1] != matrix.shape[-2] or not (self.shared or len(matrix) in (1, len(x))):
            raise _mismatch(self.held("matrix").shape, x)
        if x.dtype != matrix.dtype:
            x, matrix = x + 0j, matrix + 0j
        return x @ matrix if self.shared else (x[:, None] @ matrix)[:, 0]

    def check(self, x: Tensor) -> None:
        """Skip the pass over the matrix: any NaN in it shows in its first product."""

    def norm_bound(self, x: Tensor) -> Tensor | None:
        matrix = self.held("matrix", x)
        m, n = matrix.shape[-2:]
        if min(m, n) > _MAX_EXACT_SIZE:
            return None
        gram = matrix @ matrix.mH if m < n else matrix.mH @ matrix
        largest = top_eigenvalue(gram).reshape(-1)
        return root(largest * (1 + 16 * epsilon(x)))

    def dense(self, x: Tensor) -> Tensor | None:
        matrix = self.held("matrix", x)
        return matrix.reshape(-1, *matrix.shape[-2:]) if x.ndim == 2 else super().dense(x)

    def pieces(self, n: int) -> Pieces:
        matrix = self.held("matrix")
        m = matrix.shape[-2]
        slices = even_slices(m, n, "rows")
        return [(self.replaced(matrix=matrix[..., s, :]), Slice(-1, s, m, 2)) for s in slices]

    def columns(self, part: slice, x: Tensor) -> LinearOperator:
        matrix = self.held("matrix")
        if matrix.shape[-1] != x.shape[-1]:
            raise _mismatch(matrix.shape, x)
        # Stored column by column, a block is one run of memory that both products stream. It is
        # gathered first, since transposing across the whole matrix misses the cache at every entry.
        return self.replaced(matrix=matrix[..., part].contiguous().mT.contiguous().mT)

    def extra_repr(self) -> str:
        return f"shape={tuple(self.held('matrix').shape)}"


def _mismatch(shape: tuple[int, ...], x: Tensor) -> ValueError:
    return ValueError(
        f"A matrix of shape {tuple(shape)} does not match an input of shape {tuple(x.shape)}. "
        "An (m, n) matrix maps (B, n) to (B, m)."
    )


@gated
class _SparseMatrix(Matrix):
    """Holds coordinates and values, and multiplies in CSR form once it is bound."""

    def __init__(self, matrix: Any) -> None:
        LinearOperator.__init__(self)
        if not isinstance(matrix, Tensor):
            coo = matrix.tocoo()
            index = torch.stack([torch.from_numpy(coo.row), torch.from_numpy(coo.col)])
            matrix = torch.sparse_coo_tensor(
                index, coo.data, coo.shape, device="cpu", check_invariants=True
            )
        if matrix.ndim != 2:
            raise ValueError(f"A sparse matrix must have shape (m, n), not {tuple(matrix.shape)}.")
        matrix = matrix.to_sparse_coo().coalesce()
        self.hold("index", matrix.indices())
        self.hold("values", matrix.values())
        self.shape, self.shared, self.fusable = tuple(matrix.shape), True, False
        self._pair: CompressedPair | None = None

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim != 2 or x.shape[1] != self.shape[1]:
            raise _mismatch(self.shape, x)
        return self._pair.forward(x) if self._pair else self._scatter(x, self.held("values", x), 0)

    def adjoint(self, y: Tensor) -> Tensor:
        if self._pair:
            return self._pair.adjoint(y)
        return self._scatter(y, self.held("values", y).conj(), 1)

    def _scatter(self, x: Tensor, values: Tensor, axis: int) -> Tensor:
        index = self.held("index").to(x.device)
        products = values * x[:, index[1 - axis]]
        return products.new_zeros(len(x), self.shape[axis]).index_add(1, index[axis], products)

    def bind(self, x: Tensor) -> LinearOperator:
        values = self.held("values", x)
        if values.requires_grad or transformed() or not readable(x):
            return self
        import scipy.sparse

        index = tuple(self.held("index").numpy(force=True))
        bound = self.replaced()
        matrix = scipy.sparse.coo_array((values.numpy(force=True), index), self.shape)
        bound._pair = CompressedPair(matrix, x.device)
        return bound

    def norm_bound(self, x: Tensor) -> None:
        return None

    def dense(self, x: Tensor) -> Tensor | None:
        return LinearOperator.dense(self, x)

    def pieces(self, n: int) -> Pieces:
        m = self.shape[0]
        return [(self._block(0, s), Slice(-1, s, m, 2)) for s in even_slices(m, n, "rows")]

    def columns(self, part: slice, x: Tensor) -> LinearOperator:
        if x.shape[-1] != self.shape[1]:
            raise _mismatch(self.shape, x)
        return self._block(1, part)

    def _block(self, axis: int, part: slice) -> LinearOperator:
        index = self.held("index")
        kept = (index[axis] >= part.start) & (index[axis] < part.stop)
        index = index[:, kept]
        index[axis] -= part.start
        block = self.replaced(index=index, values=self.held("values")[kept])
        length = part.stop - part.start
        block.shape = (length, self.shape[1]) if axis == 0 else (self.shape[0], length)
        return block

    def extra_repr(self) -> str:
        return f"shape={self.shape}, nonzeros={len(self.held('values'))}"
