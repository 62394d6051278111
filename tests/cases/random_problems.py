"""Problems drawn from the catalogue, in random units, with their optimum from CVXPY.

CVXPY solves the problem in the units in which it was drawn. The one that `solve` gets is the same
under `x = columns · (x_drawn + offset)`, with new units for its rows and for its objective.
"""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
import torch

import torchsplit as ts
from torchsplit import functions as fn
from torchsplit.linops import Matrix

# Each takes data `y`, and gives the function of `unit · u` and the same of `u` for CVXPY.
LOSSES = {
    "squares": lambda y, unit: (
        fn.SquaredDistance(unit * y, unit**-2),
        lambda u: cp.sum_squares(u - y) / 2,
    ),
    "absolute": lambda y, unit: (
        fn.Shifted(1 / unit[None] * fn.L1(), unit * y),
        lambda u: cp.norm1(u - y),
    ),
    "huber": lambda y, unit: (
        fn.Shifted(1 / unit[None] * fn.Huber(unit[None]), unit * y),
        lambda u: cp.sum(cp.huber(u - y)) / 2,
    ),
    "logistic": lambda y, unit: (
        fn.Logistic(np.sign(y) / unit),
        lambda u: cp.sum(cp.logistic(-cp.multiply(np.sign(y), u))),
    ),
    "hinge": lambda y, unit: (
        fn.Hinge(np.sign(y) / unit),
        lambda u: cp.sum(cp.pos(1 - cp.multiply(np.sign(y), u))),
    ),
    "equations": lambda y, unit: (fn.Point(unit * y), lambda u: [u == y]),
    "band": lambda y, unit: (
        fn.Box(unit * (y - 0.5), unit * (y + 1)),
        lambda u: [u >= y - 0.5, u <= y + 1],
    ),
    "inequalities": lambda y, unit: (fn.Box(upper=unit * y), lambda u: [u <= y]),
}
# These couple entries, so they take one unit.
NORMS = {
    "euclidean": lambda y, unit: (
        fn.Shifted(1 / unit[0] * fn.L2(), unit * y),
        lambda u: cp.norm2(u - y),
    ),
    "chebyshev": lambda y, unit: (
        fn.Shifted(1 / unit[0] * fn.LInf(), unit * y),
        lambda u: cp.norm_inf(u - y),
    ),
    "ball": lambda y, unit: (
        fn.Shifted(fn.L2Ball(2 * unit[0]), unit * y),
        lambda u: [cp.norm2(u - y) <= 2],
    ),
}
PENALTIES = {
    "l1": lambda c, unit: (1 / unit[None] * fn.L1(), cp.norm1),
    "ridge": lambda c, unit: (unit[None] ** -2 * fn.SquaredL2(), lambda x: cp.sum_squares(x) / 2),
    "elastic net": lambda c, unit: (
        fn.ElasticNet(1 / unit[None], unit[None] ** -2),
        lambda x: cp.norm1(x) + cp.sum_squares(x) / 2,
    ),
    "box": lambda c, unit: (fn.Box(-unit, unit), lambda x: [cp.abs(x) <= 1]),
    "nonnegative": lambda c, unit: (fn.NonNegative(), lambda x: [x >= 0]),
    "linear": lambda c, unit: (fn.Linear(c / unit), lambda x: c @ x),
    "quadratic": lambda c, unit: (
        fn.Quadratic((np.outer(c, c) + np.eye(len(c)) / 10) / np.outer(unit, unit), c / unit),
        lambda x: cp.square(c @ x) / 2 + cp.sum_squares(x) / 20 + c @ x,
    ),
}
COUPLING_PENALTIES = {
    "simplex": lambda c, unit: (fn.Simplex(2 * unit[0]), lambda x: [x >= 0, cp.sum(x) == 2]),
    "l1 ball": lambda c, unit: (fn.L1Ball(3 * unit[0]), lambda x: [cp.norm1(x) <= 3]),
    "l2": lambda c, unit: (1 / unit[0] * fn.L2(), cp.norm2),
}
LAYERS = [None] * 6 + [ts.CondatVu, ts.PrimalDualDouglasRachford, ts.ADMM, ts.SPDHG]


class Drawn(NamedTuple):
    name: str
    problem: object
    x0: torch.Tensor
    options: dict
    #: Of the problem as it was drawn.
    judge: cp.Problem
    variable: cp.Variable
    restore: object

    def error(self, solution):
        """Return the relative error in the objective, or the violation of a constraint."""
        self.variable.value = self.restore(solution[0].double().numpy())
        violations = [np.max(constraint.violation()) for constraint in self.judge.constraints]
        size = max(1, np.abs(self.variable.value).max())
        excess = abs(self.judge.objective.value - self.judge.solution.opt_val)
        return max(
            excess / max(abs(self.judge.solution.opt_val), 1e-2), max(violations, default=0) / size
        )


def draw(seed):
    rng = np.random.default_rng(seed)

    def pick(table):
        return list(table)[rng.integers(len(table))]

    def units(count, *, tied):
        spread = 0 if tied else rng.choice([0, 1, 3])
        return 10 ** (rng.uniform(-spread, spread, count) + rng.choice([0, rng.uniform(-6, 6)]))

    n, narrow = rng.integers(2, 13), rng.random() < 0.3
    names = [pick(PENALTIES | COUPLING_PENALTIES) for _ in range(rng.integers(1, 3))]
    columns, x = units(n, tied=bool(set(names) & set(COUPLING_PENALTIES))), cp.Variable(n)
    offset = rng.normal(size=n) * (0 if narrow else rng.choice([0, 0, 1e2, 1e4]))
    functions, parts = [], []
    for name in names:
        function, judged = (PENALTIES | COUPLING_PENALTIES)[name](rng.normal(size=n), columns)
        functions.append(fn.Shifted(function, columns * offset) if offset.any() else function)
        parts.append(judged(x))
    for _ in range(rng.integers(1, 3)):
        names.append(pick(LOSSES | NORMS))
        m = rng.integers(1, n) if names[-1] == "equations" else rng.integers(2, 25)
        A = rng.normal(size=(m, n)) + rng.choice([0, 0, 3])
        y, rows = (
            A @ rng.dirichlet(np.ones(n)) * 2 + rng.choice([0.1, 0.4]) * rng.normal(size=m),
            units(m, tied=names[-1] in NORMS),
        )
        function, judged = (LOSSES | NORMS)[names[-1]](y, rows)
        function = fn.Shifted(function, rows * (A @ offset)) if offset.any() else function
        matrix = rows[:, None] * A / columns
        functions.append(
            function @ Matrix(scipy.sparse.csr_array(matrix) if rng.random() < 0.2 else matrix)
        )
        parts.append(judged(A @ x))
    cost = sum(part for part in parts if not isinstance(part, list))
    judge = cp.Problem(
        cp.Minimize(cost), [c for part in parts if isinstance(part, list) for c in part]
    )
    with warnings.catch_warnings(action="ignore"):
        judge.solve("CLARABEL")
    worth, kind = 10 ** rng.choice([0, rng.uniform(-8, 8)]), pick(LAYERS)
    problem = sum(functions[j] for j in rng.permutation(len(functions)))
    options = {"layer": kind and kind(), "max_iterations": 2000 if kind is None else 400}
    x0 = torch.zeros(1, n, dtype=torch.float32 if narrow else torch.float64)
    label = f"{' + '.join(names)}, {kind and kind.__name__}, {x0.dtype}, {abs(offset).max():.0e}"
    return Drawn(
        label,
        problem if worth == 1 else worth * problem,
        x0,
        options,
        judge,
        x,
        lambda z: z / columns - offset,
    )


def verdict(seed):
    """Return the status that `solve` reports, and what is untrue about it, if anything is."""
    try:
        drawn = draw(seed)
    except cp.SolverError:
        return "unjudged", None
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        result = ts.solve(
            drawn.problem, drawn.x0, generator=torch.Generator().manual_seed(seed), **drawn.options
        )
    (status,), truth = result.status, drawn.judge.status
    if "inaccurate" in truth:
        return "unjudged", None
    label = f"{'default' if drawn.options['layer'] is None else 'given layer'}, {truth}: {status}"
    if status == "converged":
        error = drawn.error(result.solution) if truth == "optimal" else np.inf
        return (
            label,
            None if error < 1e-3 else f"{seed}: {drawn.name} is {truth}, error {error:.1e}",
        )
    # A problem may be infeasible and have a direction of descent as well.
    wrong = status == "non-finite" or (status != "stopped short" and truth == "optimal")
    return label, f"{seed}: {drawn.name} is {truth}, not {status}" if wrong else None
