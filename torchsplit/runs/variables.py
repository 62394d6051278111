"""The iterates."""

from dataclasses import dataclass
from typing import Self, TypeVar


@dataclass
class Variables:
    """The iterates of a layer, as lists with a tensor per block.

    A step replaces entries of the lists and never writes into a tensor, so copies share them.
    """

    def copy(self) -> Self:
        fields = {k: v.copy() if hasattr(v, "copy") else v for k, v in vars(self).items()}
        return type(self)(**fields)


V = TypeVar("V", bound=Variables)
