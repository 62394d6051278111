"""Writes the first weights of `general`: those of `adaptive`, wherever they fit."""

import argparse
import math
from pathlib import Path

import torch

from torchsplit.imaging import load_pretrained, save_model
from torchsplit.imaging.models import General

_GAIN = 2.0  # by which the filters of `adaptive` are stronger


@torch.no_grad()
def start() -> General:
    torch.manual_seed(0)
    model, prior = General(), load_pretrained("adaptive").prior
    old, new = prior.network, model.network
    pairs = [
        (new.enter, old.down[0]),
        (new.leave, old.up[2]),
        (new.bottom[4], old.bottom[3]),
        *zip(new.down, old.down[1:], strict=True),
        *zip(new.bottom[:3], old.bottom[:3], strict=True),
        *zip(new.up, old.up[:2], strict=True),
    ]
    for target, source in pairs:
        target.load_state_dict(source.state_dict())
    for parameter in new.bottom[3].second.parameters():
        parameter.zero_()
    for tail in new.tails:
        tail.load_state_dict({name: value / 2 for name, value in old.tail.state_dict().items()})
    new.head.weight.zero_()[:, [2, 0]] = old.head.weight
    new.head.bias.copy_(old.head.bias)

    model.taps.copy_(prior.taps * prior.log_gain.exp() * (10 / prior.size / _GAIN))
    model.smoothing.log.copy_(3 * prior.log_smoothing + math.log(0.02 / _GAIN**2))
    # Its weights are a power of the noise level. The first feature is half the level's logarithm.
    exponent, features = prior.exponent.flatten(), len(model.describe[0].weight.T)
    offset = 3 * prior.log_weight.flatten() + exponent * math.log(0.05 / 0.1)
    count = len(offset)
    new.biases.bias[-2 * count :] = torch.cat([offset, offset + 0.7])
    new.biases.weight[-2 * count :, -features] = 2 * exponent.repeat(2)
    model.describe[0].weight.mul_(4)
    for name, parameter in model.named_parameters():
        if name.endswith("relaxation.raw"):
            parameter.fill_(-2.3)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    save_model(parser.parse_args().output, start())


if __name__ == "__main__":
    main()
