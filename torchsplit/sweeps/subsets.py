"""Laws that pick one subset of the blocks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsplit._support.modes import on_host
from torchsplit._support.part import require_count
from torchsplit._support.tensors import cast
from torchsplit.sweeps.base import (
    Active,
    Numbers,
    Sweep,
    as_floats,
    as_tensor,
    constant,
    pick,
    require_reachable,
    uniforms,
)


class Full(Sweep):
    """Every block in every iteration."""

    def marginals(self, n_blocks: int) -> Tensor:
        return constant(n_blocks, 1.0)

    def draws(self, n_blocks: int, count: int, generator: torch.Generator | None) -> list[Active]:
        return [range(n_blocks)] * count


class Uniform(Sweep):
    """`k` blocks per iteration, all subsets of that size being equally likely."""

    def __init__(self, k: int = 1) -> None:
        super().__init__()
        require_count("k", k)
        self.k = k

    def marginals(self, n_blocks: int) -> Tensor:
        return constant(n_blocks, self.k / n_blocks)

    def draws(self, n_blocks: int, count: int, generator: torch.Generator | None) -> list[Active]:
        draws: list[Active] = []
        for numbers in uniforms(count, self.k, generator).tolist():
            # Floyd's method, whose cost does not depend on the number of blocks.
            chosen: set[int] = set()
            for last, u in enumerate(numbers, n_blocks - self.k):
                block = int(u * (last + 1))
                chosen.add(last if block in chosen else block)
            draws.append(sorted(chosen))
        return draws

    def single_draws(
        self, n_blocks: int, count: int, generator: torch.Generator | None
    ) -> Tensor | None:
        plain = self.k == 1 and type(self).draws is Uniform.draws
        return (uniforms(count, 1, generator)[:, 0] * n_blocks).long() if plain else None

    def check(self, n_blocks: int) -> None:
        if self.k > n_blocks:
            raise ValueError(
                f"Uniform({self.k}) draws more blocks than the {n_blocks} that the layer has on "
                "this problem. Lower k, or make more blocks with split or partition."
            )

    def most_active(self, n_blocks: int) -> int:
        return self.k

    def extra_repr(self) -> str:
        return f"k={self.k}"


class Weighted(Sweep):
    """One block per iteration, with probabilities in proportion to `p`.

    `Weighted(layer.block_norms(problem, x0))` draws the blocks by the norms of their operators.
    """

    def __init__(self, p: Numbers) -> None:
        super().__init__()
        self.p = as_floats("p", p)
        require_reachable(self.p, torch.finfo(torch.float64).max)

    def marginals(self, n_blocks: int) -> Tensor:
        return as_tensor(self.p) / sum(self.p)

    def draws(self, n_blocks: int, count: int, generator: torch.Generator | None) -> list[Active]:
        return pick(as_tensor(self.p), uniforms(count, 1, generator)).tolist()

    def check(self, n_blocks: int) -> None:
        self._require_size(len(self.p), n_blocks)

    def most_active(self, n_blocks: int) -> int:
        return 1

    def extra_repr(self) -> str:
        return f"blocks={len(self.p)}"


class Subsets(Sweep):
    """Any law: row `j` of the boolean `masks` is the activation with `probabilities[j]`.

    The rows are equally likely by default.
    """

    def __init__(
        self, masks: Sequence[Sequence[bool]] | Tensor, probabilities: Numbers | None = None
    ) -> None:
        super().__init__()
        with on_host():
            table = torch.stack([torch.as_tensor(mask) for mask in masks]).cpu()
            if table.ndim != 2 or not ((table == 0) | (table == 1)).all():
                raise ValueError("masks must be a table of booleans, with a column per block.")
            self.masks = tuple(tuple(mask) for mask in table.bool().tolist())
        equal = [1 / len(self.masks)] * len(self.masks)
        self.probabilities = as_floats(
            "probabilities", equal if probabilities is None else probabilities
        )
        p = self.probabilities
        if len(p) != len(self.masks) or not min(p) >= 0 or not abs(sum(p) - 1) < 1e-5:
            raise ValueError(
                f"probabilities needs {len(self.masks)} nonnegative numbers that sum to 1, one "
                f"for each mask, not {p}."
            )
        self._subsets = [[i for i, on in enumerate(mask) if on] for mask in self.masks]
        if not all(self._subsets):
            raise ValueError("A mask is empty. Every iteration must activate at least one block.")
        with on_host():
            require_reachable(self.marginals(len(self.masks[0])).tolist(), 1)

    def marginals(self, n_blocks: int) -> Tensor:
        shares = as_tensor(self.probabilities) / sum(self.probabilities)
        return (shares @ as_tensor(self.masks)).clamp(max=1)

    def draws(self, n_blocks: int, count: int, generator: torch.Generator | None) -> list[Active]:
        rows = pick(as_tensor(self.probabilities), uniforms(count, 1, generator)[:, 0])
        return [self._subsets[row] for row in rows.tolist()]

    def check(self, n_blocks: int) -> None:
        self._require_size(len(self.masks[0]), n_blocks)

    def most_active(self, n_blocks: int) -> int:
        return max([len(subset) for subset in self._subsets])

    def heaviest(self, loads: Tensor) -> Tensor:
        return (cast(as_tensor(self.masks), loads) @ loads).amax(0)

    def extra_repr(self) -> str:
        return f"{len(self.masks)} subsets of {len(self.masks[0])} blocks"
