import copy
import pickle

import pytest
import torch

from tests.cases.operators import COMPLEX, OPERATORS, REAL, dense, noise
from torchsplit.checks import check_operator
from torchsplit.linops.spectrum import as_factor, multiply

every_operator = pytest.mark.parametrize("name", OPERATORS)


def build(name, batch=2, size=(7, 11), dtype=REAL):
    operator, shape = OPERATORS[name](batch, *size)
    return operator, noise(batch, *shape, dtype=dtype)


@every_operator
@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
@pytest.mark.parametrize("size", [(8, 9), (9, 8), (7, 11)])
def test_the_adjoint_is_exact(name, dtype, size, device):
    operator, x = build(name, size=size, dtype=dtype)
    operator, x = operator.to(device), x.to(device)
    for A in (operator, operator.bind(x)):
        y = torch.randn_like(A(x))
        left, right = (A(x).conj() * y).sum(), (x.conj() * A.adjoint(y)).sum()
        assert (left - right).abs() < 1e-10 * x.numel()


@every_operator
@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
def test_the_norm_bound_is_above_the_largest_singular_value_and_near_it(name, dtype):
    operator, x = build(name, size=(7, 8), dtype=dtype)
    exact = torch.linalg.matrix_norm(dense(operator, x), 2)
    assert (operator.norm(x) >= exact * (1 - 1e-12)).all()
    assert (operator.norm(x) <= 3 * exact).all()


@every_operator
@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
def test_a_spectrum_diagonalises_the_normal_operator(name, dtype):
    operator, x = build(name, dtype=dtype)
    spectrum = operator.spectrum(x)
    if spectrum is None or spectrum.basis == "envelope":
        pytest.skip("no transform diagonalises it")
    expected = operator.adjoint(operator(x))
    expected = expected if x.is_complex() else expected.real
    torch.testing.assert_close(multiply(spectrum.basis, x, as_factor(spectrum, x)), expected)


@every_operator
def test_first_and_second_derivatives_reach_the_input_and_the_parameters(name):
    operator, x = build(name, batch=1, size=(7, 8))
    held = {k: v for k, v in operator.named_buffers() if v.dtype == REAL}
    y = torch.randn_like(operator(x))

    def both_ways(x, y, *values):
        changed = copy.deepcopy(operator)
        for key, value in zip(held, values, strict=True):
            path, _, attribute = key.rpartition(".")
            setattr(changed.get_submodule(path), attribute, value)
        return changed(x).abs().square(), changed.adjoint(y).abs().square()

    inputs = [t.clone().requires_grad_() for t in (x, y, *held.values())]
    assert torch.autograd.gradcheck(both_ways, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(both_ways, inputs, fast_mode=True)


@every_operator
def test_samples_do_not_mix(name):
    operator, x = build(name, batch=2)
    other = x.clone()
    other[1] = 0
    torch.testing.assert_close(operator(other)[0], operator(x)[0])
    assert not operator(other)[1].any()


@every_operator
def test_copies_and_conversions_keep_the_map(name):
    operator, x = build(name)
    expected = operator(x)
    assert not any(buffer.is_complex() for buffer in operator.buffers())
    for other in (copy.deepcopy(operator), pickle.loads(pickle.dumps(operator))):
        torch.testing.assert_close(other(x), expected)
    single = operator.to(torch.float32)(x.float())
    torch.testing.assert_close(single.to(expected.dtype), expected, atol=1e-4, rtol=1e-4)


@every_operator
def test_it_passes_the_public_check(name):
    check_operator(*build(name))
