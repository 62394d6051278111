"""What all layers share."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Generic, Self

import torch
from torch import Tensor, nn

from torchsplit._modes import full_precision, own_class
from torchsplit._part import require_count
from torchsplit._tensors import root
from torchsplit.certificate import Certificate, Hypothesis
from torchsplit.errors import Custom, Error, ErrorFunction, InexactSolve, Minibatch
from torchsplit.functions.base import Function
from torchsplit.layers.balance import Move
from torchsplit.layers.hypotheses import shared_hypotheses
from torchsplit.layers.run import Run, V, draw_seed
from torchsplit.layers.state import State
from torchsplit.layers.tiled import TiledRun
from torchsplit.problems.bound import Bound, bind
from torchsplit.problems.fixed_point import FixedPoint
from torchsplit.problems.partitions import Tiles
from torchsplit.problems.problem import Point
from torchsplit.problems.statement import AnyProblem, Statement, describe, name_of
from torchsplit.steps import Limit, PerBlock, Step, Steps, StepValue
from torchsplit.sweeps import Full, Sweep
from torchsplit.sweeps.base import Active, read_activation

Errors = Mapping[str, Error | ErrorFunction]


class Layer(nn.Module, Generic[V]):
    """One iteration of a splitting method. It owns steps, and no data.

    Args:
        sweep: The law by which blocks are activated. By default all are.
        step_size: One number, or one per block, used exactly. By default it is learnable, and
            stays inside the range in which the layer converges on the problem at hand.
        relaxation: The same for the relaxation, which all blocks share.
        n_blocks: The number of blocks, to learn a step size for each. By default they share one.
        errors: The errors to add, by their place in the iteration. See `torchsplit.errors`.
        strict: Whether a fixed value outside its range raises a `ValueError`. If not, the layer
            runs, and the certificate says that the guarantee does not hold.
    """

    #: The result that the certificate cites.
    theorem: ClassVar[str]
    #: The places at which the iteration takes errors.
    error_places: ClassVar[str] = ""
    #: The largest relaxation on any problem, and whether it is itself allowed.
    relaxation_end: ClassVar[tuple[float, bool]] = (1.0, True)
    #: The variable that `Tiles` cuts, if the layer can work on tiles.
    tiled_variable: ClassVar[str | None] = None
    #: Whether the step sizes depend on a balance, which `solve` may adapt.
    balanced: ClassVar[bool] = False

    def __init__(
        self,
        *,
        sweep: Sweep | None = None,
        step_size: StepValue | None = None,
        relaxation: float | Tensor | None = None,
        n_blocks: int | None = None,
        errors: Errors | None = None,
        strict: bool = True,
    ) -> None:
        super().__init__()
        if sweep is not None and not isinstance(sweep, Sweep):
            raise TypeError(
                f"sweep must be one of torchsplit.sweeps, such as Uniform(1): {sweep!r}."
            )
        if n_blocks is not None:
            require_count("n_blocks", n_blocks)
        self.sweep = Full() if sweep is None else sweep
        self.n_blocks, self.strict = n_blocks, strict
        self.errors = self._checked_errors(errors or {})
        self.step_size = Step("step_size", step_size, n_blocks)
        self.relaxation = Step("relaxation", relaxation)
        self.relaxation.require_size(1)
        end, closed = self.relaxation_end
        self._enforce(
            self.relaxation.limits(torch.tensor([end], dtype=torch.float64), closed=closed)
        )

    def init_state(
        self, problem: AnyProblem, x0: Point, *, generator: torch.Generator | None = None
    ) -> State:
        """Check the problem, and return the state before the first iteration.

        The generator seeds the layer's errors, if it has any.
        """
        run = self.open(describe(problem, x0), generator)
        run.problem.watch()
        return State(run)

    def forward(
        self,
        problem: AnyProblem,
        state: State,
        active: Tensor | Sequence[bool] | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> State:
        """Take one iteration.

        Args:
            problem: The problem to solve.
            state: What `init_state` or an earlier call returned.
            active: One boolean per block. By default it is drawn from the sweep.
            generator: A CPU generator for that draw.
        """
        run = self._resumed(problem, state)
        with full_precision(run.balance):
            if not run.is_current(self):
                self.require_fit(run)
                run.switch(self)
                self._enforce(run.steps.limits)
            given = None if active is None else read_activation(active, len(run.blocks))
            run.step(run.draw(1, generator)[0] if given is None else given)
        return State(run)

    def solution(self, problem: AnyProblem, state: State) -> Any:
        """Return the estimate of the solution, shaped like the starting point."""
        run = self._resumed(problem, state)
        with full_precision(run.balance):
            return run.problem.point_of(run.primal())

    def block_norms(self, problem: AnyProblem, x0: Point) -> Tensor:
        """Return the norm of each block's operators, averaged over the batch."""
        bound = bind(self.arranged(describe(problem, x0)))
        return root(self.squared_block_norms(bound)).mean(1).detach()

    # A new layer defines the next four methods, and those after them where the default is wrong.

    def blocks(self, problem: Bound) -> list[Tensor]:
        """Return a stand-in for each block that the sweep activates."""
        raise NotImplementedError

    def steps(self, run: Run[V]) -> Steps:
        """Map the layer's parameters into the range of `run.problem`."""
        raise NotImplementedError

    def start(self, run: Run[V], x: list[Tensor], v: list[Tensor] | None) -> V:
        """Return the iterates for a primal point, and for a dual point if one is known."""
        raise NotImplementedError

    def step(self, run: Run[V], z: V, active: Active) -> None:
        """Update the active blocks of `z`."""
        raise NotImplementedError

    def arrange(self, statement: Statement) -> Statement:
        """Give each function its role, or raise a `ValueError` if the layer cannot."""
        return statement.with_terms_for(_lacks_prox).with_smooth(_lacks_prox)

    def primal(self, run: Run[V], z: V) -> list[Tensor]:
        return list(vars(z)["x"])

    def dual(self, run: Run[V], z: V) -> list[Tensor]:
        """Return the dual variable of each term of `g`."""
        return list(vars(z).get("v", ()))

    def refresh(self, run: Run[V], z: V) -> None:
        """Recompute the running sums."""

    def rescale(self, run: Run[V], z: V, old: Steps) -> None:
        """Move the iterates after a change of steps, if the fixed points depend on them."""

    def settle(self, run: Run[V], z: V) -> None:
        """Carry out the moves that `rescale` has put off."""

    def initial_balance(self, problem: Bound) -> Tensor:
        return problem.ones

    def adapted_balance(self, run: Run[V], dx: Move, dv: Move) -> Tensor:
        """Return a better balance, given how far the primal and dual points have just moved."""
        return run.balance

    def squared_block_norms(self, problem: Bound) -> Tensor:
        raise ValueError(f"The blocks of {type(self).__name__} have no operators of their own.")

    def hypotheses(self, run: Run[V]) -> list[Hypothesis]:
        return shared_hypotheses(run)

    def cited_theorem(self, run: Run[V]) -> str:
        return self.theorem

    # The rest serves `solve` and the networks.

    def arranged(self, statement: Statement) -> Statement:
        """Arrange the problem, and check that each function can play its role."""
        if isinstance(statement.source, FixedPoint) != self.takes_fixed_points():
            raise self.refusal(
                "KrasnoselskiiMann and DoubleLayer take a FixedPoint, and the other layers take "
                "a minimisation problem or an Inclusion",
                "Leave out the layer to have solve choose one",
            )
        statement = self.arrange(statement)
        proxed = [*statement.f, *[term.function for term in statement.terms if not term.smooth]]
        for function in proxed:
            if _lacks_prox(function):
                raise self.refusal(
                    f"it needs the prox of {name_of(function)}, which has none",
                    "A smooth function suits CondatVu, and a sum should be written as terms",
                )
        return statement

    def open(
        self,
        statement: Statement,
        generator: torch.Generator | None,
        warm: Callable[[Bound], tuple[list[Tensor], list[Tensor]]] | None = None,
    ) -> Run[V]:
        """Start a checked run, from `x0` or from the primal and dual point that `warm` gives."""
        statement = self.arranged(statement)
        seed = draw_seed(generator) if self.errors else 0
        with full_precision(statement.x0[0]):
            run: Run[V]
            if not isinstance(statement.partition, Tiles):
                run = Run(self, bind(statement), seed)
            elif self.tiled_variable:
                run = TiledRun.of(self, statement, seed)
            else:
                raise self.refusal("it is tiled", "Use ForwardBackward or DualForwardBackward")
            self.require_fit(run)
            run.balance = self.initial_balance(run.problem)
            run.begin(*((run.problem.x0, None) if warm is None else warm(run.problem)))
        self._enforce(run.steps.limits)
        return run

    def certify(self, run: Run[V], notes: Sequence[str] = ()) -> Certificate:
        hypotheses = tuple(self.hypotheses(run))
        return Certificate(type(self).__name__, self.cited_theorem(run), hypotheses, tuple(notes))

    def twin(self) -> Self:
        """Copy the layer with steps of its own, and the same sweep and errors."""
        # Tensors are cloned beforehand, since `deepcopy` cannot take those of a tracing mode.
        memo: dict[int, Any] = {id(b): b.clone() for b in self.buffers()}
        for p in self.parameters():
            memo[id(p)] = nn.Parameter(p.detach().clone(), p.requires_grad)
        return copy.deepcopy(
            self, memo | {id(shared): shared for shared in (self.sweep, self.errors)}
        )

    def untrained(self, *, plain: bool = False) -> Self:
        """Copy the layer with default steps. A `plain` copy has a full sweep and no errors."""
        other = copy.copy(self)
        other.__dict__["_modules"] = dict(self._modules)
        for name, step in self.named_children():
            if isinstance(step, Step) and (plain or not step.fixed):
                with torch.inference_mode(False):
                    other.add_module(name, Step(name, None).requires_grad_(False))
        if plain:
            other.__dict__.pop("sweep", None)
            other.sweep, other.errors = Full(), {}
        return other

    def require_fit(self, run: Run[V]) -> None:
        """Check the sweep and the number of steps against the blocks."""
        n = len(run.blocks)
        if self.n_blocks not in (None, n):
            raise ValueError(
                f"n_blocks={self.n_blocks}, but {type(self).__name__} has {n} blocks on this "
                f"problem. Pass n_blocks={n}, or leave it out to share one step."
            )
        self.sweep.check(n)
        self.require_step_sizes(run)

    def require_step_sizes(self, run: Run[V]) -> None:
        self.step_size.require_size(len(run.blocks))

    def relaxed(self, run: Run[V], default: float) -> PerBlock:
        """Return the relaxation, within `relaxation_end`, for every block."""
        end = self.relaxation_end[0]
        return PerBlock(self.relaxation.within(end * run.problem.ones, default / end), run.blocks)

    def relaxation_limits(self, run: Run[V]) -> list[Limit]:
        end, closed = self.relaxation_end
        return self.relaxation.limits(end * run.problem.ones, closed=closed)

    def adapts(self, run: Run[V]) -> bool:
        """Say whether `solve` may change the balance, which a denoiser's fixed point would feel."""
        convex = all(g.convex is not False for g in run.problem.functions())
        return self.balanced and convex and not self.has_fixed_balance()

    def has_fixed_balance(self) -> bool:
        return self.step_size.fixed

    def has_same_step_size(self, other: "Layer[V]") -> bool:
        return self.step_size.number is not None and self.step_size.number == other.step_size.number

    def takes_fixed_points(self) -> bool:
        return False

    def refusal(self, cause: str, remedy: str) -> ValueError:
        return ValueError(f"{type(self).__name__} cannot take this problem: {cause}. {remedy}.")

    def _resumed(self, problem: AnyProblem, state: State) -> Run[V]:
        run: Run[V] = state._run
        if own_class(run.layer) is not own_class(self):
            raise ValueError(
                f"This state belongs to {type(run.layer).__name__}. Start one for "
                f"{type(self).__name__} with init_state."
            )
        if run.problem.is_of(problem):
            return run.fork()
        run = self.carry(run, problem)
        run.problem.watch()
        return run

    def carry(self, run: Run[V], problem: AnyProblem) -> Run[V]:
        """Go on from a run's primal and dual point, on another problem of the same shape."""
        with full_precision(run.balance):
            x, v = run.problem.point_of(run.primal()), run.dual()
        statement = describe(problem, run.problem.statement.start)
        other = self.open(statement, None, lambda bound: bound.warm_start(x, v))
        other.iteration, other.seed, other._queue = run.iteration, run.seed, run._queue.copy()
        return other

    def _enforce(self, limits: Sequence[Limit]) -> None:
        for limit in limits if self.strict else ():
            if breach := limit.breach():
                raise ValueError(
                    f"{breach}, the range in which {type(self).__name__} converges on this "
                    "problem. Leave it out to have it chosen, or pass strict=False to run without "
                    "the guarantee."
                )

    def _checked_errors(self, errors: Errors) -> dict[str, Error]:
        name = type(self).__name__
        for place, error in errors.items():
            if place not in list(self.error_places):
                raise ValueError(
                    f"{name} takes errors at {list(self.error_places)}, not {place!r}."
                )
            if not (isinstance(error, Error) or callable(error)):
                raise TypeError(f"The error at {place!r} must be callable or of torchsplit.errors.")
            if isinstance(error, Minibatch | InexactSolve) and not self.accepts(place, error):
                raise ValueError(f"{name} has no use for {type(error).__name__} at {place!r}.")
        return {k: e if isinstance(e, Error) else Custom(e) for k, e in errors.items()}

    def accepts(self, place: str, error: Minibatch | InexactSolve) -> bool:
        return False

    def extra_repr(self) -> str:
        options = {"n_blocks": self.n_blocks, "errors": self.errors or None, "strict": self.strict}
        return ", ".join(f"{k}={v}" for k, v in options.items() if v is not None and v is not True)


def _lacks_prox(function: Function) -> bool:
    return not function.proximable()
