"""Small problems with CVXPY's primal and dual solutions, and the layers that take each."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchsplit as ts
from torchsplit.functions import L1, L2, Box, Huber, Smooth, SquaredDistance
from torchsplit.linops import Matrix

_rng = np.random.default_rng(1)
A1, A2, B1 = _rng.normal(size=(9, 3)), _rng.normal(size=(9, 4)), _rng.normal(size=(5, 3))
A, D1, D2 = np.hstack([A1, A2]), _rng.normal(size=(5, 7)), _rng.normal(size=(6, 7))
B, R = 2 * _rng.normal(size=9), 2 * _rng.normal(size=7)
ROTATION = np.linalg.qr(_rng.normal(size=(7, 7)))[0]
LINEAR = (
    ROTATION @ np.diag([1, -1, 1, 0.3, -0.8, 0.5, 0.9]) @ np.linalg.qr(_rng.normal(size=(7, 7)))[0]
)

PRECISE = {"solver": "SCS", "eps": 1e-11}


needs_fake_cuda = pytest.mark.skipif(
    (torch.__version__ < "2.14" or not torch.version.cuda) and not torch.cuda.is_available(),
    reason="This torch makes no fake CUDA tensors without a GPU.",
)


needs_whole_graphs = pytest.mark.skipif(
    torch.__version__ < "2.14", reason="This torch cannot trace `@` between two modules."
)


def tensor(array):
    return torch.as_tensor(array, dtype=torch.float64)


class Case(NamedTuple):
    """`build` takes the data and a weight, so that tests can differentiate it or batch it."""

    build: Callable
    data: np.ndarray
    sizes: tuple[int, ...]
    judge: Callable

    def problem(self, like=None):
        data = tensor(self.data)[None] if like is None else tensor(self.data)[None].to(like)
        return self.build(data, 0.5)

    def start(self, batch=1, **where):
        blocks = tuple(
            torch.zeros(batch, n, **{"dtype": torch.float64} | where) for n in self.sizes
        )
        return blocks[0] if len(blocks) == 1 else blocks


def flat(point):
    return point if isinstance(point, torch.Tensor) else torch.cat(list(point), 1)


def _blocks(b, weight):
    fit = ts.Term(SquaredDistance(b), [Matrix(tensor(A1)), Matrix(tensor(A2))])
    return ts.Problem(
        [weight * L1(), Box(-0.3, 0.3)], [fit, ts.Term(Huber(0.5), [Matrix(tensor(B1)), None])]
    )


def _least_squares(b, weight):
    fit = ts.Term(SquaredDistance(b), [Matrix(tensor(A1)), Matrix(tensor(A2))])
    return ts.Problem([weight * L1(), Box(-0.3, 0.3)], [fit])


def _denoising(r, weight):
    return (
        SquaredDistance(r)
        + Box(-1, 1)
        + weight * L1() @ Matrix(tensor(D1) / 4)
        + L2() @ Matrix(tensor(D2) / 4)
    )


def _three_functions(b, weight):
    return Smooth(SquaredDistance(b)) @ Matrix(tensor(A)) + weight * L1() + Box(-0.4, 0.4) + L2()


def _contraction(r, weight):
    def affine(first, second):
        image = weight * torch.cat([first, second], 1) @ torch.tensor(LINEAR).to(r).T + r
        return image[:, :3], image[:, 3:]

    return ts.FixedPoint(affine, averaged=0.75)


def _judged(objective, *terms):
    """Minimise `objective(x) + Σ g(M x)`, and return `x` and the dual of each term by its size."""
    x, images = cp.Variable(7), [cp.Variable(len(M)) for _, M in terms]
    value, constraints = objective(x)
    ties = [M @ x == u for (_, M), u in zip(terms, images, strict=True)]
    value += sum(g(u) for (g, _), u in zip(terms, images, strict=True))
    cp.Problem(cp.Minimize(value), constraints + ties).solve(**PRECISE)
    return x.value, {len(tie.dual_value): tie.dual_value for tie in ties}


def _fit(u):
    return cp.sum_squares(u - B) / 2


def _sparse_and_boxed(x):
    return cp.norm1(x[:3]) / 2, [cp.abs(x[3:]) <= 0.3]


PROBLEMS = {
    "blocks": Case(
        _blocks,
        B,
        (3, 4),
        lambda: _judged(
            _sparse_and_boxed,
            (_fit, A),
            (lambda u: cp.sum(cp.huber(u, 0.5)), np.hstack([B1, np.zeros((5, 4))])),
        ),
    ),
    "least squares": Case(_least_squares, B, (3, 4), lambda: _judged(_sparse_and_boxed, (_fit, A))),
    "denoising": Case(
        _denoising,
        R,
        (7,),
        lambda: _judged(
            lambda x: (cp.sum_squares(x - R) / 2, [cp.abs(x) <= 1]),
            (lambda u: cp.norm1(u) / 2, D1 / 4),
            (cp.norm2, D2 / 4),
        ),
    ),
    "three functions": Case(
        _three_functions,
        B,
        (7,),
        lambda: _judged(lambda x: (cp.norm1(x) / 2 + cp.norm2(x), [cp.abs(x) <= 0.4]), (_fit, A)),
    ),
    "contraction": Case(
        _contraction, R, (3, 4), lambda: (np.linalg.solve(np.eye(7) - LINEAR / 2, R), {})
    ),
}


@functools.cache
def answer(name):
    return PROBLEMS[name].judge()


# For each layer, its problems and the number of blocks that it has on them. The first is its own.
TAKES = {
    ts.KrasnoselskiiMann: {"contraction": 2},
    ts.DoubleLayer: {"contraction": 2},
    ts.ForwardBackward: {"blocks": 2, "least squares": 2},
    ts.DualForwardBackward: {"denoising": 2},
    ts.GeneralizedForwardBackward: {"three functions": 3},
    ts.DouglasRachford: {"least squares": 2},
    ts.PrimalDualDouglasRachford: {"blocks": 4, "denoising": 4},
    ts.ADMM: {"denoising": 3, "blocks": 4},
    ts.CondatVu: {"blocks": 4, "denoising": 4, "three functions": 3},
    ts.BlockPrimalDual: {"blocks": 4, "denoising": 4, "three functions": 3},
    ts.SPDHG: {"blocks": 2, "denoising": 3},
}
LAYERS = list(TAKES)


def own_problem(layer):
    """Return the layer's own case, and its number of blocks there."""
    name, n_blocks = next(iter(TAKES[layer].items()))
    return PROBLEMS[name], n_blocks


def random_sweep(layer):
    return None if layer is ts.CondatVu else ts.sweeps.Bernoulli(0.6)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)
