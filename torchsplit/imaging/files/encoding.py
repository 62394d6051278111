"""Writing picture files, without losing depth, alpha or the colour profile in silence."""

import io
import struct
import zlib
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, ImageCms

from torchsplit.imaging.files.picture import Picture, to_array, to_tensor

SUFFIXES = {
    ".png": "png",
    ".jpg": "jpeg",
    ".jpeg": "jpeg",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".bmp": "bmp",
    ".webp": "webp",
    ".npy": "npy",
}

_PNG_HEADER = 33  # the signature and the IHDR chunk
_WEBP_LARGEST_SIDE = 16383


def format_for(path: Path) -> str:
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"Cannot tell a format from {path}. End it in {', '.join(SUFFIXES)}.")
    return SUFFIXES[path.suffix.lower()]


def require_fit(picture: Picture, format: str) -> None:
    """Refuse a format that cannot hold the picture."""
    dtype = picture.colour.dtype
    depths = {"png": ("uint8", "uint16"), "tiff": (dtype.name,), "npy": (dtype.name,)}
    lost = {
        f"{dtype} samples": dtype.name not in depths.get(format, ("uint8",)),
        "an alpha channel": picture.alpha is not None and format in ("jpeg", "bmp"),
        "premultiplied alpha": picture.premultiplied and format != "tiff",
        "a colour profile": picture.profile is not None and format == "bmp",
        "this size": format == "webp" and max(picture.colour.shape) > _WEBP_LARGEST_SIDE,
    }
    for what, is_lost in lost.items():
        if is_lost:
            raise ValueError(f"A {format.upper()} file cannot hold {what}. Write a TIFF instead.")


def encode(picture: Picture, format: str) -> bytes:
    require_fit(picture, format)
    if picture.is_cmyk and format not in ("tiff", "jpeg"):
        picture = as_rgb(picture)
    samples, file = picture.samples(), io.BytesIO()
    if format == "png":
        return _with_profile(bytes(imagecodecs.png_encode(samples)), picture.profile)
    if format == "npy":
        np.save(
            file, np.atleast_3d(samples).transpose(2, 0, 1) if picture.channels_first else samples
        )
    elif format == "tiff":
        alpha = "assocalpha" if picture.premultiplied else "unassalpha"
        tifffile.imwrite(
            file,
            samples,
            photometric={1: "minisblack", 3: "rgb", 4: "separated"}[picture.colour.shape[2]],
            planarconfig="contig" if samples.ndim == 3 else None,
            extrasamples=None if picture.alpha is None else [alpha],
            iccprofile=picture.profile,
            compression="zlib",
            metadata=None,
        )
    else:
        options: dict[str, dict[str, object]] = {
            "jpeg": {"quality": 95, "subsampling": 0},
            "webp": {"lossless": True, "exact": True},
        }
        _to_pillow(picture).save(
            file, format, icc_profile=picture.profile, **options.get(format, {})
        )
    return file.getvalue()


def as_rgb(picture: Picture) -> Picture:
    """Convert CMYK to sRGB: by its profile if it has one, and otherwise by the plain formula."""
    dtype = picture.colour.dtype
    if picture.profile and dtype == np.uint8:
        inks, profile = _to_pillow(replace(picture, alpha=None)), io.BytesIO(picture.profile)
        try:
            rgb = ImageCms.profileToProfile(
                inks, profile, ImageCms.createProfile("sRGB"), outputMode="RGB"
            )
        except ImageCms.PyCMSError as error:
            raise ValueError(f"The picture's CMYK profile cannot be used: {error}.") from error
        return replace(picture, colour=np.asarray(rgb), profile=None)
    paper = 1 - to_tensor(picture.colour)
    return replace(picture, colour=to_array(paper[:3] * paper[3:], dtype), profile=None)


def _to_pillow(picture: Picture) -> Image.Image:
    if picture.is_cmyk:
        return Image.frombytes("CMYK", picture.colour.shape[1::-1], picture.samples().tobytes())
    return Image.fromarray(picture.samples())


def _with_profile(png: bytes, profile: bytes | None) -> bytes:
    if profile is None:
        return png
    body = b"iCCP" + b"ICC profile\0\0" + zlib.compress(profile)
    chunk = struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))
    return png[:_PNG_HEADER] + chunk + png[_PNG_HEADER:]
