"""When tensors may go to the kernels, and how they get there."""

import contextlib
import functools
import importlib
import threading
import warnings
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsplit._support import private
from torchsplit._support.modes import transformed

_DTYPES, _TYPES = (torch.float32, torch.float64), (Tensor, nn.Parameter)


class _Permission(threading.local):
    given = True


_permission = _Permission()


@contextlib.contextmanager
def no_kernels() -> Iterator[None]:
    """Run the PyTorch definition of everything in this block, on this thread, and no CPU kernel.

    Examples:
        >>> from torchsplit import solve
        >>> from torchsplit.functions import L21, SquaredDistance
        >>> from torchsplit.linops import Gradient
        >>> y = torch.rand(1, 1, 8, 8)
        >>> with no_kernels():
        ...     solve(SquaredDistance(y) + 0.1 * L21() @ Gradient(), y).kernels
        ()
    """
    before, _permission.given = _permission.given, False
    try:
        yield
    finally:
        _permission.given = before


def kernels_take(*tensors: Tensor) -> bool:
    """Say whether these are real tensors on the CPU, in a call that nothing of torch records."""
    if transformed() or not _permission.given:
        return False
    if not all(x.is_cpu and x.dtype in _DTYPES and type(x) in _TYPES for x in tensors):
        return False
    recorded = torch.jit.is_tracing() or private.in_dispatch_mode() or private.in_forward_ad()
    return not recorded and _has_numba()


@functools.cache
def _has_numba() -> bool:
    try:
        return not importlib.import_module("numba").config.DISABLE_JIT
    except ImportError as error:
        message = f"Numba does not load, so torchsplit runs without its CPU kernels: {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        return False


def array(x: Tensor) -> np.ndarray:
    """Return the values in C order. They may be the tensor's own memory."""
    return x.contiguous().numpy(force=True)


class Spares:
    """Hands out memory again once nothing refers to it, which spares the system's page faults."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self._free: dict[tuple[int, ...], list[np.ndarray]] = defaultdict(list)

    def empty(self, shape: Sequence[int]) -> np.ndarray:
        """Return an array of which the caller must hand on this very object, and no view."""
        free = self._free[tuple(shape)]
        memory = free.pop() if free else torch.empty(shape, dtype=self.dtype, device="cpu").numpy()
        lent = memory.view()
        weakref.finalize(lent, _give_back, weakref.ref(self), memory).atexit = False
        return lent


def _give_back(owner: Any, memory: np.ndarray) -> None:
    if (spares := owner()) is not None:
        spares._free[memory.shape].append(memory)
