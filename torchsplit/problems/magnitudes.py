"""The sizes against which each entry of a problem with matrices is judged."""

import torch

from torchsplit._support.tensors import real_dtype
from torchsplit.linops.coupling import Coupling
from torchsplit.linops.equilibration import Balance, entrywise, equilibrate
from torchsplit.problems.bound import Bound


def whole(problem: Bound) -> Coupling:
    """Return the operators of all the terms, in their order."""
    return Coupling([term.row for term in problem.terms], problem.x0, problem.images)


def absolute(problem: Bound) -> Coupling | None:
    """Return the operator of the entries' absolute values, for a problem on vectors that has it."""

    def find(problem: Bound) -> Coupling | None:
        return entrywise(whole(problem), 1) if all(x.ndim == 2 for x in problem.x0) else None

    return problem.once("absolute", find)


def balance_of(problem: Bound) -> Balance:
    """Return units for the blocks and all the terms. They are ones where entries are unknown."""
    return problem.once("balance", _balance)


def _balance(problem: Bound) -> Balance:
    L = whole(problem)
    coupling = [k for k, term in enumerate(problem.terms) if term.bare_block() is None]
    columns, rows = (
        [torch.ones(x.shape, dtype=real_dtype(x), device=x.device) for x in spaces]
        for spaces in (L.domain, L.range)
    )
    squares = entrywise(
        Coupling([L.rows[k] for k in coupling], L.domain, [L.range[k] for k in coupling]), 2
    )
    if squares is None or not coupling:
        return Balance(columns, rows)
    found = equilibrate(squares, [()] * len(columns), [()] * len(coupling))
    known = dict(zip(coupling, found.rows, strict=True))
    bare = [term.bare_block() or 0 for term in problem.terms]
    return Balance(found.columns, [known.get(k, 1 / found.columns[i]) for k, i in enumerate(bare)])
