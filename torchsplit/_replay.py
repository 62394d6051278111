"""Calling a compiled graph directly, once `torch.compile` has picked it for such arguments.

Each call through `torch.compile` checks every assumption of its graph again, which takes as long as
the arithmetic on a picture of 512². During a run the functions and operators do not change, so the
same ones, with tensors of the same layout, are sure to lead to the same graph.
"""

import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

Graph = Callable[..., Sequence[Tensor]]

_VALUES = frozenset([type(None), bool, int, float, str])


class _Call(NamedTuple):
    graph: Graph
    inputs: Sequence[Tensor]
    outputs: Sequence[Tensor]


class _Observer(threading.local):
    calls: list[_Call] | None = None


_observer = _Observer()


def recordable(graph: Graph) -> Graph:
    """Mark a graph as all that its function does, so that it may be called in its place."""

    def observed(*inputs: Tensor) -> Sequence[Tensor]:
        outputs = graph(*inputs)
        if _observer.calls is not None:
            _observer.calls.append(_Call(graph, inputs, outputs))
        return outputs

    return observed


class _Recording(NamedTuple):
    """A call whose tensors are numbered: the arguments, then those `held`, then the outputs."""

    graph: Graph
    held: list[Tensor]
    inputs: list[int]
    result: Any

    @classmethod
    def of(cls, call: _Call, arguments: list[Tensor], result: Any) -> "_Recording | None":
        given = {id(x) for x in arguments}
        held = [x for x in call.inputs if id(x) not in given]
        before = {id(x): n for n, x in enumerate([*arguments, *held])}
        after = before | {id(x): n for n, x in enumerate(call.outputs, len(arguments) + len(held))}
        try:
            numbered = map_leaves(lambda x: after[id(x)], result)
        except KeyError:
            return None  # Part of the result is neither an input nor an output.
        return cls(call.graph, held, [before[id(x)] for x in call.inputs], numbered)

    def replay(self, arguments: list[Tensor]) -> Any:
        tensors = arguments + self.held
        tensors += self.graph(*[tensors[n] for n in self.inputs])
        return map_leaves(tensors.__getitem__, self.result)


class Recordings:
    """The graphs that calls have led to. One is forgotten with any object that it was made for."""

    def __init__(self) -> None:
        self._known: dict[Hashable, _Recording | None] = {}
        self._watchers: dict[Hashable, list[weakref.ref[Any]]] = {}

    def call(self, compiled: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        """Return `compiled(*args)`. The arguments may be nested in lists and tuples."""
        traits: list[Hashable] = [compiled, torch.is_grad_enabled()]
        tensors: list[Tensor] = []
        objects: list[object] = []
        _describe(args, traits, tensors, objects)
        key = tuple(traits)
        if recording := self._known.get(key):
            return recording.replay(tensors)
        if key in self._known:
            return compiled(*args)
        result, self._known[key] = _record(compiled, args)
        self._watchers[key] = [weakref.ref(o, lambda _: self._forget(key)) for o in objects]
        return result

    def clear(self) -> None:
        self._watchers.clear()
        self._known.clear()

    def _forget(self, key: Hashable) -> None:
        self._watchers.pop(key, None)
        self._known.pop(key, None)


def _describe(
    items: Sequence[Any], traits: list[Hashable], tensors: list[Tensor], objects: list[object]
) -> None:
    """Collect what decides the graph: the layout of each tensor, and which objects there are."""
    traits.append(len(items))
    for x in items:
        if type(x) is Tensor:
            traits.append((x.shape, x.stride(), x.dtype, x.device, x.requires_grad, x.is_conj()))
            tensors.append(x)
        elif isinstance(x, list | tuple):
            _describe(x, traits, tensors, objects)
        elif type(x) in _VALUES:
            traits.append(repr(x))
        else:
            traits.append(id(x))
            objects.append(x)


def _record(compiled: Callable[..., Any], args: tuple[Any, ...]) -> tuple[Any, _Recording | None]:
    # With new views, an argument cannot be mistaken for another, or for data that is held.
    args = map_leaves(lambda x: x[...] if type(x) is Tensor else x, args)
    tensors: list[Tensor] = []
    _describe(args, [], tensors, [])
    calls: list[_Call] = []
    outer, _observer.calls = _observer.calls, calls
    try:
        result = compiled(*args)
    finally:
        _observer.calls = outer
    return result, _Recording.of(calls[0], tensors, result) if len(calls) == 1 else None


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply a function throughout nested lists, tuples and named tuples."""
    if not isinstance(tree, list | tuple):
        return function(tree)
    leaves = [map_leaves(function, item) for item in tree]
    return type(tree)(*leaves) if hasattr(tree, "_fields") else type(tree)(leaves)
