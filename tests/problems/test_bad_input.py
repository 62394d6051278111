"""Each mistake raises, before iterating, an error that names its cause."""

import math

import numpy as np
import pytest
import torch

import torchsplit as ts
from tests.cases.problems import LAYERS
from torchsplit import errors, monotone, sweeps
from torchsplit import functions as fn
from torchsplit import linops as ops
from torchsplit.functions import L1, L21, Box, SquaredDistance

Y, V, A = torch.rand(2, 1, 8, 9), torch.rand(2, 4), torch.eye(4)
NAN = torch.where(Y > 0.9, math.nan, Y)
TV = SquaredDistance(Y) + 0.1 * L21() @ ops.Gradient()
LASSO = SquaredDistance(V) @ ops.Matrix(A) + L1()
SKEW = ts.Inclusion([None], coupling=monotone.Affine(A.roll(1, 0) - A.roll(1, 0).T))


def solve(problem, x0=Y, **options):
    return ts.solve(problem, x0, **options)


def step(layer, active, problem=TV):
    return layer(problem, layer.init_state(problem, Y), active)


MISTAKES = {
    r"`y` of SquaredDistance has shape \(2, 1, 8, 9\)": lambda: solve(TV, Y.mT),
    r"does not match the shape \(1, 1, 8, 9\)": lambda: solve(TV, Y[:1]),
    r"matrix of shape \(4, 4\) does not match": lambda: solve(LASSO, torch.rand(2, 5)),
    r"shape \(4, 4\) does not match an input of shape \(2, 6\)": lambda: solve(
        LASSO.partition(ts.Chunks(2)), torch.rand(2, 6)
    ),
    "first axis is the batch": lambda: solve(LASSO, V[0]),
    "is larger than the input": lambda: solve(L1() @ ops.Blur(torch.ones(9, 9))),
    r"kernel of shape \(3, 2, 2\) does not match": lambda: solve(
        L1() @ ops.Blur(torch.ones(3, 2, 2))
    ),
    "weight must be zero or positive": lambda: -0.1 * L1(),
    r"weight has shape \(3,\)": lambda: solve(torch.ones(3) * L1()),
    r"broadcasts to \(2, 1, 1, 1\)": lambda: solve(Y * fn.L2()),
    "starting point has the integer dtype": lambda: solve(TV, Y.byte()),
    "SquaredDistance has the integer dtype": lambda: SquaredDistance(np.ones((1, 2), np.uint8)),
    "`y` of SquaredDistance contains NaN": lambda: solve(SquaredDistance(NAN) + L1()),
    "starting point contains NaN": lambda: solve(TV, NAN),
    "`kernel` of Blur contains NaN": lambda: solve(L1() @ ops.Blur(NAN[0, 0])),
    "operator of L1 @ Matrix contains NaN": lambda: solve(L1() @ ops.Matrix(A / 0), V),
    "Box is empty": lambda: Box(1, 0),
    "Box needs real input": lambda: solve(Box(0, 1), Y + 0j),
    "Labels are −1 or": lambda: fn.Logistic(torch.tensor([0.0, 1])),
    "must be positive semidefinite": lambda: solve(fn.Quadratic(-A), V),
    "Block 1 has probability 0": lambda: sweeps.Bernoulli([0.5, 0]),
    "Block 0 has probability 0": lambda: sweeps.Weighted([0, 1]),
    "Block 2 has probability 0": lambda: sweeps.Subsets([[1, 0, 0], [0, 1, 0]]),
    "A mask is empty": lambda: sweeps.Subsets([[1, 1], [0, 0]]),
    "set up for 3 blocks": lambda: solve(TV, layer=ts.ADMM(sweep=sweeps.Weighted([1, 1, 1]))),
    "draws more blocks": lambda: solve(TV, layer=ts.ADMM(sweep=sweeps.Uniform(2))),
    "Pass n_blocks=2": lambda: solve(TV, layer=ts.PrimalDualDouglasRachford(n_blocks=3)),
    r"step_size=2.5 is outside \(0, 2.0\), the range in which ForwardBackward": lambda: solve(
        LASSO, V, layer=ts.ForwardBackward(step_size=2.5)
    ),
    r"relaxation=1.5 is outside \(0, 1.0\]": lambda: ts.ForwardBackward(relaxation=1.5),
    r"relaxation=2.0 is outside \(0, 2.0\)": lambda: ts.DouglasRachford(relaxation=2),
    r"relaxation=1.0 is outside \(0, 1.0\)": lambda: solve(
        ts.FixedPoint(torch.neg), layer=ts.KrasnoselskiiMann(relaxation=1)
    ),
    r"step_size=-1.0 is outside \(0, inf\)": lambda: ts.ADMM(step_size=-1),
    "range in which CondatVu": lambda: solve(TV, layer=ts.CondatVu(step_size=1, dual_step_size=1)),
    "L21 @ Gradient is not smooth": lambda: solve(TV, layer=ts.ForwardBackward()),
    "needs a SquaredDistance": lambda: solve(LASSO, V, layer=ts.DualForwardBackward()),
    "and no mask": lambda: solve(SquaredDistance(Y, Y) + L1(), layer=ts.DualForwardBackward()),
    "have no prox that is known": lambda: solve(TV, layer=ts.DouglasRachford()),
    "is not smooth and has an operator": lambda: solve(TV, layer=ts.GeneralizedForwardBackward()),
    "needs the prox of Smooth": lambda: solve(TV + fn.Smooth(L1(), 1), layer=ts.SPDHG()),
    "take a FixedPoint": lambda: solve(TV, layer=ts.KrasnoselskiiMann()),
    "not cocoercive": lambda: solve(SKEW, V, layer=ts.ForwardBackward()),
    "Use BlockPrimalDual or SPDHG": lambda: ts.CondatVu(sweep=sweeps.Uniform(1)),
    "takes the full sweep only": lambda: step(ts.CondatVu(), [True, False]),
    "activation is empty": lambda: step(ts.ADMM(), torch.tensor([False])),
    "one boolean for each of the 2 blocks": lambda: step(
        ts.BlockPrimalDual(), torch.tensor([0, 1])
    ),
    "takes errors at": lambda: ts.ForwardBackward(errors={"d": errors.Noise(1)}),
    "no use for Minibatch": lambda: ts.ADMM(errors={"a": errors.Minibatch()}),
    "has 1 operators, but there are 2": lambda: ts.Problem([None] * 2, [ts.Term(L1(), ops.FFT())]),
    "has 2 primal blocks, but the point has 1": lambda: solve(ts.Problem([L1(), L1()])),
    "Gradient cannot be split": lambda: (L1() @ ops.Gradient()).split(2),
    "not a sum along the axis": lambda: (fn.L2() @ ops.Matrix(A)).split(2),
    "does not match what is being cut": lambda: (SquaredDistance(Y) @ ops.Matrix(A)).split(2),
    "Chunks cannot cut L2": lambda: solve(fn.L2().partition(ts.Chunks(2))),
    "Cannot cut 9 entries": lambda: solve(TV.partition(ts.Chunks(10))),
    "Tiles need local": lambda: solve((TV + L1() @ ops.DCT()).partition(ts.Tiles(4))),
    "it is tiled": lambda: solve(TV.partition(ts.Tiles(4)), layer=ts.CondatVu()),
    "is not linear": lambda: solve(L1() @ ops.FromCallable(torch.tanh, (4,)), V),
    "pass that too": lambda: solve(TV, tol=0),
    "compile='yes' is not one of": lambda: solve(TV, compile="yes"),
    "boundary='periodic' is not one of": lambda: ops.Gradient(boundary="periodic"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_error_names_the_cause(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("kind", LAYERS)
def test_a_misspelt_option_is_not_swallowed(kind):
    with pytest.raises(TypeError, match="stepsize"):
        kind(stepsize=0.1)


def test_a_weight_that_training_made_negative_is_caught():
    weight = torch.nn.Parameter(torch.tensor(0.1))
    problem = SquaredDistance(Y) + weight * L1()
    weight.data.fill_(-0.1)
    with pytest.raises(ValueError, match="Positive with its first value"):
        solve(problem)
