"""Calls that `torch.compile` leaves out of its graph.

Marking them loads the compiler, which takes seconds. So this module is imported only while tracing.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsplit.networks.capture import NEEDS_ACTIVATIONS, NOT_CAPTURED, TOO_OLD


@torch.compiler.disable(reason=NEEDS_ACTIVATIONS)
def draw_outside_the_graph(draw: Callable[[], Tensor]) -> Tensor:
    return draw()


@torch.compiler.disable(reason=NOT_CAPTURED)
def solve_outside_the_graph(solve: Callable[..., Any], *args: Any) -> Any:
    return solve(*args)


@torch.compiler.disable(reason=TOO_OLD)
def run_outside_the_graph(network: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    return network(*args, **kwargs)
