"""Reconstructs a transmission scan of few photons, with the Poisson likelihood of its counts."""

import argparse
from pathlib import Path

import scipy.io
import torch

import torchsplit as ts
from torchsplit.functions import L21, NonNegative, Transmission
from torchsplit.imaging import write_image
from torchsplit.linops import Gradient, Radon

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("counts", type=Path, help="a .mat file whose `test` is (bins, views)")
parser.add_argument("blank", type=Path, help="the same without the object")
parser.add_argument("--output", "-o", type=Path, required=True)
arguments = parser.parse_args()

counts, blank = (
    torch.tensor(scipy.io.loadmat(path)["test"]).T[None, None]
    for path in (arguments.counts, arguments.blank)
)
views, bins = counts.shape[2:]
radon = Radon(bins, torch.arange(views) * torch.pi / views, detectors=bins)
backprojected = radon.filtered_backprojection((blank / counts.clamp(min=0.5)).log())
problem = (Transmission(counts, blank) @ radon).split(12) + 60 * L21() @ Gradient() + NonNegative()
result = ts.solve(problem, backprojected, tol=1e-3, generator=torch.manual_seed(0))
print(result, result.certificate, sep="\n")
pair = torch.cat([backprojected, result.solution], -1)[0]
write_image(arguments.output, pair / result.solution.quantile(0.999))
