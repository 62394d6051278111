"""The network that sets a regulariser's weight for each pixel and filter."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle

from torchsplit.imaging.models.general.observer import Residual


class _Residual(Residual):
    """The name by which a pickled network knows it."""


class WeightNetwork(nn.Module):
    """A U-Net of three scales, from a grey image and its noise level to log-weights in (−4, 4)."""

    def __init__(self, filters: int, width: int) -> None:
        super().__init__()
        fine, coarse = 2 * width // 3, 4 * width // 3
        self.head = nn.Conv2d(2, fine, 3, padding=1)
        self.down = nn.Sequential(nn.Conv2d(fine, width, 2, 2), _Residual(width), _Residual(width))
        self.bottom = nn.Sequential(
            nn.Conv2d(width, coarse, 2, 2),
            _Residual(coarse),
            _Residual(coarse),
            nn.Conv2d(coarse, 4 * width, 1),
        )
        self.up = nn.Sequential(_Residual(width), _Residual(width), nn.Conv2d(width, 4 * fine, 1))
        self.tail = nn.Conv2d(fine, filters, 3, padding=1)
        for parameter in self.tail.parameters():
            nn.init.zeros_(parameter)

    def forward(self, image: Tensor, sigma: Tensor) -> Tensor:
        height, width = image.shape[-2:]
        inputs = torch.cat([4 * image - 2, (10 * sigma - 1).expand_as(image)], 1)
        inputs = pad(inputs, (0, -width % 4, 0, -height % 4), "replicate").to(
            self.head.weight.dtype
        )
        fine = self.head(inputs.contiguous(memory_format=torch.channels_last)).relu_()
        middle = self.down(fine)
        middle = middle + pixel_shuffle(self.bottom(middle), 2)
        raw = self.tail((fine + pixel_shuffle(self.up(middle), 2)).relu_())
        return 4 * raw[..., :height, :width].to(image.dtype).div(2).tanh_()
