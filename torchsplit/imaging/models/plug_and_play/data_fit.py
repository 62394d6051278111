"""The proximity operator of a measurement's data term."""

import torch
from torch import Tensor

from torchsplit._support.precision import full_precision
from torchsplit._support.tensors import align
from torchsplit.functions.least_squares import LeastSquares
from torchsplit.imaging.measurement import Measurement
from torchsplit.problems.bound import Bound, bind
from torchsplit.problems.statement import describe

_TOLERANCE = 1e-4  # of conjugate gradients, where no transform solves the system


class DataFit:
    """Pulls an image towards the data. Poisson noise is modelled around the current estimate."""

    def __init__(self, measurement: Measurement) -> None:
        self.measurement = measurement
        self._problem: Bound | None = None
        self._last: list[Tensor] | None = None

    def prox(self, point: Tensor, weight: Tensor, estimate: Tensor) -> Tensor:
        with full_precision(point):
            if self._problem is None or self.measurement.gain is not None:
                self._model_around(estimate)
            self._last = self._squares.prox(weight[None])([point], self._last, _TOLERANCE)
        return self._last[0]

    def is_exact(self) -> bool:
        """Say whether the likelihood itself has a cheap prox."""
        gaussian = self.measurement.gain is None
        direct = gaussian and self._squares.equations.method == "transform"
        return direct or self.measurement.operator is None

    def dual(self, x: Tensor, weight: Tensor) -> Tensor:
        """Return the multiplier of the weighted data term after the last `prox`."""
        assert self._problem is not None
        image = self._problem.L.row(0, self._last or [x])
        return align(weight, image) * self._problem.g[0].gradient(image)

    def _model_around(self, estimate: Tensor) -> None:
        operator, mean = self.measurement.operator, None
        if self.measurement.gain is not None:
            with torch.no_grad():
                mean = estimate if operator is None else operator(estimate)
        statement = describe(self.measurement.least_squares(mean), estimate)
        self._problem = bind(statement.with_terms_for(lambda _: True))
        self._squares = LeastSquares(self._problem.g, self._problem.L)
