"""Compilation, and its cache on disk."""

import functools
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numba

#: A NumPy array or a vector of `lanes`, whose types Numba works out for itself.
Array: TypeAlias = Any
Vector: TypeAlias = Any

# Kernels allocate nothing, so they do without reference counts, over which threads would contend.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}


def _fingerprint() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(sources + str(numba.config.BOUNDSCHECK).encode()).hexdigest()[:8]


_FINGERPRINT = _fingerprint()


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, into each of them."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, forceinline=True, **wrappers, **_OPTIONS)


def view(function: Callable[..., Any]) -> Any:
    """Do the same for one that returns part of an array, which takes inlining before typing."""
    return numba.njit(function, inline="always", **_OPTIONS)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on its first call. It is cached on disk wherever that is possible."""
    # Numba would notice a change in the function's own file, but not in those of its helpers.
    function.__qualname__ += f"_{_FINGERPRINT}"
    jit = functools.partial(numba.njit, function, no_cfunc_wrapper=True, **_OPTIONS)
    try:
        compiled = jit(cache=True)
    except RuntimeError:  # No folder can be written.
        compiled = jit()

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        nonlocal compiled
        try:
            return compiled(*args)
        except (OSError, EOFError, pickle.UnpicklingError):  # The disk is full, or a file damaged.
            compiled = jit()
            return compiled(*args)

    return call
