"""Default steps against the best constant steps that a search finds."""

import functools
from collections.abc import Callable

import torch

import torchsplit as ts
from experiments.benchmarks import cases
from experiments.benchmarks.cases import Case, seeded
from experiments.benchmarks.measuring import Method, Steps, Watch, iterations_needed, tuned
from experiments.publish import table
from torchsplit.linops import Blur, Radon

CAP = 40_000


def stepping(case: Case, layer: ts.Layer | None, problem: object) -> Method:
    """Run a layer, or the one that `solve` chooses, so that its iterates can be watched."""

    def run(n: int) -> torch.Tensor:
        options = {"layer": layer, "generator": seeded(), "progress": False}
        return ts.solve(problem, case.x0, tol=0, max_iterations=n, **options).solution

    def watched(n: int, watch: Watch) -> None:
        options = {"layer": layer, "generator": seeded(), "progress": False}
        ts.solve(
            problem,
            case.x0,
            tol=0,
            max_iterations=n,
            callback=lambda p: watch(lambda: p.solution),
            **options,
        )

    return Method(run, watched)


def _family(case: Case, blocks: bool) -> tuple[str, Callable[..., Method], Steps]:
    """Return the label of the constant steps, the method that they give, and a first guess."""
    problem = case.problem(blocks=blocks)
    if isinstance(case.operator, Radon):
        n = cases.SUBSETS if blocks else 1
        sweep = ts.sweeps.Subsets([[j == k for j in range(n)] + [True] for k in range(n)])

        def tomography(data: float, tv: float) -> Method:
            steps = {"dual_step_size": [data] * n + [tv]}
            layer = ts.SPDHG(sweep=sweep, **steps) if blocks else ts.CondatVu(**steps)
            return stepping(case, layer, problem)

        return "σ = {:g}, {:g}", tomography, (0.4 if blocks else 0.1, 150)
    fit, tv = problem.summands()
    exact = ts.Problem([fit], [ts.Term(tv, ts.linops.Identity())])

    def restoration(tau: float) -> Method:
        return stepping(case, ts.CondatVu(step_size=tau, relaxation=1.95), exact)

    return "τ = {:g}", restoration, (2.0 if isinstance(case.operator, Blur) else 0.04,)


@functools.cache
def best_constant_steps(case: Case, *, blocks: bool) -> tuple[str, int, Method]:
    label, make, start = _family(case, blocks)
    steps, count = tuned(make, start, case.reached, CAP)
    return label.format(*steps), count, make(*steps)


@torch.no_grad()
def run(device: torch.device, write: bool) -> str:
    rows = []
    for build in (cases.denoising, cases.deblurring, cases.tomography):
        case = build(device)
        solvers = [case.solver(blocks=True, scale=scale) for scale in (1, 1e-3, 1e3)]
        counts = [iterations_needed(solver, case.reached, CAP) for solver in solvers]
        label, best, _ = best_constant_steps(case, blocks=True)
        rows.append((case.title, *counts, f"{best} ({label})", f"{max(counts) / best:.2f}"))
        print(rows[-1], flush=True)
    header = [
        "Case",
        "Default steps",
        "Data × 0.001",
        "Data × 1000",
        "Best constant steps",
        "Worst ratio",
    ]
    return table(header, rows)
