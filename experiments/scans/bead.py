"""Deconvolves a microscope's stack of a bead, by its measured point-spread function."""

import argparse
from pathlib import Path

import tifffile
import torch

import torchsplit as ts
from torchsplit.functions import L21, NonNegative, Poisson
from torchsplit.imaging import write_image
from torchsplit.linops import Blur, Gradient

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("stack", type=Path, help="a TIFF stack")
parser.add_argument("kernel", type=Path, help="its centred point-spread function")
parser.add_argument("--output", "-o", type=Path, required=True)
arguments = parser.parse_args()

y, kernel = (torch.tensor(tifffile.imread(path)) for path in (arguments.stack, arguments.kernel))
y, blur = y[None, None], Blur(kernel / kernel.sum())
problem = Poisson(y, background=y.min()) @ blur + 1e-3 * L21() @ Gradient() + NonNegative()
result = ts.solve(problem, y - y.min(), tol=1e-2)
print(result, result.certificate, sep="\n")

# The middle slice across the optical axis, and then along it.
middle = len(kernel) // 2
slices = [torch.cat([x[0, :, middle - 5], x[0, :, :, middle]], -1) for x in (y, result.solution)]
picture = torch.cat([image / image.max() for image in slices], -1)
write_image(arguments.output, picture.repeat_interleave(3, 1).repeat_interleave(3, 2))
