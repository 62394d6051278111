"""Choosing a kernel from the structure of a run."""

from typing import Any

from torchsplit._support.arrays import kernels_take
from torchsplit._support.modes import own_class
from torchsplit.layers.condat_vu import CondatVu
from torchsplit.layers.dual_forward_backward import DualForwardBackward
from torchsplit.layers.spdhg import SPDHG
from torchsplit.linops import FilterBank, Gradient
from torchsplit.runs.run import Run
from torchsplit.runs.sequences import sequences_of
from torchsplit.solving.fast.forms import dual_form, tensors_of


def with_kernels(run: Run[Any]) -> Run[Any]:
    """Return a run that takes the same steps by kernels, or else this one."""
    problem, layer = run.problem, own_class(run.layer)
    if type(run) is not Run or layer not in (CondatVu, DualForwardBackward, SPDHG):
        return run
    if run.layer.errors or sequences_of(run.layer, len(run.blocks)):
        return run
    if len(problem.x0) > 1 or not kernels_take(*problem.x0):
        return run
    if layer is DualForwardBackward and len(problem.g) > 1:
        return run
    (x,) = problem.x0
    for k, (g, row, u) in enumerate(zip(problem.g, problem.L.rows, problem.L.range, strict=True)):
        operator = row[0]
        if not isinstance(operator, (Gradient, FilterBank)) or (form := dual_form(g, u)) is None:
            continue
        if kernels_take(*tensors_of(form)) and (lines := operator.lines(x)) is not None:
            from torchsplit.solving.fast import local_runs
            from torchsplit.solving.fast.local_term import LocalTerm

            kinds = {CondatVu: local_runs.CondatVuRun, SPDHG: local_runs.SPDHGRun}
            return kinds.get(layer, local_runs.DualRun)(run, k, LocalTerm(operator, lines, form, x))
    return run


def kernels_of(run: Run[Any]) -> tuple[str, ...]:
    """Name the kernels that a run calls."""
    operators = [A for term in run.problem.terms for A in term.row.values()]
    parts = [part for owner in (*run.problem.f, *operators) for part in owner.modules()]
    names = [run.kernel_name, *[getattr(part, "kernel_name", None) for part in parts]]
    return tuple(dict.fromkeys(name for name in names if name))
