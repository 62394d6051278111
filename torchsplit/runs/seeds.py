"""Where a run's randomness comes from."""

import torch

from torchsplit._support.modes import on_host


def draw_seed(generator: torch.Generator | None) -> int:
    with on_host():
        return int(torch.randint(2**62, (), generator=per_rank(generator)))


def per_rank(generator: torch.Generator | None) -> torch.Generator | None:
    """Make ranks that were seeded alike draw differently, unless the caller chose a generator."""
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    if generator is not None or not distributed:
        return generator
    seed = int(torch.randint(2**62, (), device="cpu"))
    return torch.Generator().manual_seed(seed + torch.distributed.get_rank())
