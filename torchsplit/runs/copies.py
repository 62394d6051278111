"""Copies of a layer, with other steps."""

import copy
from typing import Any, TypeVar

import torch
from torch import nn

from torchsplit._support.modes import readable
from torchsplit.runs.run import Iteration
from torchsplit.steps import Step
from torchsplit.sweeps import Full

L = TypeVar("L", bound=Iteration[Any])


def twin(layer: L) -> L:
    """Copy a layer with steps of its own, and the same sweep and errors."""
    assert isinstance(layer, nn.Module)
    # Tensors are cloned beforehand, since `deepcopy` cannot take those of a tracing mode.
    memo: dict[int, Any] = {id(b): b.clone() for b in layer.buffers()}
    for p in layer.parameters():
        memo[id(p)] = nn.Parameter(p.detach().clone(), p.requires_grad)
    return copy.deepcopy(layer, memo | {id(kept): kept for kept in (layer.sweep, layer.errors)})


def untrained(layer: L, *, plain: bool = False) -> L:
    """Copy a layer with default steps. A `plain` copy has a full sweep and no errors."""
    assert isinstance(layer, nn.Module)
    other = object.__new__(type(layer))
    other.__dict__.update(layer.__dict__, _modules=dict(layer._modules))
    for name, step in layer.named_children():
        if isinstance(step, Step) and (plain or not step.fixed):
            with torch.inference_mode(False):
                other.add_module(name, Step(name, None).requires_grad_(False))
    if plain:
        other.__dict__.pop("sweep", None)
        other.sweep, other.errors = Full(), {}
    return other


def _steps(layer: Iteration[Any]) -> list[Step]:
    assert isinstance(layer, nn.Module)
    return [step for step in layer.children() if isinstance(step, Step)]


def has_fixed_steps(layer: Iteration[Any]) -> bool:
    """Say whether a step size is a number in the user's units."""
    return any(step.fixed and step.name != "relaxation" for step in _steps(layer))


def has_default_steps(layer: Iteration[Any]) -> bool:
    return all(
        not step.fixed and readable(step.raw) and not step.raw.any() for step in _steps(layer)
    )
