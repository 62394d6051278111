"""A function composed with a linear operator."""

import torch
from torch import Tensor

from torchsplit._support.modes import tracing
from torchsplit._support.part import TensorLike
from torchsplit._support.tensors import Scalar, align, cast, norm, ratio, shaped
from torchsplit.functions.base import Function
from torchsplit.functions.least_squares import LeastSquares
from torchsplit.linops.algebra import on_domain
from torchsplit.linops.base import LinearOperator
from torchsplit.linops.coupling import Coupling
from torchsplit.linops.normal_equations import Solve


class Composition(Function):
    """`g @ L`. It has a prox if `L L* = Id`, or if `g` is a squared distance."""

    function: Function
    operator: LinearOperator
    _last: tuple[Scalar, Solve] | None = None

    def __init__(self, function: Function, operator: LinearOperator, piece: bool = False) -> None:
        super().__init__()
        self.adopt(function=function, operator=operator)
        self.convex, self.smooth, self.piece = function.convex, function.smooth, piece
        self.indicator = function.indicator and operator.orthonormal_rows
        self.has_center = function.has_center
        self._least_squares: LeastSquares | None = None

    @property
    def nonnegative(self) -> bool:  # type: ignore[override]
        return self.function.nonnegative

    def _adjoint(self, v: Tensor, x: Tensor) -> Tensor:
        back = self.operator.adjoint(v).reshape(x.shape)
        return back if x.is_complex() else back.real

    def forward(self, x: Tensor) -> Tensor:
        return self.function(self.operator(x))

    def gradient(self, x: Tensor) -> Tensor:
        return self._adjoint(self.function.gradient(self.operator(x)), x)

    def lipschitz(self, x: Tensor) -> Tensor:
        return self.function.lipschitz(self.operator(x)) * self.operator.norm(x).square()

    def proximable(self) -> bool:
        return self.function.distance or (
            self.operator.orthonormal_rows and self.function.proximable()
        )

    def prox(self, x: Tensor, gamma: Scalar) -> Tensor:
        if (
            not tracing()
            and self._last is not None
            and self._last[0] is gamma
            and not torch.is_grad_enabled()
        ):
            return self._last[1]([x], None, 0.0)[0]
        given, gamma = gamma, cast(gamma, x).reshape(-1)
        if self._least_squares is None and self.operator.orthonormal_rows:
            u = self.operator(x)
            # On real inputs, a complex operator no longer has orthonormal rows.
            if u.is_complex() == x.is_complex():
                return x + self.operator.adjoint(self.function.prox(u, align(gamma, u)) - u)
        if not self.function.distance:
            raise NotImplementedError(
                "g @ L has a proximity operator only if g is a squared distance, or if L L* = Id "
                "(on complex inputs, if L is complex). Leave it as a term of the problem."
            )
        fit = self._least_squares or self._fit(x)
        prox = fit.prox(gamma.expand(len(x))[None])
        if self._least_squares is not None and not torch.is_grad_enabled() and not tracing():
            self._last = given, prox  # A run passes the very same step until it changes.
        return prox([x], None, 0.0)[0]

    def _fit(self, x: Tensor) -> LeastSquares:
        operator, u = self._on_space(x)
        return LeastSquares([self.function], Coupling([{0: operator}], [x], [u]))

    def _on_space(self, x: Tensor) -> tuple[LinearOperator, Tensor]:
        """Return the operator on the space of `x`, and a stand-in for its range."""
        if not self.operator.shared:
            return on_domain(self.operator, x)
        operator, u = on_domain(self.operator, x[:1])
        return operator, shaped(u, (len(x), *u.shape[1:]))

    def center(self, x: Tensor) -> Tensor:
        u = self.operator(x)
        # One step of steepest descent, which gets the scale right whatever the operator's norm.
        direction = self._adjoint(self.function.center(u) - u, x)
        length = ratio(norm(direction), norm(self.operator(direction))).square()
        return x + align(length, x) * direction

    def slope(self, x: Tensor) -> Tensor:
        return self.function.slope(self.operator(x)) * self.operator.norm(x)

    def check(self, x: Tensor) -> None:
        self.operator.check(x)
        self.function.check(self._on_space(x)[1])

    def bind(self, x: Tensor) -> Function:
        bound = self.replaced(operator=self.operator.bind(x))
        if self.function.distance:
            bound._least_squares = bound._fit(x)
            bound.fusable = bound.fusable and bound._least_squares.equations.method == "transform"
        return bound

    def weighted(self, weight: TensorLike) -> Function:
        return Composition(self.function.weighted(weight), self.operator, self.piece)

    def composed(self, operator: LinearOperator) -> Function:
        return Composition(self.function, self.operator @ operator, self.piece)

    def split(self, n: int) -> Function:
        from torchsplit.functions.sum import Sum

        pieces = self.operator.pieces(n)
        if pieces is None:
            raise ValueError(
                f"{type(self.operator).__name__} cannot be split. Beams split by views, MRI by "
                "coils, FilterBank by filters and Matrix by rows. Give your own pieces to Joined."
            )
        select = pieces[0][1]
        if not self.function.separates(select.axis, select.ndim):
            raise ValueError(
                "The term cannot be split: its function is not a sum along the axis that is cut."
            )
        return Sum([Composition(self.function.restrict(s), A, piece=True) for A, s in pieces])
