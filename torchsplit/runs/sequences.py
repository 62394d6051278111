"""Steps and relaxations that change with the iteration."""

from typing import Any, TypeVar

from torch import nn

from torchsplit.steps import Step

L = TypeVar("L")


def sequences_of(layer: Any, blocks: int) -> dict[str, Step]:
    """Return the quantities of a layer that are sequences, on a problem with so many blocks."""
    children = layer._modules.items()
    return {name: s for name, s in children if isinstance(s, Step) and s.is_sequence(blocks)}


def with_steps(layer: L, steps: dict[str, Step]) -> L:
    """Return a shallow copy of a layer with some of its quantities exchanged."""
    assert isinstance(layer, nn.Module)
    other = object.__new__(type(layer))
    other.__dict__.update(layer.__dict__, _modules=layer._modules | steps)
    return other
