"""The networks whose stored weights are on record, written with released names only."""

import inspect

import torch

import torchsplit as ts
from tests.cases.problems import LAYERS, flat, own_problem, random_sweep, seeded
from tests.networks.test_ecosystem import Restorer
from torchsplit.functions import L21, SquaredDistance
from torchsplit.linops import Gradient, Radon

PICTURES = (torch.arange(126.0).reshape(2, 1, 7, 9) ** 2 % 17) / 40 + (torch.arange(9) > 4) / 2


def on_vectors(kind):
    case, n = own_problem(kind)
    blocks = {"n_blocks": n} if "n_blocks" in inspect.signature(kind).parameters else {}
    net = ts.Unrolled(kind(sweep=random_sweep(kind), **blocks), 6)
    return net, lambda net: flat(net(case.problem(), case.start(), seeded()))


def on_pictures(kind):
    return Restorer(kind), lambda model: model(PICTURES, model.draw())


def on_sinograms():
    radon = Radon(7, torch.arange(6) * torch.pi / 6)
    x = PICTURES[..., :7]
    problem = (SquaredDistance(radon(x)) @ radon).split(3) + 0.1 * L21() @ Gradient()
    net = ts.Unrolled(ts.SPDHG(sweep=ts.sweeps.Uniform(2), n_blocks=4), 8)
    return net, lambda net: net(problem, 0 * x, seeded())


def with_total_variation(kind):
    layer = ts.ProxLayer(0.1 * L21() @ Gradient(), 5, layer=kind(), channels=1)
    return layer, lambda layer: layer(PICTURES)


#: Each builds a module, and a function that calls it.
NETWORKS = {
    **{f"{kind.__name__} on vectors": lambda kind=kind: on_vectors(kind) for kind in LAYERS},
    **{f"{kind.__name__} on pictures": lambda kind=kind: on_pictures(kind) for kind in LAYERS},
    "SPDHG on sinograms": on_sinograms,
    "dual ProxLayer": lambda: with_total_variation(ts.DualForwardBackward),
    "primal-dual ProxLayer": lambda: with_total_variation(ts.CondatVu),
}


def scan():
    """The problem whose solve was stored after 25 iterations, with its starting point."""
    radon = Radon(PICTURES.shape[-2:], torch.arange(6) / 2)
    data = SquaredDistance(radon(PICTURES)) @ radon
    return data.split(3) + 0.1 * L21() @ Gradient(), 0 * PICTURES
