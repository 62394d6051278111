"""Restoring users' pictures, of any size."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad
from tqdm import tqdm

from torchsplit._support.atomic import require_absent, write_atomically
from torchsplit._support.fusion import fusing
from torchsplit._support.part import require_count
from torchsplit.imaging.files.decoding import read_picture
from torchsplit.imaging.files.encoding import encode, format_for, require_fit
from torchsplit.imaging.files.images import image_files
from torchsplit.imaging.files.picture import MAX_PIXELS, Picture, to_array, to_tensor
from torchsplit.imaging.measurement import Measurement, fill
from torchsplit.imaging.models import Model
from torchsplit.imaging.restoring.noise import estimate_noise
from torchsplit.imaging.tasks.degradations import blurred, magnified

_WINDOW = 512  # the side, in output pixels, of what is restored at once
_HALO, _BLEND = 32, 16  # on each side of a window: what is dropped, and what is cross-faded
_GRID = 4
_WINDOWS_WORTH_COMPILING = 24


@dataclass(frozen=True)
class Restorer:
    """A model, and what is known about how pictures were degraded.

    Attributes:
        sigma: The noise level. By default it is estimated for each picture.
        kernel: The blur, on the pixels of the output.
        mask: `(1, H, W)`, zero at the pixels that are missing.
        scale: By how much to enlarge.
    """

    model: Model
    sigma: float | None = None
    kernel: Tensor | None = None
    mask: Tensor | None = None
    scale: int = 1
    device: torch.device | str = "cpu"

    def __post_init__(self) -> None:
        require_count("scale", self.scale)

    def file(self, source: Path, target: Path, *, force: bool, keep_format: bool = False) -> float:
        """Restore one file, and return the noise level that was used."""
        require_absent(target, force=force)
        picture = read_picture(source)
        format = picture.format if keep_format else format_for(target)
        require_fit(picture, format)
        restored, sigma = self.picture(picture, source.name)
        require_absent(target, force=force)
        write_atomically(target, encode(restored, format))
        return sigma

    def picture(self, picture: Picture, label: str) -> tuple[Picture, float]:
        y = to_tensor(picture.colour)
        self._check(y, label)
        # Float data may be on any scale. Noise alone takes it only a little beyond [0, 1].
        low, high = float(y.min()), float(y.max())
        in_range = low >= -1 and high <= 2 and (picture.colour.dtype.kind != "f" or high > 0.02)
        offset, span = (0.0, 1.0) if in_range else (low, high - low or 1)
        y.sub_(offset).div_(span)
        sigma = estimate_noise(y, self.mask) if self.sigma is None else self.sigma / span
        restored = picture.with_pixels(self._image(y, sigma, label).mul_(span).add_(offset))
        if picture.alpha is not None and self.scale > 1:
            alpha = interpolate(to_tensor(picture.alpha)[None], None, self.scale, "bilinear")[0]
            restored = replace(restored, alpha=to_array(alpha, picture.alpha.dtype))
        return restored, sigma * span

    def _check(self, y: Tensor, label: str) -> None:
        size = tuple(y.shape[1:])
        if self.mask is not None and self.mask.shape[1:] != size:
            raise ValueError(
                f"The mask has the shape {tuple(self.mask.shape[1:])}, and {label} {size}."
            )
        if self.mask is not None and not self.mask.any():
            raise ValueError("The mask is black everywhere. White marks the pixels to keep.")
        if self.kernel is not None and max(self.kernel.shape) > min(size) * self.scale:
            raise ValueError(
                f"The kernel, {tuple(self.kernel.shape)}, is larger than {label}, {size}."
            )
        if y[0].numel() * self.scale**2 > MAX_PIXELS:
            limit = MAX_PIXELS // 10**6
            raise ValueError(f"Enlarged, {label} would be above the limit of {limit} megapixels.")

    @torch.no_grad()
    def _image(self, y: Tensor, sigma: float, label: str) -> Tensor:
        """Restore overlapping windows, and cross-fade them so that no seam shows."""
        s = self.scale
        halo = -(-(_HALO + (0 if self.kernel is None else max(self.kernel.shape))) // s)
        side = max(_WINDOW // s, 4 * (halo + _BLEND))
        rows, columns = (list(_windows(n, side, halo, s)) for n in y.shape[1:])
        x = y.new_zeros(len(y), y.shape[1] * s, y.shape[2] * s)
        windows = [(row, column) for row in rows for column in columns]
        with fusing(len(windows) * len(y) >= _WINDOWS_WORTH_COMPILING):
            for (a, down), (b, across) in tqdm(windows, label, leave=False, unit="window"):
                mask = None if self.mask is None else self.mask[None, :, a, b].to(self.device)
                measurement = self._measurement(y[None, :, a, b].to(self.device), sigma, mask)
                part = measurement.crop(self.model.restore(measurement))[0].cpu()
                x[:, a.start * s : a.stop * s, b.start * s : b.stop * s] += (
                    down[:, None] * across * part
                )
        return x

    def _measurement(self, y: Tensor, sigma: float, mask: Tensor | None) -> Measurement:
        level, kernel = y.new_tensor([sigma]), None if self.kernel is None else self.kernel.to(y)
        y = y.contiguous() if mask is None else torch.where(mask > 0, y, fill(mask * y, mask))
        if self.scale > 1:
            measurement = magnified(y, level, self.scale, kernel)
        elif kernel is not None:
            measurement = blurred(y, level, kernel)
        else:
            return Measurement(y, level, y, mask=mask)
        if mask is None:
            return measurement
        return replace(measurement, mask=pad(mask, [measurement.margin // self.scale] * 4))


def _windows(length: int, side: int, halo: int, scale: int) -> Iterator[tuple[slice, Tensor]]:
    """Yield windows of one size along an axis, with weights on the output that sum to one."""
    if length < side + _GRID:
        yield slice(0, length), torch.ones(length * scale)
        return
    # Windows start on the grid of the network's coarsest scale, so that all see the picture alike.
    side += (length - side) % _GRID
    count = -(-(length - side) // (side - 2 * halo - _BLEND - _GRID)) + 1
    starts = [j * (length - side) // (count - 1) // _GRID * _GRID for j in range(count)]
    position = (torch.arange(length * scale) + 0.5) / scale
    weights = []
    for start in starts:
        rise = (position - start - halo) / _BLEND if start > 0 else torch.ones_like(position)
        fall = (
            (start + side - halo - position) / _BLEND
            if start < starts[-1]
            else torch.ones_like(position)
        )
        weights.append(torch.minimum(rise, fall).clamp(0, 1))
    whole = torch.stack(weights).sum(0)
    for start, weight in zip(starts, weights, strict=True):
        yield slice(start, start + side), (weight / whole)[start * scale : (start + side) * scale]


def jobs(source: Path, target: Path) -> list[tuple[Path, Path]]:
    """Pair each input with its output, for a file or a folder."""
    if not source.exists():
        raise FileNotFoundError(f"There is no file or folder {source}.")
    if not source.is_dir():
        return [(source, target / source.name if target.is_dir() else target)]
    if target.is_file():
        raise ValueError(
            f"{source} is a folder, so the output must be one too, and {target} is a file."
        )
    return [(path, target / path.name) for path in image_files(source)]
