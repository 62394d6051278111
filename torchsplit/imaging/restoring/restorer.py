"""Restoring users' files: of any size, type and layout."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchsplit._support.atomic import require_absent, require_writable, write_atomically
from torchsplit._support.part import require_count
from torchsplit.imaging.files.decoding import format_of, read_pictures
from torchsplit.imaging.files.encoding import SUBSTITUTES, encode, format_for, losses, require_fit
from torchsplit.imaging.files.images import image_files
from torchsplit.imaging.files.picture import MAX_BYTES, MAX_PIXELS, Array, Picture
from torchsplit.imaging.models import Model
from torchsplit.imaging.restoring import volumes
from torchsplit.imaging.restoring.compression import Compression, compression_of
from torchsplit.imaging.restoring.levels import belong_together, stored
from torchsplit.imaging.restoring.memory import require_memory
from torchsplit.imaging.restoring.planes import Known, Planes

_BYTES_PER_RESPONSE = 32  # of one filter in one channel, at each pixel of a window
_FEW_COUNTS = 8
_BYTES_PER_SAMPLE = 24  # of the plane that is being restored


class Report(NamedTuple):
    """The level of the noise, as text, and the names of the metadata that could not be kept."""

    noise: str
    lost: list[str]


@dataclass(frozen=True)
class Restorer:
    """A model, and what is known about how pictures were degraded.

    Attributes:
        sigma: The noise level, with white at 1. By default it is estimated for each plane.
        kernel: The blur, on the pixels of the output. With three axes, that of a volume.
        mask: `(1, H, W)`, zero at the pixels that are to be filled in.
        scale: By how much to enlarge.
        smoothing: A factor on the noise level.
    """

    model: Model
    sigma: float | None = None
    kernel: Tensor | None = None
    mask: Tensor | None = None
    scale: int = 1
    device: torch.device | str = "cpu"
    smoothing: float = 1.0

    def __post_init__(self) -> None:
        require_count("scale", self.scale)
        if self._planes.of_volumes and self.scale > 1:
            raise ValueError("A volume is deconvolved or enlarged, and not both at once.")
        if self.mask is not None and not self.mask.any():
            raise ValueError("The mask is black everywhere. White marks the pixels to keep.")

    @property
    def _planes(self) -> Planes:
        return Planes(self.model, self.kernel, self.scale, self.smoothing, self.device)

    def file(self, source: Path, target: Path, *, force: bool, keep_format: bool = False) -> Report:
        """Restore one file. All that could stop its result from being written is tried first."""
        require_absent(target, force=force)
        pictures = read_pictures(source)
        keep_format = keep_format and pictures[0].format not in SUBSTITUTES
        format = pictures[0].format if keep_format else format_for(target)
        for picture in pictures:
            self._check(picture, source.name)
        require_fit(pictures, format, self.scale)
        require_writable(target)
        restored, levels = zip(*[self.picture(p, source.name) for p in pictures], strict=True)
        require_absent(target, force=force)
        write_atomically(target, encode(list(restored), format))
        in_8_bits = pictures[0].colour.dtype == np.uint8
        noise = f"{levels[0]:.1f}/255" if in_8_bits else f"{levels[0]:.3g} in its own units"
        return Report(noise, losses(list(restored), format))

    def picture(self, picture: Picture, label: str) -> tuple[Picture, float]:
        """Return it restored, and the typical level of its noise in the units of its samples."""
        s, (black, white) = self.scale, picture.limits
        *stack, height, width, channels = picture.colour.shape
        colour = np.empty((*stack, s * height, s * width, channels), picture.colour.dtype)
        alpha = (
            picture.alpha
            if picture.alpha is None or s == 1
            else _enlarged(picture, picture.alpha, s)
        )
        levels, lost = [], tuple[str, ...]()
        for part in self._parts(picture):
            given, target = part.of(picture.colour), part.of(colour)
            values, missing = given, _missing(given, picture.nodata)
            seen = ~missing
            if picture.alpha is not None:
                cover = (part.of(picture.alpha, every_channel=True) - np.float32(black)) / (
                    white - black
                )
                seen = seen & (cover > 0)
                values = given / np.where(cover > 0, cover, 1) if picture.premultiplied else given
            kept = ~seen
            if self.mask is not None:
                wanted = self.mask.numpy(force=True) > 0
                seen, kept = seen & wanted, kept & wanted
            compression = Compression()
            if self.sigma is None and picture.space != "cmyk" and not self._planes.of_volumes:
                compression = compression_of(np.moveaxis(given, 0, -1), picture.tags.jpeg)
            sigma = None if self.sigma is None else self.sigma * (white - black)
            found = self._planes.restore(
                values, seen, Known(sigma, compression, picture.tags.depth), label
            )
            for j, plane in enumerate(found.x):
                result = found.levels.undone(plane)
                if picture.premultiplied and alpha is not None:
                    opacity = part.of(alpha, every_channel=True)[
                        j if self._planes.of_volumes else 0
                    ]
                    result *= (opacity - np.float64(black)) / (white - black)
                    result = result if colour.dtype.kind == "f" else np.minimum(result, opacity)
                target[j] = _apart_from(
                    picture.nodata, stored(result, colour.dtype, picture.limits)
                )
                # Under a larger alpha, the colour that was filled in is what shows at the edges.
                left = kept[j] if s == 1 else kept[j] & missing[j]
                if left.any():
                    np.copyto(target[j], _repeated(given[j], s), where=_repeated(left, s))
            levels.append(found.noise)
            lost += ("hot pixels, which were filled in",) * bool(found.hot_pixels)
            if colour.dtype.kind != "f" and found.levels.span < _FEW_COUNTS < 100 * found.noise:
                lost += ("the fractions of its few counts, so convert it to floats first",)
        tags = replace(picture.tags, lost=picture.tags.lost + lost).enlarged(s)
        restored = replace(picture, colour=colour, alpha=alpha, tags=tags)
        return restored, float(np.median(levels))

    def _parts(self, picture: Picture) -> Iterator["_Part"]:
        """Yield what is restored together: red, green and blue, a band, or the slices of one."""
        *stack, _, _, channels = picture.colour.shape
        joint = 3 if picture.space == "rgb" and not self._planes.of_volumes else 1
        depth = _depth_axis(picture) if self._planes.of_volumes else None
        for index in np.ndindex(*[1 if axis == depth else n for axis, n in enumerate(stack)]):
            frames = tuple(slice(None) if axis == depth else j for axis, j in enumerate(index))
            first = _Part(frames, slice(joint))
            together = joint if joint > 1 and belong_together(first.of(picture.colour)) else 0
            yield from [first] * bool(together)
            yield from (_Part(frames, slice(c, c + 1)) for c in range(together, channels))

    def _check(self, picture: Picture, label: str) -> None:
        *_, height, width, _ = picture.colour.shape
        size: tuple[int, ...] = (height, width)
        if self.sigma is not None and self.sigma > 1 and picture.colour.dtype.kind != "f":
            raise ValueError(
                f"For the integers of {label}, sigma is in [0, 1]. For 8-bit levels, write 25/255."
            )
        if self.mask is not None and self.mask.shape[1:] != size:
            raise ValueError(
                f"The mask has the shape {tuple(self.mask.shape[1:])}, and {label} {size}."
            )
        pixels, total = height * width * self.scale**2, picture.colour.nbytes * (1 + self.scale**2)
        if pixels > MAX_PIXELS or total > 2 * MAX_BYTES:
            limit = f"{MAX_PIXELS // 10**6} megapixels, or of {MAX_BYTES // 10**9} GB in all"
            raise ValueError(f"Enlarged, {label} would be above the limit of {limit}.")
        if self._planes.of_volumes:
            if not picture.stack.strip("C"):
                raise ValueError(
                    f"The kernel has three axes, and {label} is not a stack of slices."
                )
            size = (picture.colour.shape[_depth_axis(picture)], *size)
        if self.kernel is not None and any(
            k > n * self.scale for k, n in zip(self.kernel.shape, size, strict=True)
        ):
            raise ValueError(
                f"The kernel, {tuple(self.kernel.shape)}, is larger than {label}, {size}."
            )
        if self.kernel is not None and self._planes.of_volumes:
            needed = volumes.BYTES_PER_VOXEL * math.prod(volumes.padded_size(size, self.kernel))
        else:
            responses = self._planes.windows((height, width)).pixels() * self.model.config.get(
                "filters", 2
            )
            needed = (3 if picture.space == "rgb" else 1) * (
                _BYTES_PER_RESPONSE * responses + _BYTES_PER_SAMPLE * pixels // 2
            )
        require_memory(needed, total, f"With this kernel, scale and model, {label}")


class _Part(NamedTuple):
    frames: tuple[Any, ...]
    channels: slice

    def of(self, samples: Array, *, every_channel: bool = False) -> Array:
        """Return a view with the channels or the slices first."""
        part = samples[self.frames][..., slice(None) if every_channel else self.channels]
        return part[..., 0] if part.ndim == 4 else np.moveaxis(part, -1, 0)


def _depth_axis(picture: Picture) -> int:
    """Take the axis that the file calls Z, or else the last that it does not call channels."""
    others = [axis for axis, name in enumerate(picture.stack) if name != "C"]
    return picture.stack.index("Z") if "Z" in picture.stack else others[-1]


def _missing(values: Array, nodata: float | None) -> Array:
    missing = ~np.isfinite(values) if values.dtype.kind == "f" else np.zeros(values.shape, bool)
    with np.errstate(over="ignore"):
        return missing if nodata is None else missing | (values == nodata)


def _apart_from(nodata: float | None, values: Array) -> Array:
    """Keep a restored value from becoming the mark of a missing one."""
    if nodata is not None and values.dtype.kind != "f" and (hit := values == nodata).any():
        values[hit] = nodata + (1 if nodata < np.iinfo(values.dtype).max else -1)
    return values


def _repeated(plane: Array, scale: int) -> Array:
    return plane.repeat(scale, 0).repeat(scale, 1)


def _enlarged(picture: Picture, alpha: Array, scale: int) -> Array:
    planes = torch.from_numpy(alpha.astype(np.float64)).reshape(-1, 1, *alpha.shape[-3:-1])
    large = interpolate(planes, None, scale, "bilinear").numpy()
    return stored(large, alpha.dtype, picture.limits).reshape(
        *alpha.shape[:-3], *large.shape[2:], 1
    )


def jobs(source: Path, target: Path) -> list[tuple[Path, Path]]:
    """Pair each input with its output, for a file or a folder."""
    if not source.exists():
        raise FileNotFoundError(f"There is no file or folder {source}.")
    if not source.is_dir():
        return [(source, target / _output_name(source) if target.is_dir() else target)]
    if target.is_file():
        raise ValueError(
            f"{source} is a folder, so the output must be one too, and {target} is a file."
        )
    pairs = [(path, target / _output_name(path)) for path in image_files(source)]
    if twice := [
        name for name, count in Counter(out.name for _, out in pairs).items() if count > 1
    ]:
        raise ValueError(f"Two files of {source} would both be written as {twice[0]}. Rename one.")
    return pairs


def _output_name(source: Path) -> str:
    """Add a suffix for a format that is only read. Replacing one could make two names the same."""
    try:
        return source.name + SUBSTITUTES.get(format_of(source) or "", "")
    except OSError:
        return source.name


def skipped(source: Path, pairs: list[tuple[Path, Path]]) -> list[str]:
    """Name what a folder holds besides its pictures."""
    others = set(source.iterdir() if source.is_dir() else ()) - {
        path for pair in pairs for path in (pair[0], pair[1].parent)
    }
    return sorted(path.name + "/" * path.is_dir() for path in others)
