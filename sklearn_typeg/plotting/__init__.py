"""Plots of meshes, predictions and diagnostics.

Each function draws on the matplotlib axes that it is given, or on new ones, and returns them.
"""

try:
    import matplotlib.pyplot as plt  # noqa: F401
except ImportError as error:
    raise ImportError("Plots need matplotlib. Install it, or the 'plot' extra.") from error

from ._checks import plot_pit, plot_qq, plot_trace
from ._covariance import plot_covariance, plot_variogram
from ._effects import plot_effects
from ._maps import plot_mean, plot_mesh, plot_std, plot_windows

__all__ = [
    "plot_covariance",
    "plot_effects",
    "plot_mean",
    "plot_mesh",
    "plot_pit",
    "plot_qq",
    "plot_std",
    "plot_trace",
    "plot_variogram",
    "plot_windows",
]
