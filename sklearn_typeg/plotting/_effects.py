"""Plots of the covariates' effects."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from .._checks import check_choice
from .._fitted.interface import single_field
from .._fitted.kriging import field_of
from .._fitted.model import TYPICAL_ROWS, FittedModel
from .._fitted.outputs import OutputModels
from .._mesh.frame import unwrapped
from .._terms.effects import VaryingSlope
from .._typing import Array
from ._axes import as_map, colour_bar, coordinates, label_axes, latent_name, output_name

_MOST_LEVELS = 30
"""The most levels of a category that are drawn."""
_BAND = stats.norm.ppf(0.975)
"""The half-width of a 95% band, in standard deviations."""


def plot_effects(model: Any, *, output: int = 0, scale: str = "latent", axes: Any = None) -> Array:
    """Draw each covariate's effect with its 95% band.

    A category shows its levels, up to the thirty largest effects. A varying slope is mapped at the
    training sites.

    Parameters
    ----------
    model : fitted MaternSPDERegressor, TypeGFieldRegressor or MaternSPDEClassifier
    output : int, default=0
    scale : {"latent", "response"}, default="latent"
        "latent" draws the effects as they add up, on the scale of any warp or link. "response"
        draws y in its own units, or its rate or probability, with the other terms at their
        averages. Under a warp, that is the median of y. A grey line marks the average effect.
    axes : sequence of matplotlib Axes, optional
        One for each covariate. A delta model needs two: the amounts', and then the presence's.

    Returns
    -------
    ndarray of Axes
    """
    check_choice("scale", scale, ("latent", "response"))
    model = field_of(model)
    fitted, k = single_field(model), output
    fitted, k = (fitted.models[k], 0) if isinstance(fitted, OutputModels) else (fitted, k)
    name = output_name(model, output)
    labels = (
        f"effect on {latent_name(model, output)}",
        "rate of " * (fitted.scope.exposure is not None) + name,
    )
    parts = [(fitted, labels)]
    if presence := fitted.parts.get("presence"):
        parts = [(fitted, (f"{labels[0]}, if any", f"{labels[1]}, if any"))]
        parts += [(presence, (f"effect on logit of any {name}", f"probability of any {name}"))]
    if not (covariates := [one for one in fitted.encoding.covariates or () if not one.interaction]):
        raise ValueError(
            "The model has no effects to draw. Fit MaternSPDERegressor or TypeGFieldRegressor to "
            "an X with covariates."
        )
    count = len(covariates) * len(parts)
    axes = _new_panels(count) if axes is None else np.ravel(axes)
    if len(axes) < count:
        raise ValueError(f"axes must have one for each of the {count} covariates' effects.")
    for (part, labels), own in zip(parts, np.split(axes[:count], len(parts))):
        _draw_effects(own, model, part, k, scale, labels[scale == "response"])
    return np.asarray(axes[:count])


def _draw_effects(
    axes: Array, model: Any, fitted: FittedModel, k: int, scale: str, label: str
) -> None:
    """Draw the effects on output k of one of a model's joint fits, each on its axes."""
    covariates = [one for one in fitted.encoding.covariates or () if not one.interaction]
    terms = fitted.term_predictor
    points = np.unique(fitted.solution.data.sites.points, axis=0)
    level = np.zeros(fitted.encoding.n_outputs)
    if scale == "response":
        rows = fitted.sample_of_rows(TYPICAL_ROWS)
        level = (fitted.training_trend()[rows] + fitted.field_at(rows)[0]).mean(axis=0)
    shown_as = fitted.family.response if scale == "response" else np.asarray
    for j, (covariate, ax) in enumerate(zip(covariates, axes)):
        name = covariate.label
        if covariate.has(VaryingSlope):
            step = np.full(len(points), covariate.centre + covariate.spread)
            slopes = terms.effect(j, step, points).mean[:, k] / covariate.spread
            _map_slopes(ax, model, fitted.frame.outward(points), slopes, f"slope of {name}")
            continue
        x = covariate.typical_values()
        mean, std = terms.effect(j, x, points[np.zeros(len(x), int)])
        lower, middle, upper = (shown_as(level + mean + z * std)[:, k] for z in (-_BAND, 0, _BAND))
        if covariate.levels:
            shown = np.sort(np.argsort(-np.abs(mean[:, k]))[:_MOST_LEVELS])
            names = [str(covariate.levels[int(place)]) for place in x[shown]]
            reach = np.abs(np.array([lower, upper]) - middle)[:, shown]
            ax.errorbar(np.arange(len(shown)), middle[shown], reach, fmt="o")
            ax.set_xticks(np.arange(len(shown)), names, rotation=45, ha="right", parse_math=False)
        else:
            ax.plot(x, middle)
            ax.fill_between(x, lower, upper, alpha=0.25, linewidth=0)
        ax.axhline(shown_as(level)[k], color="0.8", linewidth=0.8, zorder=0)
        label_axes(ax, name, label)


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
