"""A run: one problem, the iterates, and the iteration and steps that are in use."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, Protocol, Self

import torch
from torch import Tensor, nn

from torchsplit._support.modes import on_host, own_class
from torchsplit._support.tensors import Scalar, epsilon, norm
from torchsplit.certificate import Hypothesis
from torchsplit.errors import Error, InexactSolve
from torchsplit.functions.base import Function
from torchsplit.problems.bound import Bound
from torchsplit.problems.statement import Statement
from torchsplit.runs.seeds import per_rank
from torchsplit.runs.sequences import sequences_of, with_steps
from torchsplit.runs.variables import V, Variables
from torchsplit.steps import Limit, Step, Steps
from torchsplit.sweeps import Full, Sweep
from torchsplit.sweeps.base import Active

__all__ = ["Iteration", "Rescaled", "Run", "Variables"]

# Running sums are recomputed this often, in iterations or in passes over the blocks if that is
# rarer. Their float32 error then stays near thirty roundings.
_REFRESH_ITERATIONS, _REFRESH_PASSES = 1000, 20


class Iteration(Protocol[V]):
    """All that runs know of a layer: its settings and its mathematics. `Layer` documents each."""

    @property
    def takes_fixed_points(self) -> bool: ...
    @property
    def varies_step_size(self) -> bool: ...
    @property
    def tiled_variable(self) -> str | None: ...

    sweep: Sweep
    step_size: Step
    errors: dict[str, Error]
    n_blocks: int | None
    strict: bool

    def arrange(self, statement: Statement) -> Statement: ...
    def blocks(self, problem: Bound) -> list[Tensor]: ...
    def steps(self, run: Run[V]) -> Steps: ...
    def start(self, run: Run[V], x: list[Tensor], v: list[Tensor] | None) -> V: ...
    def step(self, run: Run[V], z: V, active: Active) -> None: ...
    def primal(self, run: Run[V], z: V) -> list[Tensor]: ...
    def dual(self, run: Run[V], z: V) -> list[Tensor]: ...
    def refresh(self, run: Run[V], z: V) -> None: ...
    def hypotheses(self, run: Run[V]) -> list[Hypothesis]: ...
    def cited_theorem(self, run: Run[V]) -> str: ...
    def refusal(self, cause: str, remedy: str) -> ValueError: ...
    def parameters(self) -> Iterator[nn.Parameter]: ...


class Rescaled(Generic[V]):
    """Marks an iteration whose fixed points depend on its steps."""

    def rescale(self, run: Run[V], z: V, old: Steps) -> None:
        """Move the iterates after a change of steps."""
        raise NotImplementedError

    def settle(self, run: Run[V], z: V) -> None:
        """Carry out the moves that `rescale` has put off."""
        raise NotImplementedError


class Run(Generic[V]):
    """What a layer's methods work on.

    Attributes:
        problem: The functions `f`, `g` and `h`, and the operators `L`.
        blocks: A stand-in for each block that the sweep activates.
        steps: The current steps.
        z: The iterates.
        iteration: How many steps have been taken.
        balance: The scale of the steps that the theory leaves free, if the layer has one.
    """

    steps: Steps
    z: V
    #: Those of its layer's quantities that change with the iteration.
    sequences: Mapping[str, Step] = {}
    #: Where one of them first left its range, if the layer is not strict.
    strayed: str | None = None
    #: The CPU kernel that takes its iterations, if one does.
    kernel_name: str | None = None
    #: How it departs from the plain iteration of its layer, for the certificate.
    remark: str | None = None
    #: About how many passes a stopping check costs, for a run of which they are a large part.
    check_cost: float = 1
    #: Whether its estimate is the output of a prox.
    ends_on_prox: bool = False
    #: Whether `solve` is to leave its steps alone, and whether it is to call `refocus` instead.
    adapts_itself = refocuses = False
    #: The further attributes that change as it goes.
    remembered: tuple[str, ...] = ()

    def __init__(self, layer: Iteration[V], problem: Bound, seed: int = 0) -> None:
        self.layer, self.problem, self.seed = layer, problem, seed
        self.blocks = self._blocks()
        self.iteration = 0
        self.balance = problem.ones
        #: Activations that have been drawn and not yet used.
        self.queue: list[Active] = []
        #: What made this run a faster one, and is to do so for those that carry on from it.
        self.specialise: Callable[[Run[V]], Run[V]] | None = None

    def _blocks(self) -> list[Tensor]:
        return self.layer.blocks(self.problem)

    def set_steps(self) -> None:
        self.sequences = sequences_of(self.layer, len(self.blocks))
        terms = {name: step.at(self.iteration) for name, step in self.sequences.items()}
        self.steps = (with_steps(self.layer, terms) if terms else self.layer).steps(self)

    def restart(self, x: Sequence[Tensor], v: Sequence[Tensor] | None) -> None:
        """Set the iterates from a primal and maybe a dual point."""
        self.z = self.layer.start(self, list(x), None if v is None else list(v))

    def fork(self) -> Self:
        """Return a run that goes on from here without changing this one."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        other.z, other.queue = self.z.copy(), self.queue.copy()
        return other

    def switch(self, layer: Iteration[V]) -> None:
        """Go on with the steps of another layer of the same kind, or with a new balance."""
        number, old = self.layer.step_size.number, self.steps
        self.layer = layer
        self.set_steps()
        if isinstance(layer, Rescaled) and (number is None or number != layer.step_size.number):
            layer.rescale(self, self.z, old)

    def draw(self, count: int, generator: torch.Generator | None) -> list[Active]:
        """Take the next activations from the layer's sweep."""
        sweep, n = self.layer.sweep, len(self.blocks)
        if isinstance(sweep, Full):
            return sweep.draws(n, count, None)
        if len(self.queue) < count:
            with on_host():
                self.queue += sweep.draws(n, count - len(self.queue), per_rank(generator))
        draws, self.queue = self.queue[:count], self.queue[count:]
        return draws

    def step(self, active: Active | Tensor) -> None:
        """Take one iteration on the listed blocks, or on all of them with a weight `ε_i` each."""
        if self.sequences:
            self.switch(self.layer)
            enforce(self.layer, self.steps.limits)
            self.strayed = self.strayed or next(iter(self.steps.breaches()), None)
        steps = self.steps
        if isinstance(active, Tensor):
            self.steps = steps.weighted(active)
        self._step(range(len(self.blocks)) if isinstance(active, Tensor) else active)
        self.steps = steps
        self.iteration += 1
        if self.iteration % max(_REFRESH_ITERATIONS, _REFRESH_PASSES * len(self.blocks)) == 0:
            self.refresh()

    def period(self) -> float:
        """Return how many iterations it takes to activate each block once, typically."""
        with on_host():
            return 1 / float(self.layer.sweep.marginals(len(self.blocks)).detach().median())

    def refocus(self) -> None:
        """Change the law of activation."""

    def advance(self, count: int, generator: torch.Generator | None) -> None:
        """Draw and take that many iterations."""
        for active in self.draw(count, generator):
            self.step(active)

    def _step(self, active: Active) -> None:
        self.layer.step(self, self.z, active)

    def refresh(self) -> None:
        self.layer.refresh(self, self.z)

    def primal(self) -> list[Tensor]:
        return self.layer.primal(self, self.z)

    def dual(self) -> list[Tensor]:
        return self.layer.dual(self, self.z)

    def lengths_and_sizes(
        self, before: Sequence[Tensor], after: Sequence[Tensor], *, dual: bool
    ) -> Tensor:
        """Measure each primal or each dual block, as `(blocks, 2, B)`."""
        return torch.stack(
            [torch.stack(found) for found in map(self.length_and_size, before, after)]
        )

    def length_and_size(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
        """Return how far a block has moved, and its norm."""
        return norm(after - before), norm(after)

    def variables(self) -> dict[str, Any]:
        """Return the iterates by name, with nothing left owing."""
        return self._settled()

    def _settled(self) -> dict[str, Any]:
        z = self.z.copy()
        if isinstance(self.layer, Rescaled):
            self.layer.settle(self, z)
        return vars(z)

    def memory(self) -> dict[str, Any]:
        """Return all that later iterations depend on and the problem does not give."""
        names = ("iteration", "balance", "queue", "seed", "strayed", *self.remembered)
        kept = {name: getattr(self, name) for name in names}
        kept = {k: vars(v) if isinstance(v, Variables) else v for k, v in kept.items()}
        return kept | {
            "z": {k: v for k, v in self._settled().items() if isinstance(v, (list, Tensor))}
        }

    def recall(self, memory: Mapping[str, Any]) -> None:
        """Go on from the `memory` of a run that was opened like this one."""
        for name, value in memory.items():
            setattr(self, name, replace(self.z, **value) if isinstance(value, dict) else value)
        self.set_steps()

    def perturbed(self, place: str, block: int, value: Tensor) -> Tensor:
        """Add the error that the layer has at a place of the iteration, if it has one."""
        error = self.layer.errors.get(place)
        if error is None:
            return value
        return error.perturb(value, block, self.iteration, self.seed_for(place, block))

    def inexact(self, place: str, block: int, function: Function) -> Function:
        """Return the function with that error added to its prox and to its conjugate's."""
        if place not in self.layer.errors:
            return function
        return _Inexact(function, partial(self.perturbed, place, block))

    def seed_for(self, place: str, block: int) -> int:
        """Derive a seed, so that replaying an iteration replays its errors."""
        return random.Random(f"{self.seed} {self.iteration} {place} {block}").getrandbits(62)

    def tolerance(self) -> float:
        """Return the relative residual at which an inner solve may stop in this iteration."""
        chosen = [e for e in self.layer.errors.values() if isinstance(e, InexactSolve)]
        schedule = chosen[0] if chosen else InexactSolve(epsilon(self.balance) ** (2 / 3), 1.1)
        return schedule.tolerance(self.iteration)


def enforce(layer: Iteration[Any], limits: Sequence[Limit]) -> None:
    """Raise if a strict layer has a fixed value outside its range."""
    for limit in limits if layer.strict else ():
        if breach := limit.breach():
            raise ValueError(
                f"{breach}, the range in which {own_class(layer).__name__} converges on this "
                "problem. Leave it out to have it chosen, or pass strict=False to run without "
                "the guarantee."
            )


class _Inexact(Function):
    def __init__(self, function: Function, perturbed: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function, self.perturbed, self.fusable = function, perturbed, False

    def prox(self, x: Tensor, gamma: Scalar) -> Tensor:
        return self.perturbed(self.function.prox(x, gamma))

    def conjugate_prox(self, x: Tensor, gamma: Scalar) -> Tensor:
        return self.perturbed(self.function.conjugate_prox(x, gamma))
