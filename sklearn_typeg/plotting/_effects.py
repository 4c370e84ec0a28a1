"""Plots of the covariates' effects."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from .._fitted.interface import single_field
from .._fitted.kriging import field_of
from .._fitted.outputs import OutputModels
from .._fitted.terms import TermPredictor
from .._mesh.frame import unwrapped
from .._terms.effects import VaryingSlope
from .._typing import Array
from ._axes import as_map, colour_bar, coordinates, label_axes, latent_name

_MOST_LEVELS = 30
"""The most levels of a category that are drawn."""
_BAND = stats.norm.ppf(0.975)
"""The half-width of a 95% band, in standard deviations."""


def plot_effects(model: Any, *, output: int = 0, axes: Any = None) -> Array:
    """Draw each covariate's effect with its 95% band, on the scale of any warp or link.

    A category shows its levels, up to the thirty largest effects. A varying slope is mapped at the
    training sites.

    Parameters
    ----------
    model : fitted MaternSPDERegressor, TypeGFieldRegressor or MaternSPDEClassifier
    output : int, default=0
    axes : sequence of matplotlib Axes, optional
        One for each covariate.

    Returns
    -------
    ndarray of Axes
    """
    model = field_of(model)
    fitted, k = single_field(model), output
    fitted, k = (fitted.models[k], 0) if isinstance(fitted, OutputModels) else (fitted, k)
    if not (covariates := [one for one in fitted.encoding.covariates or () if not one.interaction]):
        raise ValueError(
            "The model has no effects to draw. Fit MaternSPDERegressor or TypeGFieldRegressor to "
            "an X with covariates."
        )
    axes = _new_panels(len(covariates)) if axes is None else np.ravel(axes)
    if len(axes) < len(covariates):
        raise ValueError(f"axes must have one for each of the {len(covariates)} covariates.")
    terms = TermPredictor(fitted.encoding, fitted.solution, fitted.predictor)
    points = np.unique(fitted.solution.data.sites.points, axis=0)
    label = f"effect on {latent_name(model, output)}"
    for j, (covariate, ax) in enumerate(zip(covariates, axes)):
        name = covariate.name if isinstance(covariate.name, str) else f"column {covariate.name}"
        if covariate.has(VaryingSlope):
            step = np.full(len(points), covariate.centre + covariate.spread)
            slopes = terms.effect(j, step, points).mean[:, k] / covariate.spread
            _map_slopes(ax, model, fitted.frame.outward(points), slopes, f"slope of {name}")
            continue
        x = covariate.typical_values()
        mean, std = (moment[:, k] for moment in terms.effect(j, x, points[np.zeros(len(x), int)]))
        if covariate.levels:
            shown = np.sort(np.argsort(-np.abs(mean))[:_MOST_LEVELS])
            names = [str(covariate.levels[level]) for level in shown]
            ax.errorbar(np.arange(len(shown)), mean[shown], _BAND * std[shown], fmt="o")
            ax.set_xticks(np.arange(len(shown)), names, rotation=45, ha="right", parse_math=False)
        else:
            ax.plot(x, mean)
            ax.fill_between(x, mean - _BAND * std, mean + _BAND * std, alpha=0.25, linewidth=0)
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        label_axes(ax, name, label)
    return np.asarray(axes[: len(covariates)])


def _new_panels(count: int) -> Array:
    """A flat array of axes in a new figure, up to four to a row, of which `count` are shown."""
    width = min(count, 4)
    height = -(-count // width)
    axes = plt.subplots(height, width, figsize=(3.4 * width, 3 * height), layout="constrained")[1]
    for spare in np.ravel(axes)[count:]:
        spare.remove()
    return np.ravel(axes)


def _map_slopes(ax: Axes, model: Any, sites: Array, slopes: Array, label: str) -> None:
    """Draw a varying slope at the sites: in colour on a map, or against a single coordinate."""
    _, names, spherical = coordinates(model)
    if sites.shape[1] == 1:
        ax.plot(sites[:, 0], slopes, ".")
        label_axes(ax, names[0], label)
        return
    sites = unwrapped(sites, sites) if spherical else sites
    colour_bar(ax, ax.scatter(sites[:, 0], sites[:, 1], 12, slopes), label)
    as_map(ax, names, sites[:, :2], spherical)
