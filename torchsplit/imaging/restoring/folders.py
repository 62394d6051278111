"""Which files a call restores, and where each goes."""

import os
from collections import Counter
from pathlib import Path

from torchsplit.imaging.files.decoding import format_of
from torchsplit.imaging.files.encoding import SUBSTITUTES
from torchsplit.imaging.files.images import image_files


def jobs(source: Path, output: str) -> list[tuple[Path, Path]]:
    """Pair each input with its output, for a file or a folder."""
    target = Path(output)
    if not source.exists():
        raise FileNotFoundError(f"There is no file or folder {source}.")
    if not source.is_dir():
        is_folder = target.is_dir() or output.endswith(("/", os.sep))
        return [(source, target / _output_name(source) if is_folder else target)]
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
