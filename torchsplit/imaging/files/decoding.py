"""Reading picture files. The format is told from the content, whatever the name says."""

import logging
import warnings
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image

from torchsplit._support.atomic import PathLike
from torchsplit.imaging.files.picture import (
    MAX_PIXELS,
    Array,
    Picture,
    Unsupported,
    require_size,
    split_alpha,
)

_SIGNATURES = {
    b"\x89PNG": "png",
    b"\xff\xd8\xff": "jpeg",
    b"II*\0": "tiff",
    b"MM\0*": "tiff",
    b"II+\0": "tiff",
    b"MM\0+": "tiff",
    b"\x93NUMPY": "npy",
}


def format_of(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(16)
    if head[:4] == b"RIFF" and head[8:12] == b"WEBP":
        return "webp"
    if head[:2] == b"BM" and head[15:16] == b"\0":
        return "bmp"
    return next((name for magic, name in _SIGNATURES.items() if head.startswith(magic)), None)


def read_picture(path: PathLike) -> Picture:
    path = Path(path)
    format = format_of(path)
    if format is None:
        raise ValueError(
            f"Cannot read {path}: it is not a PNG, JPEG, TIFF, BMP, WebP or .npy file."
        )
    reader = {"tiff": _read_tiff, "npy": _read_array}.get(format, _read_with_pillow)
    try:
        picture, orientation = reader(path)
    except Image.DecompressionBombError:
        limit = f"it is above the limit of {MAX_PIXELS // 10**6} megapixels"
        raise ValueError(f"Cannot read {path}: {limit}.") from None
    except Unsupported as error:
        raise ValueError(f"Cannot read {path}: {error}.") from None
    except Exception as error:  # Each decoder has exceptions of its own for a damaged file.
        raise ValueError(f"Cannot read {path}: it is truncated or damaged ({error}).") from error
    alpha = None if picture.alpha is None else _upright(picture.alpha, orientation)
    return replace(
        picture, colour=_upright(picture.colour, orientation), alpha=alpha, format=format
    )


def _upright(samples: Array, orientation: int) -> Array:
    """Undo an EXIF orientation."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    return samples[::-1] if orientation in (3, 4, 7, 8) else samples


def _read_with_pillow(path: Path) -> tuple[Picture, int]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        opened = Image.open(path, formats=("PNG", "JPEG", "BMP", "WEBP"))
    with opened as image:
        require_size(image.height, image.width)
        if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:
            raise Unsupported("it is an animation. Save the frames as separate files")
        image.load()
        if image.format == "PNG":
            samples = _decode_png(path)
        elif image.mode in ("L", "RGB", "RGBA", "CMYK"):
            samples = np.asarray(image)
        else:
            samples = np.asarray(image.convert("L" if image.mode == "1" else "RGB"))
        colour, alpha = split_alpha(samples, cmyk=image.mode == "CMYK")
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        return Picture(colour, alpha, image.info.get("icc_profile") or None), orientation


def _decode_png(path: Path) -> Array:
    """Decode at full depth. Pillow cuts 16-bit colour to 8 bits."""
    # The decoder remarks on every interlaced file, though it reads them correctly.
    logger = logging.getLogger("imagecodecs")
    before, logger.disabled = logger.disabled, True
    try:
        return imagecodecs.png_decode(path.read_bytes())
    finally:
        logger.disabled = before


def _read_tiff(path: Path) -> tuple[Picture, int]:
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        require_size(page.imagelength, page.imagewidth)
        pages = sum(not getattr(other, "is_reduced", False) for other in file.pages)
        if pages > 1:
            raise Unsupported(f"it has {pages} pages. Save them as separate files")
        ends = [a + b for a, b in zip(page.dataoffsets, page.databytecounts, strict=True)]
        if max(ends) > path.stat().st_size:
            raise EOFError("the pixel data ends early")
        samples = page.asarray()
        if page.axes[0] == "S":
            samples = np.moveaxis(samples, 0, -1)
        kind = tifffile.PHOTOMETRIC(page.photometric).name
        if kind == "PALETTE":
            samples = (page.colormap.T[samples.astype(np.intp)] >> 8).astype(np.uint8)
        elif samples.dtype.kind == "u" and page.bitspersample < 8 * samples.itemsize:
            gain = np.iinfo(samples.dtype).max / (2**page.bitspersample - 1)
            samples = (samples * np.float32(gain)).round().astype(samples.dtype)
        decoded_to_rgb = kind == "YCBCR" and page.compression == tifffile.COMPRESSION.JPEG
        if not decoded_to_rgb and kind not in (
            "MINISWHITE",
            "MINISBLACK",
            "RGB",
            "PALETTE",
            "SEPARATED",
        ):
            raise Unsupported(f"its colour space is {kind}. Convert it to RGB")
        colour, alpha = split_alpha(samples, cmyk=kind == "SEPARATED")
        if kind == "MINISWHITE":
            colour = 1 - colour if colour.dtype.kind == "f" else ~colour
        premultiplied = tifffile.EXTRASAMPLE.ASSOCALPHA in page.extrasamples
        picture = Picture(colour, alpha, page.iccprofile, premultiplied=premultiplied)
        return picture, int(page.tags.valueof("Orientation", 1))


def _read_array(path: Path) -> tuple[Picture, int]:
    samples = np.load(path, mmap_mode="r", allow_pickle=False)
    channels_first = samples.ndim == 3 and samples.shape[0] <= 4 < samples.shape[2]
    samples = np.moveaxis(samples, 0, -1) if channels_first else samples
    if samples.ndim >= 2:
        require_size(*samples.shape[:2])
    return Picture(*split_alpha(np.array(samples)), channels_first=channels_first), 1
