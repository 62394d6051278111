"""Autocast: off for the iteration, and on again for the user's own networks."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchsplit._support.modes import tracing


class _Suspended(threading.local):
    """The device type and the dtype of the autocast that `full_precision` has turned off."""

    autocast: tuple[str, torch.dtype] | None = None


_suspended = _Suspended()


def full_precision(like: Tensor) -> contextlib.AbstractContextManager[object]:
    """Turn off autocast, whose rounding would break adjoints and step bounds."""
    kind = like.device.type
    if kind not in ("cpu", "cuda") and not torch.amp.is_autocast_available(kind):
        return contextlib.nullcontext()
    if torch.is_autocast_enabled(kind):
        return _switched(kind, None, (kind, torch.get_autocast_dtype(kind)))
    # A graph may be run under an autocast that it was not traced with.
    return torch.autocast(kind, enabled=False) if tracing() else contextlib.nullcontext()


def as_the_user_would(network: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a user's network under the autocast that was on when the user called us."""
    if _suspended.autocast is None:
        return network(*args, **kwargs)
    with _switched(*_suspended.autocast, None):
        return network(*args, **kwargs)


@contextlib.contextmanager
def _switched(
    kind: str, dtype: torch.dtype | None, suspended: tuple[str, torch.dtype] | None
) -> Iterator[None]:
    before, _suspended.autocast = _suspended.autocast, suspended
    try:
        with torch.autocast(kind, dtype, enabled=dtype is not None):
            yield
    finally:
        _suspended.autocast = before
