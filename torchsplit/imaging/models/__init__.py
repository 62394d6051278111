"""Restoration models. Each is called as `model(y, sigma, operator=None)`."""

from torchsplit.imaging.models.base import Model
from torchsplit.imaging.models.general.model import General
from torchsplit.imaging.models.plug_and_play.learned import LearnedRegulariser
from torchsplit.imaging.models.total_variation import TotalVariation

__all__ = ["General", "LearnedRegulariser", "Model", "TotalVariation"]
