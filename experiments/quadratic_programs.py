"""Maros and Meszaros's quadratic programs, stated as they come, against OSQP."""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import clarabel
import numpy as np
import osqp
import scipy.io
import scipy.sparse
import torch

import torchsplit as ts
from experiments.publish import publish, table
from torchsplit.functions import Box, Quadratic
from torchsplit.linops import Matrix

ACCURACY = 1e-3


class Program(NamedTuple):
    """Minimise `x'Px/2 + q'x` with `lower ≤ Ax ≤ upper`."""

    P: scipy.sparse.csc_matrix
    q: np.ndarray
    A: scipy.sparse.csc_matrix
    lower: np.ndarray
    upper: np.ndarray

    def value(self, x: np.ndarray) -> float:
        return float(x @ self.P @ x / 2 + self.q @ x)

    def error(self, x: np.ndarray, best: np.ndarray) -> float:
        """Return the relative error in the objective, or in a constraint if that is larger."""
        image, terms = self.A @ x, abs(self.A) @ abs(best)
        violation = abs(image - image.clip(self.lower, self.upper)) / np.maximum(terms, 1)
        return max(abs(self.value(x) / self.value(best) - 1), violation.max())


def read(path: Path) -> Program:
    stored = scipy.io.loadmat(path)
    return Program(
        stored["P"], stored["q"].ravel(), stored["A"], stored["l"].ravel(), stored["u"].ravel()
    )


def by_interior_points(p: Program) -> np.ndarray:
    lower, upper = p.lower.astype(float), p.upper.astype(float)
    equal = lower == upper
    below, above = ~equal & (upper < 1e19), ~equal & (lower > -1e19)
    rows = scipy.sparse.vstack([p.A[equal], p.A[below], -p.A[above]], "csc")
    cones = [
        clarabel.ZeroConeT(int(equal.sum())),
        clarabel.NonnegativeConeT(int(below.sum() + above.sum())),
    ]
    settings, ends = (
        clarabel.DefaultSettings(),
        np.concatenate([upper[equal], upper[below], -lower[above]]),
    )
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        scipy.sparse.triu(p.P, format="csc"), p.q.astype(float), rows, ends, cones, settings
    ).solve()
    assert solution.status == clarabel.SolverStatus.Solved
    return np.array(solution.x)


def by_torchsplit(p: Program) -> tuple[np.ndarray, bool, int]:
    problem = Quadratic(p.P, p.q) + Box(p.lower, p.upper) @ Matrix(p.A)
    result = ts.solve(problem, torch.zeros(1, len(p.q), dtype=torch.float64), progress=False)
    return result.solution[0].numpy(), bool(result.converged), result.iterations


def by_osqp(p: Program) -> tuple[np.ndarray, bool, int]:
    """With our tolerance, many more iterations than its default, and polishing."""
    solver, (q, lower, upper) = osqp.OSQP(), (v.astype(float) for v in (p.q, p.lower, p.upper))
    options = {"eps_abs": 1e-4, "eps_rel": 1e-4, "max_iter": 100_000, "polishing": True}
    solver.setup(
        p.P,
        q,
        p.A,
        np.where(lower < -1e19, -np.inf, lower),
        np.where(upper > 1e19, np.inf, upper),
        verbose=False,
        **options,
    )
    result = solver.solve(raise_error=False)
    return result.x, result.info.status == "solved", result.info.iter


def cells(
    solve: Callable[[Program], tuple[np.ndarray, bool, int]], p: Program, best: np.ndarray
) -> list[object]:
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        x, converged, iterations = solve(p)
    seconds, error = time.perf_counter() - start, p.error(x, best)
    verdict = "stopped" if not converged else "solved" if error <= ACCURACY else "**wrong**"
    return [verdict, f"{error:.0e}", iterations, f"{seconds:.2g}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the .mat files of the set")
    parser.add_argument("--write", action="store_true", help="update the table in docs/")
    arguments = parser.parse_args()
    programs = {path.stem: read(path) for path in sorted(arguments.folder.glob("*.mat"))}
    by_torchsplit(next(iter(programs.values())))  # loads what a first call does
    rows = []
    for name, program in programs.items():
        best = by_interior_points(program)
        rows.append([name, *cells(by_torchsplit, program, best), *cells(by_osqp, program, best)])
    figures = ["Error", "Iterations", "Seconds"]
    publish(
        "quadratic_programs",
        table(["Problem", "torchsplit", *figures, "OSQP", *figures], rows),
        write=arguments.write,
    )
