"""Fused updates that go straight to their graph give what a plain call gives."""

import gc
import weakref

import pytest
import torch

from torchsplit import _modes
from torchsplit._fusion import fused, fusing
from torchsplit.functions import L1, Function, SquaredDistance


@pytest.fixture(autouse=True)
def entries(monkeypatch):
    """Trace without generating code, and list the calls that go through `torch.compile`."""
    calls, compile_ = [], torch.compile

    def counting(function, **options):
        compiled = compile_(function, **options)
        return lambda *args: calls.append(None) or compiled(*args)

    monkeypatch.setattr(_modes, "_inductor", lambda graph, _: graph.forward)
    monkeypatch.setattr(torch, "compile", counting)
    return calls


def step(g, x, gammas):
    return [g.prox(x, gamma) for gamma in gammas], x


def test_only_the_first_call_of_a_kind_is_checked_by_the_compiler(entries):
    update, functions = fused(step), [SquaredDistance(torch.rand(3)) for _ in range(2)]
    with fusing(True):
        for _ in range(3):
            for g, batch in [(functions[0], 2), (functions[1], 2), (functions[0], 4)]:
                args = g, torch.rand(batch, 3), list(torch.rand(2, batch))
                torch.testing.assert_close(update(*args), step(*args))
    assert len(entries) == 3


def test_arguments_that_were_once_the_same_tensor_or_the_data_are_told_apart():
    y, gamma = torch.rand(2, 3), torch.rand(2)
    update, g = fused(step), SquaredDistance(y)
    with fusing(True):
        for args in [(g, y, [gamma, gamma]), (g, y + 1, [gamma, 2 * gamma])]:
            torch.testing.assert_close(update(*args), step(*args))


def test_numbers_and_layouts_pick_their_own_graph():
    def strided(x, power):
        return x**power * x.stride(0)

    update, x = fused(strided), torch.rand(3, 3)
    with fusing(True):
        for args in [(x, 2), (x, 3), (x.mT, 3), (x.double(), 3)] * 2:
            torch.testing.assert_close(update(*args), strided(*args))


def test_gradients_reach_arguments_and_held_tensors_through_every_call(entries):
    y, x = torch.rand(2, 3, requires_grad=True), torch.rand(2, 3, requires_grad=True)
    g, gradients = SquaredDistance(y), []
    for update in (fused(step), step):
        with fusing(True):
            z = x
            for _ in range(3):
                (z,), _ = update(g, z, [0.5])
        gradients.append(torch.autograd.grad(z.square().sum(), [x, y]))
    torch.testing.assert_close(*gradients)
    assert len(entries) == 1


class ReadsFirst(Function):
    def prox(self, x, gamma):
        return x * torch.compiler.disable(lambda: float(x.sum()))()


class ReadsLast(Function):
    def prox(self, x, gamma):
        return torch.compiler.disable(torch.sin)(2 * x)


class Counts(Function):
    calls = 0

    def prox(self, x, gamma):
        self.calls += 1
        return self.calls * x


@pytest.mark.parametrize("kind", [ReadsFirst, ReadsLast, Counts])
def test_a_function_that_needs_python_gets_it_on_every_call(kind):
    update, compiled, plain = fused(lambda g, x: g.prox(x, 1.0)), kind(), kind()
    with fusing(True):
        for x in torch.rand(3, 2, 3):
            torch.testing.assert_close(update(compiled, x), plain.prox(x, 1.0))


def test_data_may_be_exchanged_between_runs():
    update, g, x = fused(step), SquaredDistance(torch.zeros(3)), torch.rand(2, 3)
    for _ in range(2):
        g.y = torch.rand(3)
        with fusing(True):
            torch.testing.assert_close(update(g, x, [1.0]), ([(x + g.y) / 2], x))


def test_a_run_keeps_neither_its_iterates_nor_the_data_of_a_function_that_is_gone():
    update = fused(step)
    with fusing(True):
        update(torch.rand(2) * L1(), torch.rand(2, 3), [1.0])  # The first call is traced.
        weight, x = torch.rand(2), torch.rand(2, 3)
        update(weight * L1(), x, [1.0])
        watched = [weakref.ref(tensor) for tensor in (weight, x)]
        del weight, x
        gc.collect()
        assert [tensor() for tensor in watched] == [None, None]
