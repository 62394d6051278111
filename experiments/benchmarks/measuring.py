"""Clocks, memory meters, and the search for the iteration that first reaches a gap."""

import contextlib
import itertools
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_PATIENCE = 10  # seconds, after which a slow contestant takes no more turns
_REST = 0.2  # seconds, in which the threads of the last contestant's BLAS stop spinning

Steps = tuple[float, ...]
#: Is shown each iterate, as a function that it calls only if it wants to look.
Watch = Callable[[Callable[[], Tensor]], None]


@dataclass
class Method:
    """`run(n)` solves with `n` iterations. `watched(n, watch)` also shows each iterate."""

    run: Callable[[int], Tensor]
    watched: Callable[[int, Watch], object] | None = None


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """Return the median time of some calls."""
    times = []
    for _ in range(repeats):
        _finish()
        start = time.perf_counter()
        work()
        _finish()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


class Timing(NamedTuple):
    """The quartiles of some times, in seconds."""

    low: float
    median: float
    high: float

    def cell(self, unit: float = 1.0) -> str:
        low, median, high = (f"{float(f'{t / unit:.3g}'):g}" for t in self)
        return f"{median} ({low} to {high})"


def seconds_in_turns(
    groups: Sequence[Sequence[Callable[[], object]]], turns: int = 9
) -> list[Timing]:
    """Time groups of calls, each as one contestant. Turns spread a disturbance over all of them."""
    times: list[list[float]] = [[] for _ in groups]
    for turn in range(turns):
        for works, found in zip(groups, times, strict=True):
            if sum(found) < _PATIENCE:
                time.sleep(_REST)
                found.append(seconds(works[turn % len(works)], 1))
    return [Timing(*np.quantile(found, [0.25, 0.5, 0.75]).tolist()) for found in times]


def _finish() -> None:
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()


def peak_megabytes(work: Callable[[], object], device: torch.device) -> float:
    """Return the most tensor memory that a call holds at once, beyond what was there before."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        work()
        return (torch.cuda.max_memory_allocated() - before) / 1e6
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        work()
    events = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
    held = peak = 0
    for event in sorted(events, key=lambda event: event.start_ns()):
        held += event.nbytes()
        peak = max(peak, held)
    return peak / 1e6


class _Reached(Exception):
    pass


def iterations_needed(method: Method, reached: Callable[[Tensor], bool], cap: int) -> int | None:
    """Find, to within 3 %, the first iteration count whose result is good enough."""
    if method.watched is not None:
        count, due = 0, 1

        def watch(x: Callable[[], Tensor]) -> None:
            nonlocal count, due
            count += 1
            if count == due:
                due += count // 33 + 1
                if reached(x()):
                    raise _Reached

        with contextlib.suppress(_Reached):
            method.watched(cap, watch)
            return None
        return count
    low, high = 0, min(16, cap)
    while not reached(method.run(high)):
        if high == cap:
            return None
        low, high = high, min(2 * high, cap)
    while high - low > max(high // 33, 1):
        middle = (low + high) // 2
        low, high = (low, middle) if reached(method.run(middle)) else (middle, high)
    return high


def tuned(
    make: Callable[..., Method], start: Steps, reached: Callable[[Tensor], bool], cap: int
) -> tuple[Steps, int]:
    """Scale one step at a time by √2, for as long as that saves iterations."""
    best, fewest, tried = start, iterations_needed(make(*start), reached, cap), {start}
    if fewest is None:
        raise RuntimeError(f"The steps {start} do not reach the gap in {cap} iterations.")
    while rivals := [steps for steps in _neighbours(best) if steps not in tried]:
        tried.add(rivals[0])
        count = iterations_needed(make(*rivals[0]), reached, fewest - 1)
        if count is not None:
            best, fewest = rivals[0], count
    return best, fewest


def _neighbours(steps: Steps) -> Iterator[Steps]:
    for j, factor in itertools.product(range(len(steps)), (2**0.5, 2**-0.5)):
        yield (*steps[:j], float(f"{steps[j] * factor:.2g}"), *steps[j + 1 :])
