"""Draws fresh weights for the units of `general`'s network that hardly ever fire.

Their outputs start at zero, so the model restores as before and further training can use them.
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor
from torchvision.transforms.v2.functional import rgb_to_grayscale

from experiments.protocols import pictures
from torchsplit.imaging import load_model, save_model, tasks
from torchsplit.imaging.models import Model
from torchsplit.imaging.models.general.observer import Residual

_RARELY = 0.02  # of the pixels, in the task where the unit fires most
_SPREAD = 0.7  # the deviation of a fresh unit's input


def inputs_of_blocks(model: Model, colour: Tensor) -> dict[Residual, list[Tensor]]:
    """Return what each block is given, in each look at each of some problems."""
    seen: dict[Residual, list[Tensor]] = {m: [] for m in model.modules() if isinstance(m, Residual)}
    hooks = [m.register_forward_pre_hook(lambda m, x: seen[m].append(x[0].clone())) for m in seen]
    grey = rgb_to_grayscale(colour)
    problems = [(tasks.Denoising(sigma), x) for sigma in (0.03, 0.1) for x in (grey, colour)]
    problems += [(task, grey) for task in (tasks.Deblurring(), tasks.Inpainting())]
    for task, x in problems:
        model.restore(task.degrade(x))
    for hook in hooks:
        hook.remove()
    return seen


def revive(block: Residual, inputs: list[Tensor]) -> int:
    """Return how many units were drawn afresh."""
    first, second = block.first, block.second
    assert first.bias is not None and second.bias is not None  # noqa: PT018

    def responses() -> Tensor:
        return torch.cat([first(x).transpose(0, 1).flatten(1) for x in inputs], 1)

    firing = torch.stack([(first(x) > 0).float().mean((0, 2, 3)) for x in inputs])
    dead = firing.amax(0) < _RARELY
    second.bias += second.weight[:, dead].sum((2, 3)) @ responses().relu().mean(1)[dead]
    second.weight[:, dead] = 0
    first.weight[dead] = torch.randn_like(first.weight[dead])
    first.weight[dead] *= _SPREAD / responses().std(1)[dead, None, None, None]
    first.bias[dead] -= responses().mean(1)[dead]
    return int(dead.sum())


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "pictures", "output"):
        parser.add_argument(name, type=Path)
    given = parser.parse_args()
    torch.manual_seed(0)
    model = load_model(given.model)
    seen = inputs_of_blocks(model, torch.stack(pictures(given.pictures, 25, 96)))
    print("Units drawn afresh, by block:", [revive(*pair) for pair in seen.items()])
    save_model(given.output, model)


if __name__ == "__main__":
    main()
