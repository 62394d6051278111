"""A script that runs alone or as one of several ranks, and stores what it finds."""

import os
import sys
from pathlib import Path

import torch

import torchsplit as ts
from torchsplit.functions import L21, NonNegative, SquaredDistance
from torchsplit.linops import Gradient, Radon

PIECES = 6
ANGLES = torch.arange(18) * torch.pi / 18
TRUTH = torch.nn.functional.pad(
    torch.rand(2, 1, 3, 3, generator=torch.Generator().manual_seed(1))
    .repeat_interleave(4, 2)
    .repeat_interleave(4, 3),
    [2] * 4,
)
COMMON = NonNegative() + 0.3 * L21() @ Gradient()
IN_PAIRS = ts.sweeps.Subsets(
    [[k // 2 == turn for k in range(PIECES)] + [True] for turn in range(3)]
)


def piece(j):
    A = Radon(16, ANGLES[j::PIECES])
    return SquaredDistance(A(TRUTH)) @ A


def run(solve, **options):
    iterates, generator = [], torch.Generator().manual_seed(int(os.environ.get("RANK", "0")))
    result = solve(
        0 * TRUTH,
        tol=1e-3,
        generator=generator,
        callback=lambda p: iterates.append(p.solution),
        **options,
    )
    return result, torch.stack(iterates)


if __name__ == "__main__":
    torch.set_num_threads(1)
    own = ts.distributed.share(PIECES)
    pieces, report = [piece(j) for j in own], {}
    result, iterates = run(
        lambda x0, **options: ts.distributed.solve(pieces, COMMON, x0, **options)
    )
    report |= {"iterates": iterates, "solution": result.solution, "converged": result.converged}
    report |= {"duals": [tuple(v.shape) for v in result.dual], "holds": result.certificate.holds}
    try:
        ts.distributed.solve([SquaredDistance(TRUTH / own.start)], COMMON, TRUTH)
    except (RuntimeError, ValueError) as error:
        report["bad data"] = str(error)
    torch.save(report, Path(sys.argv[1]) / f"{own.start}.pt")
    ts.distributed.solve(
        pieces, COMMON, TRUTH, callback=lambda p: own.start and p.iteration == 5 and os._exit(9)
    )
