"""The compiler's form of the gradient, against NumPy's differences and against autograd."""

import numpy as np
import pytest
import torch

from torchsplit.linops import stencils

every_shape = pytest.mark.parametrize(
    "shape", [(2, 3, 4, 5), (1, 1, 1, 4), (2, 1, 4, 1), (1, 1, 1, 1), (2, 2, 3, 4, 5)]
)


@every_shape
def test_the_gradient_is_the_forward_difference(shape):
    x = torch.randn(shape[::-1]).permute(*reversed(range(len(shape))))
    expected = [
        np.diff(x.numpy(), axis=axis, append=x.numpy().take([-1], axis))
        for axis in range(2, x.ndim)
    ]
    torch.testing.assert_close(stencils.gradient(x), torch.from_numpy(np.stack(expected, 1)))


@every_shape
def test_the_adjoint_is_the_transpose_also_on_a_slice_of_a_batch(shape):
    x = torch.randn(shape, requires_grad=True)
    field = stencils.gradient(x)
    y = torch.randn(len(x) + 1, *field.shape[1:])[1:]
    torch.testing.assert_close(stencils.gradient_adjoint(y), *torch.autograd.grad(field, x, y))
