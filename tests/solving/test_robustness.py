"""Default settings in float32 on awkward problems: they converge, or say that they have not."""

import pytest
import torch
from torch import nn

import torchsplit as ts
from tests.cases.problems import PROBLEMS, TAKES, flat
from tests.solving.test_solve import deblurring
from torchsplit.functions import (
    L1,
    L21,
    Box,
    NonNegative,
    Point,
    Smooth,
    SquaredDistance,
    SquaredL2,
)
from torchsplit.linops import Blur, Gradient, Matrix

seeds = pytest.mark.parametrize("seed", range(6))


def solved(problem, x0, **options):
    result = ts.solve(problem, x0, max_iterations=3000, **options)
    assert result.converged.all()
    return result.solution


@seeds
def test_basis_pursuit_recovers_a_sparse_vector(seed):
    torch.manual_seed(seed)
    A, x = torch.randn(24, 50), torch.randn(1, 50) * (torch.arange(50) < 4)
    torch.testing.assert_close(
        solved(L1() + Point(x @ A.T) @ Matrix(A), 0 * x), x, atol=2e-3, rtol=0
    )


@seeds
def test_ridge_regression_has_its_closed_form(seed):
    torch.manual_seed(seed)
    A, b = torch.randn(10, 30), torch.randn(1, 10)
    x = solved(SquaredDistance(b) @ Matrix(A) + 0.01 * SquaredL2(), torch.zeros(1, 30))
    expected = torch.linalg.solve(A @ A.T + 0.01 * torch.eye(10), b.T).T @ A
    torch.testing.assert_close(x, expected, atol=1e-3, rtol=0)


@seeds
def test_nonnegative_least_squares_with_an_exact_fit(seed):
    torch.manual_seed(seed)
    A, x = torch.randn(20, 10), torch.rand(8, 10)
    problem = SquaredDistance(x @ A.T) @ Matrix(A) + NonNegative()
    torch.testing.assert_close(solved(problem, 0 * x), x, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "kind", [ts.PrimalDualDouglasRachford, ts.ADMM, ts.DouglasRachford, ts.CondatVu]
)
def test_a_constraint_that_forbids_any_fit(kind):
    b = -torch.ones(1, 8)
    problem = SquaredDistance(b) @ Matrix(torch.eye(8) + 0.3) + NonNegative()
    assert solved(problem, 0 * b, layer=kind()).abs().max() < 1e-3
    assert ts.Implicit(kind())(problem, b).abs().max() < 1e-3


def test_a_distant_start_does_not_loosen_the_tolerance():
    problem = SquaredDistance(torch.randn(1, 20)) @ Matrix(torch.randn(20, 10)) + L1()
    near, far = (
        solved(problem, torch.full((1, 10), x), layer=ts.ForwardBackward()) for x in (0.0, 1e6)
    )
    torch.testing.assert_close(far, near, atol=1e-3, rtol=0)


def test_a_weak_regulariser_does_not_hide_behind_rounding():
    problem = SquaredDistance(torch.randn(1, 10)) @ Matrix(torch.randn(10, 30)) + 1e-6 * L1()
    with pytest.warns(ts.ConvergenceWarning):
        ts.solve(problem, torch.ones(1, 30), layer=ts.ForwardBackward(), max_iterations=500)


def test_short_steps_on_tiles_do_not_pass_for_convergence():
    y = torch.rand(1, 1, 24, 24)
    problem = SquaredDistance(y) + 1e4 * SquaredL2() @ Gradient() + NonNegative()
    with pytest.warns(ts.ConvergenceWarning):
        ts.solve(problem.partition(ts.Tiles(12)), torch.full_like(y, 0.1), max_iterations=30)


def test_stepping_by_hand_notices_a_changed_operator():
    y, weight, layer = torch.randn(1, 4), nn.Parameter(torch.eye(4)), ts.ForwardBackward()
    problem = SquaredDistance(y) @ Matrix(weight)
    state = layer.init_state(problem, y)
    with torch.no_grad():
        weight.mul_(3)
        for _ in range(80):
            state = layer(problem, state)
    torch.testing.assert_close(layer.solution(problem, state), y / 3)


def test_a_stated_constant_is_listed_as_assumed():
    result = ts.solve(Smooth(lambda x: x.square().sum(1), 2.0) + L1(), torch.ones(1, 3))
    assert "assumed    the gradient of Smooth has the stated" in str(result.certificate)


CROSSINGS = [
    (kind, name) for kind, names in TAKES.items() for name in names if name != "contraction"
]


@pytest.mark.parametrize(("kind", "name"), CROSSINGS)
def test_duals_come_in_the_written_order_and_warm_start_any_layer(kind, name):
    problem, x0 = PROBLEMS[name].problem(), PROBLEMS[name].start()
    reference = ts.solve(problem, x0, layer=ts.BlockPrimalDual(), tol=1e-10)
    warm = ts.solve(problem, x0, layer=kind(), warm_start=reference, tol=0, max_iterations=1)
    torch.testing.assert_close(flat(warm.solution), flat(reference.solution))
    torch.testing.assert_close(warm.dual, reference.dual)


def test_so_do_those_of_a_problem_that_solve_rearranged():
    chosen = ts.solve(*deblurring(), tol=1e-6)
    plain = ts.solve(*deblurring(), layer=ts.CondatVu(), tol=1e-6, warm_start=chosen)
    assert plain.iterations < chosen.iterations / 4
    torch.testing.assert_close(chosen.dual, plain.dual, atol=1e-4, rtol=0)


@pytest.mark.parametrize("swing", [5.0, 1e4])
@pytest.mark.parametrize("kind", [ts.PrimalDualDouglasRachford, ts.ADMM, ts.CondatVu])
def test_steps_that_swing_from_layer_to_layer_still_end_at_the_solution(kind, swing):
    y, net = torch.rand(1, 1, 12, 12), ts.Unrolled(kind(), 20)
    blur, tv = Blur(torch.tensor([[0.2, 0.6, 0.2]])), L21() @ Gradient(boundary="circular")
    problem = SquaredDistance(y) @ blur + 0.02 * tv + Box(0, 1)
    for n, layer in enumerate(net.layers):
        for parameter in layer.parameters():
            parameter.data.fill_(swing * (-1) ** n)
    result, expected = net.solve(problem, y), ts.solve(problem, y.double(), tol=1e-7).solution
    assert result.converged
    torch.testing.assert_close(result.solution, expected.float(), atol=1e-2, rtol=0)
