"""A training step of ten layers, against deepinv."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

import torchsplit as ts
from experiments.benchmarks import peers
from experiments.benchmarks.cases import Case, noise, seeded
from experiments.benchmarks.measuring import peak_megabytes, seconds, seconds_in_turns
from experiments.publish import table
from torchsplit.functions import L21, SquaredDistance
from torchsplit.imaging.files.photographs import photograph
from torchsplit.imaging.tasks.kernels import shake_kernel
from torchsplit.linops import Blur, Gradient, Identity

DEPTH = 10


class Network(nn.Module):
    """The iteration that deepinv runs, with learnable steps and a learnable weight."""

    def __init__(self, case: Case, *, compile: bool) -> None:
        super().__init__()
        self.operator, self.log_weight = (
            case.operator,
            nn.Parameter(torch.tensor(case.weight).log()),
        )
        self.net = ts.Unrolled(ts.CondatVu(), DEPTH, compile=compile)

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


def run(device: torch.device, write: bool) -> str:
    clean = photograph("camera.png").unfold(1, 128, 128).unfold(2, 128, 128)
    clean = clean.reshape(16, 1, 128, 128).to(device)
    blur, rows = Blur(shake_kernel(19, seeded(1)).to(device)), []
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
        steps = {
            "deepinv": _step(theirs.to(device), (y, peers.deepinv_physics(case)), clean),
            "torchsplit": _step(Network(case, compile=True).to(device), (y,), clean),
            "torchsplit, eager": _step(Network(case, compile=False).to(device), (y,), clean),
        }
        first = {name: seconds(step, 1) for name, step in steps.items()}
        times = dict(zip(steps, seconds_in_turns(list(steps.values()), 25), strict=True))
        for name, step in steps.items():
            remark = f"compiles in {first[name]:.0f} s" * (name == "torchsplit")
            ratio, memory = times["deepinv"] / times[name], peak_megabytes(step, device)
            rows.append(
                (
                    title * (name == "deepinv"),
                    name,
                    f"{1e3 * times[name]:.0f}",
                    f"{ratio:.1f}",
                    f"{memory:.0f}",
                    remark,
                )
            )
    return table(["Case", "Library", "Milliseconds", "Speed-up", "Peak MB", "Remark"], rows)
