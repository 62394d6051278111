"""The demonstration that `torchsplit demo` runs."""

from torchsplit.imaging.demo.comparison import OUTPUTS, run_demo

__all__ = ["OUTPUTS", "run_demo"]
