"""Reconstructs a measured sinogram of a tooth, with subsets of views as random blocks."""

import argparse
from pathlib import Path

import h5py
import torch

import torchsplit as ts
from torchsplit.functions import L21, NonNegative, SquaredDistance
from torchsplit.imaging import write_image
from torchsplit.linops import Gradient, Radon

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scan", type=Path, help="a Data Exchange HDF5 file")
parser.add_argument("--output", "-o", type=Path, required=True)
arguments = parser.parse_args()

with h5py.File(arguments.scan) as file:
    names = ("data", "data_dark", "data_white", "theta")
    counts, dark, white, degrees = (torch.tensor(file[f"exchange/{n}"][()]).float() for n in names)
transmission = (counts - dark.mean(0)) / (white.mean(0) - dark.mean(0))
sinogram, angles = -transmission[:, 0].clamp(min=1e-6).log(), degrees.deg2rad()

# The centre of mass of a view moves on a sinusoid around the rotation axis.
mass = sinogram.clamp(min=0.05) - 0.05
centres = mass @ torch.arange(mass.shape[1]).float() / mass.sum(1)
waves = torch.stack([torch.ones_like(angles), angles.cos(), angles.sin()], 1)
axis = float(torch.linalg.lstsq(waves, centres[:, None]).solution[0])

radon, y = Radon(400, angles, detectors=sinogram.shape[1], center=axis), sinogram[None, None]
backprojected = radon.filtered_backprojection(y)
problem = (SquaredDistance(y) @ radon).split(20) + 0.15 * L21() @ Gradient() + NonNegative()
result = ts.solve(problem, backprojected, tol=1e-2, generator=torch.manual_seed(0))
print(f"The rotation axis is at detector {axis:.1f}.", result, result.certificate, sep="\n")
pair = torch.cat([backprojected, result.solution], -1)[0]
write_image(arguments.output, pair / result.solution.quantile(0.999))
