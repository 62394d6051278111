"""One iteration per layer, and what a new layer is written with."""

from torchsplit.layers.base import Layer
from torchsplit.runs.run import Run
from torchsplit.runs.variables import Variables
from torchsplit.steps import PerBlock, Steps

__all__ = ["Layer", "PerBlock", "Run", "Steps", "Variables"]
