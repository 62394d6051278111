"""A learned convex regulariser."""

import math

import torch
from torch import Tensor, nn

from torchsplit._support.part import require_count
from torchsplit.functions import L1, Function, MoreauEnvelope
from torchsplit.imaging.colour import LumaChromaFilters, to_luma_chroma
from torchsplit.imaging.measurement import inside, mirrored
from torchsplit.imaging.models.plug_and_play.weight_network import WeightNetwork
from torchsplit.linops import FilterBank
from torchsplit.networks.regulariser import cosine_atoms

_REFERENCE_SIGMA = 0.1
_PACE = 3  # lets logarithms move as fast as filter taps under one learning rate


class FilterPrior(nn.Module):
    """`Σ_k huber_k(w_k · (filter_k ∗ x))`, for the denoising problem at one noise level.

    The filters have zero mean. Each potential is the Moreau envelope of `w_k |·|`, with a learned
    width, and `w_k` is a learned power of the noise level. A network may also vary it by pixel.
    """

    def __init__(self, filters: int, size: int, width: int) -> None:
        super().__init__()
        require_count("filters", filters)
        require_count("size", size, 3)
        require_count("width", width, 0)
        self.size, self.margin = size, size - 1
        self.taps = nn.Parameter(cosine_atoms(filters, size, 2))
        self.log_gain = nn.Parameter(torch.zeros(filters, 1, 1))
        self.log_weight = nn.Parameter(torch.zeros(1, filters, 1, 1, 1))
        self.exponent = nn.Parameter(torch.zeros(1, filters, 1, 1, 1))
        self.log_smoothing = nn.Parameter(torch.zeros(1, filters, 1, 1, 1))
        self.network = WeightNetwork(filters, width) if width else None

    def forward(self, guide: Tensor, sigma: Tensor, *, padded: bool) -> Function:
        """Return the regulariser for an image like `guide`, with noise of deviation `sigma`.

        Unless the image is `padded`, the responses that see beyond its border are left out.
        """
        colour = guide.shape[1] == 3
        sigma = sigma.reshape(-1, 1, 1, 1, 1).clamp(min=1e-4)
        # The weights follow the noise that a grey image of the same contrast would have.
        level = sigma / math.sqrt(3) if colour else sigma
        log_weight = _PACE * self.log_weight + self.exponent * (level / _REFERENCE_SIGMA).log()
        log_weight = log_weight + (0.7 / self.size * sigma).log()
        if self.network is not None:
            margin = 0 if padded else self.margin
            log_weight = inside(self._by_pixel(mirrored(guide, margin), level), margin) + log_weight
        weight = log_weight.exp_()
        smoothing = 0.02 * (_PACE * self.log_smoothing).exp() + 1e-4
        if not padded:
            support = torch.zeros_like(guide[:1, :1, None])
            inside(support, self.size // 2).fill_(1)
            weight = weight * support
        potential = MoreauEnvelope(weight * L1(), smoothing)
        taps = self.taps - self.taps.mean((1, 2), keepdim=True)
        bank = LumaChromaFilters if colour else FilterBank
        return potential @ bank(taps * self.log_gain.exp() / self.size)

    def _by_pixel(self, guide: Tensor, level: Tensor) -> Tensor:
        assert self.network is not None
        batch, channels = guide.shape[:2]
        if channels == 3:
            grey = torch.arange(3, device=guide.device).clamp(max=1)[:, None, None] / 2
            guide = to_luma_chroma(guide) / math.sqrt(3) + grey
        level = level[:, 0].expand(batch, channels, 1, 1).flatten(0, 1)[:, None]
        maps = self.network(guide.flatten(0, 1)[:, None], level)
        return maps.unflatten(0, (batch, channels)).transpose(1, 2)
