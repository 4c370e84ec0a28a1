"""Plots of covariance functions and variograms."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._checks import check_number
from .._fitted.interface import single_field
from .._fitted.kriging import field_of
from .._typing import Array
from ._axes import coordinates, label_axes, latent_name, new_axes, output_name

_MARKER_AREA = 50
"""The area, in square points, of the marker of the variogram's bin with the most pairs."""
_WIDEST_RATIO = 10
"""The largest ratio between two directions' longest lags that a linear axis shows well."""


def plot_covariance(
    model: Any,
    *,
    outputs: tuple[int, int] = (0, 0),
    max_lag: float | None = None,
    angle: float = 0.0,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a covariance function, or a cross-covariance function in both directions.

    Parameters
    ----------
    model : fitted estimator
    outputs : pair of int, default=(0, 0)
    max_lag : float, optional
        The longest lag; by default one and a half times the longest range.
    angle : float, default=0
        The direction of the lags, in degrees anticlockwise from the first coordinate.
    ax : matplotlib Axes, optional
    **style
        Passed to ``plot``.
    """
    model = field_of(model)
    (i, j), frame, ax = outputs, single_field(model).frame, ax or new_axes()
    longest = max(np.max(model.range_), _long_range(model))
    # The range in this direction, roughly.
    ranges = np.resize(single_field(model).axis_ranges[0], 2) / np.ravel(model.range_)[0]
    longest /= np.hypot(*np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))]) / ranges)
    lags = np.linspace(-(i != j), 1, 201) * (max_lag or 1.5 * longest)
    direction = np.zeros(frame.dimension + 1)
    direction[:2] = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    covariance = single_field(model).covariance(np.outer(lags, direction[:-1]))
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.plot(lags, covariance if covariance.ndim == 1 else covariance[:, i, j], **style)
    names = output_name(model, i), output_name(model, j)
    label = f"covariance of {names[0]}" + (f"\nwith {names[1]}" if i != j else "")
    label_axes(ax, "lag (km)" if frame.spherical else "lag", label)
    return ax


def plot_variogram(
    model: Any,
    *,
    output: int = 0,
    max_lag: float | None = None,
    bins: int = 15,
    ax: Axes | None = None,
) -> Axes:
    """Draw the empirical variogram of the residuals from the trend, with the fitted one.

    An anisotropic model gets a variogram along the directions of its longest and shortest ranges,
    or with more than two coordinates along each axis. A pair of sites counts for a direction if it
    lies within 22.5 degrees of it, in the model's metric. A marker's area shows its number of
    pairs. Under a warp, the plot is on the warped scale. For counts and classes, the residuals are
    one draw of the field given the data. Polygons lie at their middles, and the fitted line is then
    that of their averages.

    Parameters
    ----------
    model : fitted estimator
        Any estimator with a single field, and so not a `MovingWindowRegressor`.
    output : int, default=0
    max_lag : float, optional
        The longest lag, along the direction of the longest range. By default it is twice the range,
        or half the extent of the sites if that is less.
    bins : int, default=15
    ax : matplotlib Axes, optional
    """
    model = field_of(model)
    fitted = single_field(model)
    check_number("bins", bins, Integral, 1)
    residuals, ax = fitted.residuals(output), ax or new_axes()
    directions, ranges, names = _principal_ranges(model, output, residuals.sites.shape[1])
    if max_lag is None:
        longest = max(1, _long_range(model) / ranges.max())
        reach = ranges * min(2 * longest, (residuals.span(directions) / ranges).max() / 2)
    else:
        check_number("max_lag", max_lag, Real, 1e-300)
        reach = ranges * max_lag / ranges.max()
    pairs = residuals.pairs(directions * reach[:, None])
    if not len(pairs.lags):
        raise ValueError("No two sites of one replicate and time lie within max_lag. Raise it.")

    for k, name in enumerate(names):
        lags, semivariance, counts = pairs.binned(bins, k if len(names) > 1 else None)
        sizes = _MARKER_AREA * np.maximum(counts / counts.max(initial=1), 0.1)
        ax.scatter(reach[k] * lags, semivariance, sizes, color=f"C{k}", label=name)
        if residuals.averages is not None:
            fitted_pairs = residuals.pairs(directions * reach[:, None], fitted=True)
            expected = fitted_pairs.binned(bins, k if len(names) > 1 else None)[1]
            ax.plot(reach[k] * lags, expected, color=f"C{k}")
            continue
        lags = np.linspace(0, reach[k], 201)
        covariance = fitted.covariance(np.outer(lags, directions[k]))
        covariance = covariance if covariance.ndim == 1 else covariance[:, output, output]
        ax.plot(lags, residuals.noise + covariance[0] - covariance, color=f"C{k}")
    label = f"semivariance of {latent_name(model, output)}"
    label_axes(ax, "distance (km)" if fitted.scope.spherical else "distance", label)
    ax.set(
        xscale="log" if reach.max() > _WIDEST_RATIO * reach.min() else "linear",
        ylim=(0, None),
    )
    for text in ax.legend(title="dots: data; lines: model", loc="lower right").get_texts():
        text.set_parse_math(False)
    return ax


def _long_range(model: Any) -> float:
    """The approximate range of the long-range field, 3 / kappa, or zero if there is none."""
    return float(
        np.nan_to_num(3 / np.asarray(single_field(model).estimates.get("long_kappa", np.nan))).max()
    )


def _principal_ranges(model: Any, output: int, dimension: int) -> tuple[Array, Array, list[str]]:
    """An output's principal directions as rows, the range along each, and the legend's labels.

    An isotropic field has one label for all its directions.
    """
    range_ = np.ravel(model.range_)[output]
    if np.allclose(single_field(model).axis_ranges[output] / range_, 1):
        return np.eye(dimension), np.full(dimension, range_), ["all directions"]
    if dimension > 2:
        names = [f"along {name}" for name in coordinates(model)[1]]
        return np.eye(dimension), np.atleast_2d(model.axis_ranges_)[output], names
    ratio, angle = (
        np.resize(x, output + 1)[output] for x in (model.anisotropy_ratio_, model.anisotropy_angle_)
    )
    angles = angle + np.array([0, 90])
    directions = np.column_stack([np.cos(np.radians(angles)), np.sin(np.radians(angles))])
    ranges = range_ * ratio ** np.array([0.5, -0.5])
    return directions, ranges, [f"at {round(angle) % 180}°" for angle in angles]
