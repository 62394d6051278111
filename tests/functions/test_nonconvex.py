"""Proxes that CVXPY cannot judge, against a search on a grid."""

import numpy as np
import pytest
import torch
from scipy.integrate import cumulative_trapezoid

import torchsplit as ts
from tests.cases.operators import noise
from torchsplit import functions as fn

GRID = np.linspace(0, 8, 16001)
# By their slopes, as Zhang and as Fan and Li define them.
PENALTIES = {
    "l0": (fn.L0(), (GRID > 0) * 1.0),
    "mcp": (fn.MCP(0.8, 2.5), cumulative_trapezoid((0.8 - GRID / 2.5).clip(0), GRID, initial=0)),
    "scad": (
        fn.SCAD(0.8),
        cumulative_trapezoid(((3.7 * 0.8 - GRID) / 2.7).clip(0, 0.8), GRID, initial=0),
    ),
}


@pytest.mark.parametrize("gamma", [0.3, 2.5, 2.7, 6.0])
@pytest.mark.parametrize("name", PENALTIES)
def test_the_prox_is_the_global_minimiser(name, gamma):
    (g, values), x = PENALTIES[name], (2 * noise(1, 100)).requires_grad_()
    t = x.detach().numpy().T
    expected = np.sign(t[:, 0]) * GRID[(gamma * values + (GRID - abs(t)) ** 2 / 2).argmin(1)]
    found = g.prox(x, gamma)
    np.testing.assert_allclose(found[0].detach(), expected, atol=1e-3)
    np.testing.assert_allclose(g(torch.from_numpy(GRID)[:, None]), values, atol=1e-6)
    assert torch.autograd.grad(found.sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("shape", [(2, 3, 5), (2, 2, 4, 3)])
def test_the_weighted_nuclear_prox_shrinks_each_singular_value_by_its_weight(shape):
    x, weights = noise(*shape).requires_grad_(), torch.tensor([0.1, 0.5, 1.5]).double()
    U, s, V = torch.linalg.svd(x, full_matrices=False)
    expected = U @ (s - 0.7 * weights).relu().diag_embed() @ V
    torch.testing.assert_close(fn.WeightedNuclear(weights).prox(x, 0.7), expected)
    assert torch.autograd.gradcheck(lambda x: fn.WeightedNuclear(weights).prox(x, 0.7), x)
    with pytest.raises(ValueError, match="rise"):
        fn.WeightedNuclear(weights.flip(0)).check(x)


def test_a_nonconvex_penalty_is_solved_for_and_voids_the_certificate():
    y = torch.tensor([[0.5, -2.0, 5.0]])
    result = ts.solve(fn.SquaredDistance(y) + fn.MCP(), y)
    torch.testing.assert_close(result.solution, torch.tensor([[0, -1.5, 5]]), atol=2e-3, rtol=0)
    assert not result.certificate.holds


@pytest.mark.parametrize(
    "build", [lambda y: fn.Poisson(y, gain=2.0, background=1.0), lambda y: fn.Transmission(y, 9.0)]
)
def test_a_likelihood_is_taken_by_its_gradient_too(build):
    g, x = build(torch.tensor([[0.0, 3, 5]])), torch.rand(1, 3, requires_grad=True)
    torch.testing.assert_close(g.gradient(x), torch.autograd.grad(g(x).sum(), x)[0])
    layer, x = ts.ForwardBackward(), x.detach()
    by_gradient = ts.solve(fn.Smooth(g) + fn.Box(0, 3), x, layer=layer).solution
    torch.testing.assert_close(by_gradient, g.prox(x, 1e5).clamp(0, 3), atol=2e-2, rtol=0)
