"""Refusing work that memory cannot hold, and reusing what large work frees."""

import contextlib
import ctypes
import math
import os

_MOST_FOR_WORK = 12 * 10**9
_TRIM_THRESHOLD, _MMAP_MAX = -1, -4  # parameters of glibc's `mallopt`


def require_memory(work: int, samples: int, what: str) -> None:
    """Take the bytes that the work needs, and those of the input and the output."""
    try:
        installed = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError):  # Windows does not say.
        installed = math.inf
    room = min(_MOST_FOR_WORK + samples, 0.9 * installed)
    if work + samples > room:
        raise ValueError(
            f"{what} needs about {(work + samples) / 1e9:.1f} GB of memory, and the limit is "
            f"{room / 1e9:.1f} GB. Crop the kernel or the picture, or enlarge less."
        )


def keep_freed_memory() -> None:
    """Have glibc reuse one window's memory for the next. Page faults are else a third of the time.

    This lasts for the process, so it is for the command alone.
    """
    with contextlib.suppress(AttributeError, OSError, TypeError):
        tune = ctypes.CDLL(None).mallopt
        tune(_MMAP_MAX, 0)
        tune(_TRIM_THRESHOLD, 2**31 - 1)
