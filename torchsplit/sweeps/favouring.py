"""The law with which `solve` draws coordinates."""

import torch
from torch import Tensor

from torchsplit.sweeps.base import Active, Sweep, constant, uniforms


class Favouring(Sweep):
    """One block per iteration: with some probability a favoured one, and otherwise any."""

    def __init__(self) -> None:
        super().__init__()
        self.favour(torch.empty(0, dtype=torch.int64, device="cpu"), 0.0)

    def favour(self, blocks: Tensor, share: float) -> None:
        self.favoured, self.share = blocks, share if len(blocks) else 0.0

    def marginals(self, n_blocks: int) -> Tensor:
        p = constant(n_blocks, (1 - self.share) / n_blocks)
        p[self.favoured] += self.share / max(len(self.favoured), 1)
        return p

    def single_draws(self, n_blocks: int, count: int, generator: torch.Generator | None) -> Tensor:
        u = uniforms(count, 1, generator)[:, 0]
        others = ((u - self.share) * (n_blocks / (1 - self.share))).long().clamp(0, n_blocks - 1)
        if not self.share:
            return others
        places = (u * (len(self.favoured) / self.share)).long().clamp(max=len(self.favoured) - 1)
        return torch.where(u < self.share, self.favoured[places], others)

    def draws(self, n_blocks: int, count: int, generator: torch.Generator | None) -> list[Active]:
        return self.single_draws(n_blocks, count, generator)[:, None].tolist()

    def most_active(self, n_blocks: int) -> int:
        return 1
