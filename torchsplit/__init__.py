"""Differentiable operator-splitting layers that stay convergent solvers, whatever training does."""

import importlib
from typing import TYPE_CHECKING

from torchsplit._support import moved as _moved

_moved.keep_earlier_paths()

if TYPE_CHECKING:
    from torchsplit._api import *  # noqa: F403
else:
    # The names load on first use, so that `torchsplit --help` does not wait for torch.

    def __getattr__(name: str) -> object:
        if name in ("checks", "distributed", "imaging"):
            return importlib.import_module(f"torchsplit.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = importlib.import_module("torchsplit._api")
            globals().update({key: getattr(api, key) for key in api.__all__}, __all__=api.__all__)
        if name in globals():
            return globals()[name]
        raise AttributeError(f"module 'torchsplit' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "checks", "distributed", "imaging"]

    del TYPE_CHECKING
