"""The versions of stored files."""

from torchsplit._support.atomic import PathLike


def require_version(path: PathLike, found: object, known: int) -> None:
    if found != known:
        raise ValueError(
            f"{path} has format version {found}, and this torchsplit reads {known}. "
            "Upgrade torchsplit."
        )
