"""Fusion with `torch.compile`, usually one block's update at a time.

The loop over active blocks stays in Python and calls the compiled updates, so a new activation
compiles nothing. Steps, weights and data are tensors, so new values compile nothing either.
"""

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, TypeVarTuple

import torch
from torch import Tensor

from torchsplit._modes import compile_variants, compiler_failure
from torchsplit._replay import Recordings, map_leaves, recordable
from torchsplit._tensors import as_field

Args = TypeVarTuple("Args")
R = TypeVar("R")

# One update serves every function, operator and shape, and each of them is a variant.
_MAX_VARIANTS = 128
_MAX_BLOCKS = 8  # in one graph, whose compilation time grows with them
_MAX_COMPONENTS = 4


class _Switch(threading.local):
    on = False
    recordings: Recordings | None = None


_switch = _Switch()
_failed = threading.Event()


@contextlib.contextmanager
def fusing(on: bool) -> Iterator[None]:
    """Run the `fused` functions compiled inside this block, or eagerly if `on` is false.

    Until the outermost such block ends, their functions and operators must keep what they hold.
    """
    if torch.compiler.is_compiling():
        yield
        return
    was_on, outer = _switch.on, _switch.recordings
    _switch.on, _switch.recordings = on, (recordings := outer or Recordings())
    try:
        yield
    finally:
        _switch.on, _switch.recordings = was_on, outer
        if outer is None:
            recordings.clear()


def is_fusing() -> bool:
    return _switch.on


def fused(update: Callable[[*Args], R]) -> Callable[[*Args], R]:
    """Mark a pure function as one that is compiled whenever a run asks for compilation."""
    compiled: Callable[..., R] | None = None

    @functools.wraps(update)
    def call(*args: *Args) -> R:
        nonlocal compiled
        if torch.compiler.is_compiling() or not _switch.on:
            return update(*args)
        if _failed.is_set() or not _are_fusable(args):
            return update(*args)
        if compiled is None:
            compiled = compile_variants(_by_pixel(update), _MAX_VARIANTS, recordable)
        assert _switch.recordings is not None
        try:
            result: R = _switch.recordings.call(compiled, args)
        except compiler_failure() as error:
            _give_up(error)
            return update(*args)
        return result

    return call


def _are_fusable(args: Sequence[object]) -> bool:
    for arg in args:
        if isinstance(arg, list):
            if len(arg) > _MAX_BLOCKS or not _are_fusable(arg):
                return False
        elif not getattr(arg, "fusable", True):
            return False
    return True


def _by_pixel(update: Callable[..., R]) -> Callable[..., R]:
    """Have one loop write all the components of a vector field, which share a pixel's norm."""

    def restacked(out: Tensor | None) -> Tensor | None:
        if out is None or out.requires_grad or out.ndim < 5:
            return out
        return as_field(out.unbind(1)) if 1 < out.shape[1] <= _MAX_COMPONENTS else out

    def call(*args: Any) -> Any:
        return map_leaves(restacked, update(*args))

    # Variants are kept by code object, and each call would search those of every other update.
    call.__code__ = call.__code__.replace(co_name=update.__name__)
    return call


def _give_up(error: Exception) -> None:
    _failed.set()
    reason = next(
        (line for line in str(error).splitlines() if "Error" in line or "Compiler" in line), ""
    )
    warnings.warn(
        f"torch.compile failed, so torchsplit runs eagerly. It needs a C++ compiler on the CPU and "
        f"Triton on CUDA. Pass compile=False to skip the attempt. {reason[:200]}",
        RuntimeWarning,
        stacklevel=1,
    )
