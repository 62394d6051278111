"""The manual's recipes, against plain loops."""

import re
from pathlib import Path

import pytest
import torch
from torch.nn.functional import relu

PAGE = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text("utf-8")
BLOCKS = re.findall(r"^```python.*?\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def _in_double():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def recipe(name):
    (block,), names = [block for block in BLOCKS if re.search(rf"(class|def) {name}\b", block)], {}
    exec(BLOCKS[0] + block, names)
    return names


def assert_same(found, expected, *inputs, tolerance=1e-7):
    pairs = [(x, *torch.autograd.grad(x.abs().sin().sum(), inputs)) for x in (found, expected)]
    torch.testing.assert_close(*pairs, atol=tolerance, rtol=tolerance)


def soft(x, threshold):
    return x.sign() * relu(x.abs() - threshold)


def box_blur(x):
    return sum(x.roll((i, j), (2, 3)) for i in (-1, 0, 1) for j in (-1, 0, 1)) / 9


def test_modl():
    r = recipe("MoDL")
    model, kspace, mask, maps = r["MoDL"](), r["kspace"], r["mask"], r["maps"]
    basis = torch.eye(256).reshape(256, 1, 1, 16, 16)
    A = (mask * torch.fft.fft2(maps * basis, norm="ortho")).flatten(2).permute(1, 2, 0)
    gamma, back = model.gamma.log.exp(), A.mH @ kspace.flatten(1)[..., None]
    x = back.reshape(2, 1, 16, 16)
    for _ in range(3):
        residual = model.denoiser.network(torch.cat([x.real, x.imag], 1))
        z = x + torch.complex(residual[:, :1], residual[:, 1:])
        b = z.reshape(2, 256, 1) + gamma * back
        x = torch.linalg.solve(torch.eye(256) + gamma * A.mH @ A, b).reshape(x.shape)
    assert_same(model(kspace, mask, maps), x, *model.parameters(), tolerance=1e-4)


def test_lista():
    model = recipe("LISTA")["LISTA"](torch.randn(8, 16) / 5, step_size=0.3, relaxation=1.0)
    A, b, x = model.A.matrix, torch.randn(4, 8), torch.zeros(4, 16)
    for penalty in model.penalties:
        x = soft(x - 0.3 * (x @ A.T - b) @ A, 0.3 * penalty.weight.log.exp())
    assert_same(model(b), x, *model.parameters())


def test_ista_net():
    r = recipe("ISTANet")
    model, y = r["ISTANet"](step_size=0.9, relaxation=1.0), r["y"]
    x = box_blur(y)
    for shrink in (prior.network for prior in model.priors):
        x = x - 0.9 * box_blur(box_blur(x) - y)
        x = x + shrink.synthesis(soft(shrink.analysis(x), shrink.l1.weight.log.exp()))
    assert_same(model(y, r["blur"]), x, *model.parameters())


def test_learned_primal_dual():
    r = recipe("LearnedPrimalDual")
    model, A, y = r["LearnedPrimalDual"](), r["radon"], r["radon"](r["clean"])
    x, v = torch.zeros(2, 4, 16, 16), torch.zeros(2, 4, *y.shape[2:])
    for primal, dual in zip(model.primal, model.dual, strict=True):
        v = v + dual(torch.cat([v, A(x[:, 1:2]), y], 1))
        x = x + primal(torch.cat([x, A.adjoint(v[:, :1])], 1))
    assert_same(model(y, A), x[:, :1], *model.primal.parameters(), *model.dual.parameters())


def test_dpir():
    r = recipe("dpir")
    y, network = r["y"].requires_grad_(), lambda x, level: soft(x, level / 4)
    impulse = torch.zeros(1, 1, 16, 16)
    impulse[..., 0, 0] = 1
    H, x = torch.fft.fft2(box_blur(impulse)), box_blur(y)
    for level in torch.logspace(0, -1, 8) * 0.2:
        alpha = 0.23 * (0.02 / level) ** 2
        spectrum = (H.conj() * torch.fft.fft2(y) + alpha * torch.fft.fft2(x)) / (
            H.abs() ** 2 + alpha
        )
        x = network(torch.fft.ifft2(spectrum).real, level)
    assert_same(r["dpir"](y, r["blur"], 0.02, network), x, y)


@pytest.mark.filterwarnings("ignore")
def test_deepinvs_trainer_moves_the_weight():
    pytest.importorskip("deepinv")
    assert recipe("Reconstructor")["model"].prior.function.weight().item() != pytest.approx(0.02)
