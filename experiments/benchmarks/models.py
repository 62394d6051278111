"""The shipped models, against one pass of DnCNN's architecture."""

import torch
from torch import nn

from experiments.benchmarks import cases
from experiments.benchmarks.measuring import seconds_in_turns
from experiments.publish import table
from torchsplit.imaging import load_pretrained


def dncnn() -> nn.Module:
    """Seventeen convolutions of 64 channels, with any normalisation folded in."""
    widths, layers = [1, *[64] * 16, 1], []
    for given, made in zip(widths, widths[1:], strict=False):  # noqa: RUF007
        layers += [nn.Conv2d(given, made, 3, padding=1), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers[:-1]).to(memory_format=torch.channels_last)


@torch.no_grad()
def run(device: torch.device, write: bool) -> str:
    noisy, blurred = cases.denoising(device), cases.deblurring(device)
    theirs, general, adaptive = (
        model.to(device) for model in (dncnn(), *map(load_pretrained, ("general", "adaptive")))
    )
    calls = {
        "DnCNN": lambda: theirs(noisy.y),
        "`general`, denoising": lambda: general(noisy.y, 0.1),
        "`general`, deblurring": lambda: general(blurred.y, 0.01, blurred.operator),
        "`adaptive`, denoising": lambda: adaptive(noisy.y, 0.1),
    }
    for call in calls.values():
        call()
    times = seconds_in_turns([[call] for call in calls.values()], 5)
    rows = [
        (name, t.cell(), f"{t.median / times[0].median:.2f}")
        for name, t in zip(calls, times, strict=True)
    ]
    return table(["Grey, 512²", "Seconds", "Over the first"], rows)
