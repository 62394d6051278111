"""What operators make of unusual input, and what is checked of a user's own."""

import numpy as np
import pytest
import torch
from scipy.sparse.linalg import LinearOperator

import torchsplit as ts
from tests.cases.operators import OPERATORS
from torchsplit import linops as ops
from torchsplit.functions import AffineSet, SquaredDistance, SquaredL2

KINDS = {
    "bytes": lambda x: x.to(torch.uint8),
    "half": lambda x: x.half(),
    "bfloat": lambda x: x.bfloat16(),
    "array": lambda x: x.numpy(),
    "big-endian array": lambda x: x.numpy().astype(">u2"),
}


@pytest.mark.parametrize("name", [name for name in OPERATORS if name != "identity"])
def test_other_types_of_input_give_the_same_values(name):
    A, shape = OPERATORS[name](2, 8, 9)
    x = torch.randint(0, 100, (2, *shape)).float()
    y = torch.randint(0, 100, A(x).shape).float()
    for kind, convert in KINDS.items():
        share = 0.02 if kind in ("half", "bfloat") else 1e-5
        for method, t in ((A, x), (A.adjoint, y)):
            expected = method(t)
            error = (method(convert(t)) - expected).abs().max()
            assert error <= share * expected.abs().max(), kind


def test_each_sample_meets_its_own_matrix_on_every_row():
    matrices, x = torch.randn(3, 4, 5), torch.randn(3, 3, 5)
    torch.testing.assert_close(ops.Matrix(matrices)(x), torch.einsum("bmn,brn->brm", matrices, x))


def test_a_mask_that_could_be_per_sample_or_per_coil_is_questioned():
    A = ops.MRI(torch.rand(4, 8, 8).round(), torch.randn(4, 4, 8, 8))
    with pytest.warns(UserWarning, match=r"mask\[:, None\]"):
        A(torch.randn(4, 1, 8, 8))


@pytest.mark.parametrize("build", [ops.FFT, lambda **options: ops.MRI(torch.ones(1), **options)])
def test_frames_are_not_transformed_along_time_in_silence(build):
    x = torch.randn(1, 1, 3, 4, 5)
    np.testing.assert_allclose(build(axes=(-2, -1))(x), np.fft.fft2(x, norm="ortho"), atol=1e-5)
    with pytest.warns(UserWarning, match="axes="):
        torch.testing.assert_close(build()(x), build(axes=(2, 3, 4))(x))
    with pytest.raises(ValueError, match="other than the batch"):
        build(axes=(0, 1))(x)


def test_back_projection_counts_the_detectors_and_degrees_are_questioned():
    A = ops.Radon(8, torch.arange(4.0) / 2, detectors=12)
    for method in (A.adjoint, A.filtered_backprojection):
        with pytest.raises(ValueError, match="detectors"):
            method(torch.rand(1, 1, 4, 11))
    with pytest.warns(UserWarning, match="radians"):
        ops.Radon(8, torch.arange(0.0, 180, 10))


def test_an_estimated_norm_sees_any_one_hot_pixel():
    for place in torch.randint(0, 64, (12, 2)).tolist():
        gain = torch.ones(64, 64)
        gain[tuple(place)] = 1.3
        A = ops.FromCallable(lambda x, gain=gain: gain * x, (1, 64, 64))
        assert 1.3 <= A.norm(torch.zeros(1, 1, 64, 64)) < 1.35


@pytest.mark.parametrize(
    ("forward", "adjoint", "cause"), [(np.cumsum, np.cumsum, "adjoint"), (np.abs, np.abs, "linear")]
)
def test_a_wrapped_map_that_is_not_what_it_claims_never_converges(forward, adjoint, cause):
    y, A = (
        torch.randn(1, 9).double(),
        ops.wrap(LinearOperator((9, 9), forward, adjoint, dtype=float)),
    )
    with pytest.warns(Warning, match=cause) as caught:
        result = ts.solve(SquaredDistance(y) @ A + SquaredL2(), y, max_iterations=300)
    assert caught[-1].category is ts.ConvergenceWarning
    assert not result.converged
    assert not result.certificate.holds


def test_a_real_signal_may_have_complex_measurements():
    x, A = torch.rand(1, 16), ops.FromCallable(lambda x: torch.fft.rfft(x, norm="ortho"), (16,))
    found = ts.solve(SquaredDistance(A(x)) @ A, 0 * x).solution
    torch.testing.assert_close(found, x, atol=1e-2, rtol=0)


def test_equations_that_contradict_each_other_are_refused():
    with pytest.raises(ValueError, match="empty"):
        ts.solve(AffineSet(torch.ones(2, 3), torch.tensor([[1.0, 2.0]])), torch.zeros(1, 3))
