"""NIfTI and DICOM, whose libraries are an extra."""

import gzip
import importlib
import math
from pathlib import Path
from typing import Any

import numpy as np

from torchsplit.imaging.files.picture import Array, Picture, Unsupported, checked, require_size
from torchsplit.imaging.files.tags import CENTIMETRE, Resolution, Tags

_HEADER = "NIfTI header"
_GZIP = b"\x1f\x8b"


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise Unsupported(
            f'that needs {name}. Install torchsplit with its extra: pip install ".[medical]"'
        ) from None


def opened(path: Path) -> Any:
    """Open a file that may be compressed."""
    with path.open("rb") as file:
        compressed = file.read(2) == _GZIP
    return gzip.open(path) if compressed else path.open("rb")


def read_nifti(path: Path) -> list[tuple[Picture, int]]:
    """Take the stored numbers. The header has their scale, and where they lie."""
    nibabel = library("nibabel")
    with opened(path) as file:
        kind = nibabel.Nifti2Image if file.read(8)[4:7] == b"n+2" else nibabel.Nifti1Image
        file.seek(0)
        image = kind.from_stream(file)
        (width, height, *stack), stored = (*image.shape, 1)[: max(image.ndim, 2)], image.dataobj
        require_size(height, width, math.prod(stack) * stored.dtype.itemsize)
        samples = checked(np.array(stored.get_unscaled()).T)
    sizes = [float(size) for size in image.header.get_zooms()]
    per_centimetre = {"meter": 0.01, "micron": 1e4}.get(image.header.get_xyzt_units()[0], 10)
    known = min(sizes[:3]) > 0
    tags = Tags(
        resolution=Resolution(per_centimetre / sizes[0], per_centimetre / sizes[1], CENTIMETRE)
        if known
        else None,
        own={_HEADER: (kind, image.header, stored.slope, stored.inter)},
        depth=sizes[2] / sizes[0] if stack and known else None,
    )
    return [(Picture(samples[..., None], stack="ZTQQQ"[: len(stack)][::-1], tags=tags), 1)]


def in_own_units(picture: Picture) -> Array:
    """Return the samples with the scale of a NIfTI header applied, for a format without one."""
    _, _, slope, intercept = picture.tags.own.get(_HEADER, (None, None, 1, 0))
    return _rescaled(picture.colour, slope, intercept)


def encode_nifti(picture: Picture, *, compressed: bool) -> bytes:
    nibabel, tags, voxels = library("nibabel"), picture.tags, picture.samples().T
    if _HEADER in tags.own:
        kind, header, slope, intercept = tags.own[_HEADER]
        image, shift = kind(voxels, None, header), (1 / tags.scale - 1) / 2
        finer = nibabel.affines.from_matvec(np.diag([1 / tags.scale] * 2 + [1]), [shift, shift, 0])
        if tags.scale > 1:
            image.header.set_qform(header.get_qform() @ finer, int(header["qform_code"]))
            image.header.set_sform(header.get_sform() @ finer, int(header["sform_code"]))
        image.header.set_slope_inter(slope, intercept)
    else:
        dpi = tags.resolution and tags.resolution.dpi()
        across, down = (25.4 / n for n in dpi) if dpi else (1, 1)
        affine = np.diag([across, down, across * tags.scale * (tags.depth or 1), 1])
        if picture.stack.strip("Q"):  # NIfTI has the depth third and the time fourth.
            order = sorted(
                range(len(picture.stack)), key=lambda j: "ZT".find(picture.stack[::-1][j]) % 3
            )
            voxels = voxels.transpose(0, 1, *[2 + j for j in order])
            voxels = (
                voxels[:, :, None]
                if "Z" not in picture.stack and set("TC") & set(picture.stack)
                else voxels
            )
        image = nibabel.Nifti1Image(voxels, affine, dtype=voxels.dtype)
    return gzip.compress(image.to_bytes(), 3, mtime=0) if compressed else image.to_bytes()


def read_dicom(path: Path) -> list[tuple[Picture, int]]:
    """Take the frames in their own units, such as Hounsfield's."""
    scan = library("pydicom").dcmread(path)
    if not any(name in scan for name in ("PixelData", "FloatPixelData", "DoubleFloatPixelData")):
        raise Unsupported("it is a DICOM file without pixels")
    frames, kind = int(scan.get("NumberOfFrames") or 1), scan.PhotometricInterpretation
    require_size(scan.Rows, scan.Columns, frames * scan.SamplesPerPixel * scan.BitsAllocated // 8)
    try:
        samples = scan.pixel_array
    except (NotImplementedError, RuntimeError) as error:
        raise Unsupported(
            f"its compression cannot be undone ({' '.join(str(error).split())})"
        ) from None
    if kind == "PALETTE COLOR":
        samples = library("pydicom.pixels").apply_color_lut(samples, scan)
    samples = checked(samples).reshape(*[frames] * (frames > 1), scan.Rows, scan.Columns, -1)
    # A file of many frames keeps these in a sequence.
    shared = {
        item.keyword: item.value for item in reversed(list(scan.iterall())) if item.VR == "DS"
    }
    slopes, intercepts = (
        np.array(
            [
                float(item.value)
                for item in scan.iterall()
                if item.keyword in names and item.value is not None
            ]
            or [none]
        )
        for names, none in (
            (("RescaleSlope", "DoseGridScaling"), 1.0),
            (("RescaleIntercept",), 0.0),
        )
    )
    slope, intercept = float(slopes[0]), float(intercepts[0])
    if len(slopes) == len(intercepts) == frames and (np.ptp(slopes) or np.ptp(intercepts)):
        samples = (samples * slopes[:, None, None, None] + intercepts[:, None, None, None]).astype(
            np.float32
        )
        slope, intercept = 1, 0
    down, across = map(float, shared.get("PixelSpacing") or (0, 0))
    apart = float(shared.get("SpacingBetweenSlices") or shared.get("SliceThickness") or 0)
    tags = Tags(
        resolution=Resolution(10 / across, 10 / down, CENTIMETRE) if across and down else None,
        lost=("DICOM header",),
        depth=apart / across if apart and across else None,
    )
    padding = scan.get("PixelPaddingValue")
    picture = Picture(
        _rescaled(samples, slope, intercept),
        space="rgb" if samples.shape[-1] == 3 else "bands",
        stack="Z" * (frames > 1),
        inverted=kind == "MONOCHROME1",
        nodata=slope * padding + intercept if isinstance(padding, int) else None,
        tags=tags,
    )
    return [(picture, 1)]


def _rescaled(samples: Array, slope: float, intercept: float) -> Array:
    if (slope, intercept) == (1, 0):
        return samples
    values, short = samples * np.float32(slope) + np.float32(intercept), np.iinfo(np.int16)
    whole = samples.dtype.kind != "f" and slope == 1 and intercept == round(intercept)
    return (
        values.astype(np.int16)
        if whole and short.min <= values.min() <= values.max() <= short.max
        else values
    )
