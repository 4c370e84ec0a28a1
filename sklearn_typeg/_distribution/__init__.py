"""Predictive distributions, and the warps that carry them to the units of y."""

from .components import Components
from .mixture import PredictiveDistribution
from .warp import Warp
from .warped import WarpedDistribution

__all__ = ["Components", "PredictiveDistribution", "Warp", "WarpedDistribution"]
