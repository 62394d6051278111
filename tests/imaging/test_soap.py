import copy

import pytest
import torch

from torchsplit.imaging.training.soap import Soap


def descended(make, start, loss, steps, **options):
    x = start.clone().requires_grad_()
    optimizer = make([x], betas=(0.9, 0.99), **options)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(x).backward()
        optimizer.step()
    return x.detach()


@pytest.mark.parametrize("shape", [(), (5,), (1, 4, 1), (2, 1025)])
def test_what_it_does_not_turn_gets_the_steps_of_adam(shape):
    start = torch.randn(shape, dtype=torch.float64)
    ours = descended(Soap, start, lambda x: x.pow(4).sum(), 20, lr=0.01)
    theirs = descended(torch.optim.Adam, start, lambda x: x.pow(4).sum(), 20, lr=0.01, eps=1e-10)
    torch.testing.assert_close(ours, theirs)


def test_a_steady_gradient_is_followed_equally_fast_along_each_singular_vector():
    left, right = (torch.linalg.qr(torch.randn(n, 4, dtype=torch.float64)).Q for n in (4, 6))
    gradient = left * torch.tensor([1, 0.5, 0.2, 0.1]) @ right.T
    x = torch.zeros(4, 2, 3, dtype=torch.float64, requires_grad=True)
    optimizer, x.grad = Soap([x], lr=1, betas=(0.5, 0.9)), gradient.reshape(x.shape)
    for _ in range(200):
        x.data.zero_()
        optimizer.step()
    torch.testing.assert_close(-x.detach().flatten(1), left @ right.T, atol=1e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.complex64])
def test_halves_and_complex_weights_are_trained(dtype):
    start = torch.randn(3, 4, dtype=dtype)
    found = descended(Soap, start, lambda x: x.abs().square().sum(), 100, lr=0.05)
    assert found.abs().max() < start.abs().max() / 10


def test_a_stored_state_goes_on_as_the_original_does():
    x = torch.randn(4, 3, 2, requires_grad=True)
    optimizer = Soap([x])

    def advance(optimizer, x):
        for _ in range(10):
            x.grad = x.detach().sin()
            optimizer.step()

    advance(optimizer, x)
    twin = x.detach().clone().requires_grad_()
    resumed = Soap([twin])
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    advance(optimizer, x)
    advance(resumed, twin)
    assert torch.equal(x, twin)
