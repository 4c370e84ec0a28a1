"""Axes, labels and colour bars that the plots share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from sklearn.base import is_classifier

from .._data.points import fitted_on_points
from .._fitted.interface import scope_of, single_field
from .._fitted.summary import names_of_outputs
from .._typing import Array

LONLAT = ["longitude (degrees)", "latitude (degrees)"]


def new_axes() -> Axes:
    return plt.subplots(layout="constrained")[1]


def colour_bar(ax: Axes, artist: Any, label: str) -> None:
    bar = ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label(label, parse_math=False)


def label_axes(ax: Axes, x: str, y: str) -> None:
    """Label both axes literally, so that a "$" in a column's name does not start mathtext."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)


def coordinates(model: Any) -> tuple[list[int], list[str], bool]:
    """The coordinates' columns, their names, and whether they are on the sphere."""
    columns, spherical = scope_of(model).coords, scope_of(model).spherical
    names = getattr(model, "feature_names_in_", None)
    if fitted_on_points(model):
        return columns, LONLAT if spherical else ["x", "y", "z"][: len(columns)], spherical
    labels = [f"column {k}" if names is None else str(names[k]) for k in columns]
    return columns, LONLAT if spherical else labels, spherical


def output_name(model: Any, output: int) -> str:
    """An output's name for a label: its name in y, its place there, or a class's probability."""
    names = scope_of(model).outputs
    if is_classifier(model):
        return f"P({model.classes_[output if names else 1]})"
    if not names and hasattr(model, "specification_"):
        return names_of_outputs(single_field(model))[output]
    return names[output] if names else f"y[{output}]" if output else "y"


def latent_name(model: Any, output: int) -> str:
    """An output's name on the scale of its field, such as "warped zinc" or "log count"."""
    fitted = single_field(model)
    link = fitted.models[output % len(fitted.models)].family.link_name
    scale = link or "warped" * bool(fitted.transform.warp.bends[output])
    return f"{scale} " * bool(scale) + output_name(model, output)


def as_map(ax: Axes, labels: list[str], points: Array, spherical: bool) -> None:
    """Label the axes, limit them to the points, and give both the same scale of distance.

    On the sphere the scales agree at the middle latitude. A very long, thin region is stretched.
    """
    low, high = points.min(axis=0), points.max(axis=0)
    aspect = 1 / max(np.cos(np.radians((low[1] + high[1]) / 2)), 0.2) if spherical else 1.0
    shape = aspect * (high[1] - low[1]) / (high[0] - low[0])
    label_axes(ax, labels[0], labels[1])
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_aspect(aspect if 0.1 < shape < 10 else "auto")
    ax.locator_params(nbins=5)
