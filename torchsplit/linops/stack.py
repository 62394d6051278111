"""Several operators side by side."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsplit._support.tensors import add, root
from torchsplit.linops.base import LinearOperator
from torchsplit.linops.gate import gated
from torchsplit.linops.spectrum import Spectrum, shared_basis


@gated
class Stack(LinearOperator):
    """Applies operators whose outputs have one shape, and stacks those on a new axis 1."""

    def __init__(self, operators: Sequence[LinearOperator]) -> None:
        super().__init__()
        if not operators:
            raise ValueError("Stack needs at least one operator.")
        self.adopt(**{str(j): operator for j, operator in enumerate(operators)})
        self.shared = all(operator.shared for operator in operators)

    def _operators(self) -> list[LinearOperator]:
        return [A for A in self._modules.values() if isinstance(A, LinearOperator)]

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([A(x) for A in self._operators()], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        return add([A.adjoint(y[:, j]) for j, A in enumerate(self._operators())])

    def check(self, x: Tensor) -> None:
        for A in self._operators():
            A.check(x)

    def spectrum(self, x: Tensor) -> Spectrum | None:
        spectra = [A.spectrum(x) for A in self._operators()]
        basis = shared_basis(spectra)
        return basis and Spectrum(basis, add([s.values for s in spectra if s is not None]))

    def norm_bound(self, x: Tensor) -> Tensor | None:
        if (bound := super().norm_bound(x)) is not None:
            return bound
        bounds = [A.norm_bound(x) for A in self._operators()]
        known = [bound.square() for bound in bounds if bound is not None]
        return root(add(known)) if len(known) == len(bounds) else None

    def bind(self, x: Tensor) -> LinearOperator:
        return Stack([A.bind(x) for A in self._operators()])

    def reach(self) -> int | None:
        reaches = [A.reach() for A in self._operators()]
        return None if None in reaches else max(reach or 0 for reach in reaches)
