"""Photographs that scikit-image bundles under CC0 or in the public domain. None is downloaded."""

from importlib import resources

from torch import Tensor

from torchsplit.imaging.files.images import read_image

TRAINING = ("coins.png", "astronaut.png", "coffee.png", "rocket.jpg", "brick.png", "gravel.png")
TEST = ("camera.png", "chelsea.png")


def photograph(name: str) -> Tensor:
    with resources.as_file(resources.files("skimage.data") / name) as path:
        return read_image(path)
