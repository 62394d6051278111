"""Gradients for the parameters of blocks that were never drawn."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


def with_all_parameters(blocks: list[Tensor], modules: Sequence[nn.Module]) -> list[Tensor]:
    """Make the output depend on every trainable tensor, with a zero gradient if on nothing else.

    Distributed training waits for a gradient of each parameter from each rank, and ranks draw
    different blocks. Elsewhere it is needed only if a draw has left an output without a gradient.
    """
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    if not torch.is_grad_enabled() or (not distributed and all(x.requires_grad for x in blocks)):
        return blocks
    tensors = [t for module in modules for t in (*module.parameters(), *module.buffers())]
    # The sum of no entries is zero even where a tensor is infinite.
    zeros = [t.reshape(-1)[:0].real.sum().to(blocks[0]) for t in tensors if t.requires_grad]
    return [x + sum(zeros) for x in blocks] if zeros else blocks
