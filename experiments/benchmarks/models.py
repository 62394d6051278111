"""The shipped denoiser, against one pass of DnCNN's architecture."""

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
    y, ours, theirs = (
        cases.denoising(device).y,
        load_pretrained("adaptive").to(device),
        dncnn().to(device),
    )
    calls = {"`adaptive`": lambda: ours(y, 0.1), "DnCNN": lambda: theirs(y)}
    for call in calls.values():
        call()
    times = seconds_in_turns([[call] for call in calls.values()], 7)
    rows = [
        (name, t.cell(), f"{t.median / times[0].median:.1f}")
        for name, t in zip(calls, times, strict=True)
    ]
    return table(["Model, on 512²", "Seconds", "Over the first"], rows)
