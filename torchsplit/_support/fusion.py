"""Fusion with `torch.compile`, usually one block's update at a time.

The loop over active blocks stays in Python and calls the compiled updates, so a new activation
compiles nothing. Steps, weights and data are tensors, so new values compile nothing either.
"""

import contextlib
import functools
import inspect
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, TypeVarTuple

import torch

from torchsplit._support.modes import tracing

Args = TypeVarTuple("Args")
R = TypeVar("R")

# One update serves every function, operator and shape, and each of them is a variant.
_MAX_VARIANTS = 128
_MAX_BLOCKS = 8  # in one graph, whose compilation time grows with them


class _Switch(threading.local):
    on = False


_switch = _Switch()
_failed = threading.Event()


@contextlib.contextmanager
def fusing(on: bool) -> Iterator[None]:
    """Run the `fused` functions compiled inside this block, or eagerly if `on` is false."""
    if tracing():
        yield
        return
    before, _switch.on = _switch.on, on
    try:
        yield
    finally:
        _switch.on = before


def is_fusing() -> bool:
    return not tracing() and _switch.on


def fused(update: Callable[[*Args], R]) -> Callable[[*Args], R]:
    """Mark a pure function as one that is compiled whenever a run asks for compilation."""
    compiled: Callable[..., R] | None = None

    @functools.wraps(update)
    def call(*args: *Args) -> R:
        nonlocal compiled
        if torch.compiler.is_dynamo_compiling() or not _switch.on:
            return update(*args)
        if tracing() or _failed.is_set() or not _are_fusable(args):
            return update(*args)
        try:
            if compiled is None:
                compiled = _compile(update)
            return compiled(*args)
        except Exception as error:
            # Compilers fail in many ways. A fault in the arguments is raised again here.
            result = update(*args)
            _give_up(error)
            return result

    return call


def _compile(update: Callable[..., R]) -> Callable[..., R]:
    options: dict[str, Any] = {"dynamic": False}
    if "recompile_limit" in inspect.signature(torch.compile).parameters:
        options["recompile_limit"] = _MAX_VARIANTS
    return torch.compile(update, **options)


def _are_fusable(args: Sequence[object]) -> bool:
    for arg in args:
        if isinstance(arg, list):
            if len(arg) > _MAX_BLOCKS or not _are_fusable(arg):
                return False
        elif not getattr(arg, "fusable", True):
            return False
    return True


def _give_up(error: Exception) -> None:
    _failed.set()
    reason = next((line for line in str(error).splitlines() if line.strip()), "")
    warnings.warn(
        f"torch.compile failed, so torchsplit runs eagerly. It needs a C++ compiler on the CPU and "
        f"Triton on CUDA. Pass compile=False to skip the attempt. {reason[:200]}",
        RuntimeWarning,
        stacklevel=1,
    )
