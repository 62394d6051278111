"""Simulates and reconstructs radial MRI of a phantom: 8 coils, and 40 of the 402 spokes needed."""

import argparse
from pathlib import Path

import skimage.data
import skimage.transform
import torch

import torchsplit as ts
from torchsplit.functions import L21, SquaredDistance
from torchsplit.imaging import write_image
from torchsplit.imaging.metrics import psnr
from torchsplit.linops import NUFFT, Gradient

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", "-o", type=Path, required=True)
arguments = parser.parse_args()

generator = torch.manual_seed(0)
truth = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (256, 256))
truth = torch.tensor(truth).float()[None, None]
place, wires = torch.linspace(-1, 1, 256), 1.6 * (2j * torch.pi * torch.arange(8) / 8).exp()
maps = 1 / (place + 1j * place[:, None] - wires[None, :, None, None])
maps = maps / maps.norm(dim=1, keepdim=True)
angles, radii = torch.arange(40) * torch.pi / 40, torch.arange(-256, 256) * torch.pi / 256
spokes = radii[:, None] * torch.stack([angles.sin(), angles.cos()], 1)[:, None]
scanner = NUFFT((256, 256), spokes, maps)
y = scanner(truth) + 0.01 * torch.randn(1, 8, 40, 512, dtype=maps.dtype, generator=generator)

# Weighting the samples and the data alike evens out the crowded centre of k-space.
weights = scanner.density_compensation().sqrt()
A, y = NUFFT((256, 256), spokes, maps, weights=weights), weights * y
gridded = A.adjoint(y)
problem = (SquaredDistance(y) @ A).split(4) + 0.001 * L21() @ Gradient()
result = ts.solve(problem, gridded, tol=1e-2, generator=generator)
pair = gridded.abs(), result.solution.abs()
print(result, result.certificate, *[f"{psnr(x, truth).item():.1f} dB" for x in pair], sep="\n")
write_image(arguments.output, 2 * torch.cat(pair, -1)[0])
