"""The law of activation, and what all laws draw with."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchsplit._support.modes import concrete, on_host

#: The indices of the blocks that are active in one iteration, in increasing order.
Active = Sequence[int]
Numbers = Sequence[float] | Tensor


class Sweep(nn.Module):
    """A law of activation. A subclass defines `marginals` and `draws`."""

    #: Whether activations are independent and identically distributed, as the theorems ask.
    independent: bool = True

    def marginals(self, n_blocks: int) -> Tensor:
        """Return the probability with which each block is active."""
        raise NotImplementedError

    def draws(self, n_blocks: int, count: int, generator: torch.Generator | None) -> list[Active]:
        """Return at least `count` activations in order, each as the indices of its blocks."""
        raise NotImplementedError

    def single_draws(
        self, n_blocks: int, count: int, generator: torch.Generator | None
    ) -> Tensor | None:
        """Return the same draws as one tensor, if each is one block and that is faster."""
        return None

    def sample(
        self, n_blocks: int, count: int = 1, *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draw activations as a boolean `(count, n_blocks)` tensor on the CPU."""
        with on_host():
            self.check(n_blocks)
            masks = torch.zeros(count, n_blocks, dtype=torch.bool)
            for mask, active in zip(masks, self.draws(n_blocks, count, generator), strict=False):
                mask[list(active)] = True
        return masks

    def check(self, n_blocks: int) -> None:
        """Raise a `ValueError` unless the sweep suits this many blocks."""

    def most_active(self, n_blocks: int) -> int:
        """Bound the number of blocks in one activation."""
        return n_blocks

    def heaviest(self, loads: Tensor) -> Tensor:
        """Bound the sum of `loads`, of shape `(blocks, B)`, over any one activation."""
        return loads.topk(self.most_active(len(loads)), dim=0).values.sum(0)

    def _require_size(self, size: int, n_blocks: int) -> None:
        if size != n_blocks:
            raise ValueError(
                f"{type(self).__name__} is set up for {size} blocks, but the layer has {n_blocks} "
                "on this problem. Blocks are numbered primal first, then the terms."
            )


def read_activation(active: Tensor | Sequence[bool], n_blocks: int) -> Active | Tensor:
    """Turn a mask into the indices of its blocks. One that cannot be read stays a mask."""
    if isinstance(active, Tensor):
        fits = active.dtype == torch.bool and active.shape == (n_blocks,)
    else:
        fits = len(active) == n_blocks and all(isinstance(on, (bool, np.bool_)) for on in active)
    if not fits:
        raise ValueError(
            f"An activation is one boolean for each of the {n_blocks} blocks that the layer has on "
            f"this problem, not {active!r}."
        )
    if not isinstance(active, Tensor):
        indices = [i for i, on in enumerate(active) if on]
    elif concrete(active):
        with on_host():
            indices = active.nonzero()[:, 0].tolist()
    else:
        return active
    if not indices:
        raise ValueError("The activation is empty. At least one block must be active.")
    return indices


def uniforms(count: int, width: int, generator: torch.Generator | None) -> Tensor:
    """Every draw takes a fixed number of these, so a run does not depend on how it is chunked."""
    if generator is not None and generator.device.type != "cpu":
        raise ValueError(
            "Activations are drawn on the host, so that no iteration waits for the device. Pass a "
            "CPU generator: torch.Generator().manual_seed(seed)."
        )
    return torch.rand(count, width, dtype=torch.float64, generator=generator)


def pick(weights: Tensor, numbers: Tensor) -> Tensor:
    edges = weights.cumsum(0)
    return torch.searchsorted(edges, numbers * edges[-1], right=True).clamp(max=len(edges) - 1)


def as_floats(name: str, values: float | Numbers) -> tuple[float, ...]:
    if isinstance(values, Tensor) and values.requires_grad:
        raise ValueError(f"`{name}` would not be trained. Use sweeps.Learned to learn a sweep.")
    with on_host():
        given = values.cpu() if isinstance(values, Tensor) else values
        return tuple(torch.as_tensor(given, dtype=torch.float64).reshape(-1).tolist())


def require_reachable(probabilities: Sequence[float], most: float) -> None:
    for block, p in enumerate(probabilities):
        if not 0 < p <= most:
            raise ValueError(
                f"Block {block} has probability {p}, outside (0, 1]. A block with probability "
                "zero is never updated, so give every block a positive probability."
            )


def constant(n_blocks: int, p: float) -> Tensor:
    return torch.full((n_blocks,), p, dtype=torch.float64, device="cpu")


def as_tensor(values: Sequence[float] | Sequence[Sequence[float]]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
