"""A training step of ten layers, against deepinv."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor, nn

import torchsplit as ts
from experiments.benchmarks import peers
from experiments.benchmarks.cases import Case, noise, seeded
from experiments.benchmarks.measuring import peak_megabytes, seconds, seconds_in_turns
from experiments.publish import table
from torchsplit.functions import L1, L21, SquaredDistance
from torchsplit.imaging.files.photographs import photograph
from torchsplit.imaging.tasks.kernels import shake_kernel
from torchsplit.linops import Blur, Gradient, Identity, Matrix

DEPTH = 10


class Network(nn.Module):
    """The iteration that deepinv runs, with learnable steps and a learnable weight."""

    def __init__(self, case: Case) -> None:
        super().__init__()
        self.operator, self.log_weight = (
            case.operator,
            nn.Parameter(torch.tensor(case.weight).log()),
        )
        self.net = ts.Unrolled(ts.CondatVu(), DEPTH)

    def forward(self, y: Tensor) -> Tensor:
        fit = (
            SquaredDistance(y)
            if isinstance(self.operator, Identity)
            else SquaredDistance(y) @ self.operator
        )
        tv = ts.Term(self.log_weight.exp() * L21(), Gradient())
        return self.net(ts.Problem([fit], [tv]), y)


def _step(model: nn.Module, inputs: tuple[object, ...], clean: Tensor) -> Callable[[], None]:
    optimizer = torch.optim.Adam(model.parameters(), 1e-5)

    def step() -> None:
        optimizer.zero_grad()
        nn.functional.mse_loss(model(*inputs), clean).backward()
        optimizer.step()

    return step


class HandWrittenLista(nn.Module):
    """The same ten layers as a plain loop. Its step bound is worked out as the matrix changes."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.matrix, self.log_weight = (
            nn.Parameter(matrix.clone()),
            nn.Parameter(torch.tensor(-2.0)),
        )
        self.steps, self.relaxations = (nn.Parameter(torch.full((DEPTH,), 2.0)) for _ in range(2))

    def forward(self, y: Tensor) -> Tensor:
        A, weight = self.matrix, self.log_weight.exp()
        end, x = 2 / torch.linalg.eigvalsh(A @ A.T)[-1], y.new_zeros(len(y), A.shape[1])
        for n in range(DEPTH):
            gamma = end * self.steps[n].sigmoid()
            z = x - gamma * ((x @ A.T - y) @ A)
            x = x + self.relaxations[n].sigmoid() * (
                z.sign() * (z.abs() - gamma * weight).relu() - x
            )
        return x


class Lista(nn.Module):
    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.matrix, self.log_weight = (
            nn.Parameter(matrix.clone()),
            nn.Parameter(torch.tensor(-2.0)),
        )
        self.net = ts.Unrolled(ts.ForwardBackward(), DEPTH)

    def forward(self, y: Tensor) -> Tensor:
        problem = SquaredDistance(y) @ Matrix(self.matrix) + self.log_weight.exp() * L1()
        return self.net(problem, y.new_zeros(len(y), self.matrix.shape[1]))


Steps = dict[str, Callable[[], None]]


def _total_variation(device: torch.device) -> Iterator[tuple[str, Steps]]:
    clean = photograph("camera.png").unfold(1, 128, 128).unfold(2, 128, 128)
    clean = clean.reshape(16, 1, 128, 128).to(device)
    blur = Blur(shake_kernel(19, seeded(1)).to(device))
    for title, operator, sigma, weight, tau in [
        ("TV denoising", Identity(), 0.1, 0.08, 0.3),
        ("TV deblurring", blur, 0.01, 0.002, 3.0),
    ]:
        y = operator(clean) + sigma * noise(clean)
        case, learned = (
            Case(title, y, operator, weight, y, 0, 0),
            ["lambda", "stepsize", "stepsize_dual", "beta"],
        )
        theirs = peers.deepinv_tv(
            weight, [tau] * DEPTH, DEPTH, unfold=True, trainable_params=learned
        )
        yield (
            title,
            {
                "torchsplit": _step(Network(case).to(device), (y,), clean),
                "deepinv": _step(theirs.to(device), (y, peers.deepinv_physics(case)), clean),
            },
        )


def _sparse_coding(device: torch.device) -> tuple[str, Steps]:
    generator = seeded()
    matrix = (torch.randn(64, 128, generator=generator) / 8).to(device)
    codes = torch.randn(128, 128, generator=generator) * (
        torch.rand(128, 128, generator=generator) < 0.1
    )
    models = {"torchsplit": Lista(matrix), "a plain loop": HandWrittenLista(matrix)}
    inputs = (codes.to(device) @ matrix.T,)
    return "LISTA, 64 × 128, batch 128", {
        k: _step(m.to(device), inputs, codes.to(device)) for k, m in models.items()
    }


def run(device: torch.device, write: bool) -> str:
    rows = []
    for title, steps in [*_total_variation(device), _sparse_coding(device)]:
        for step in steps.values():
            seconds(step, 3)
        repeats = 1 if title.startswith("TV") else 20
        times = seconds_in_turns([[partial(seconds, step, repeats)] for step in steps.values()], 25)
        for j, ((name, step), time) in enumerate(zip(steps.items(), times, strict=True)):
            figures = time.cell(repeats * 1e-3), f"{time.median / times[0].median:.2f}"
            rows.append((title * (j == 0), name, *figures, f"{peak_megabytes(step, device):.0f}"))
    return table(["Case", "Library", "Milliseconds", "Over the first", "Peak MB"], rows)
