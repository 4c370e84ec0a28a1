"""Plots of meshes, predictions and diagnostics. Each takes its axes and returns them."""

from numbers import Integral, Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from . import diagnostics
from ._arrays import as_frame
from ._checks import check_number
from ._data.points import fitted_on_points, framed, geometry_name
from ._data.table import Table
from ._extras import geo_library
from ._fitted.interface import scope_of, single_field
from ._fitted.kriging import field_of
from ._fitted.separate import SeparateModels
from ._fitted.terms import Terms
from ._mesh import Mesh
from ._mesh.frame import unwrapped
from ._typing import Array

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.colors import LogNorm
except ImportError as error:
    raise ImportError("Plots need matplotlib. Install it, or the 'plot' extra.") from error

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

_LONLAT = ["longitude (degrees)", "latitude (degrees)"]
_MOST_MARKED = 2000
"""More sites would hide the map."""
_MARKER_AREA, _MOST_LEVELS = 50, 30
_BAND = stats.norm.ppf(0.975)
_WIDEST_RATIO = 10
"""Of two directions' lags, that a linear axis can show together."""


def plot_mesh(mesh: Mesh, points: ArrayLike | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a mesh in one or two dimensions, such as a fitted model's ``mesh_``.

    Parameters
    ----------
    mesh : Mesh
    points : array-like of shape (n, d), optional
        Sites to mark.
    ax : matplotlib Axes, optional
    """
    if mesh.nodes.shape[1] == 3:
        raise ValueError("Only meshes in one or two dimensions can be drawn.")
    ax, spherical = ax or _new_axes(), mesh.geometry == "lonlat"
    sites = np.zeros((0, 2)) if points is None else np.reshape(points, (-1, mesh.nodes.shape[1]))
    if mesh.nodes.shape[1] == 1:
        ax.plot(mesh.nodes[:, 0], np.zeros(mesh.n_nodes), "|-", color="0.4", linewidth=0.5)
        ax.plot(sites[:, 0], np.zeros(len(sites)), ".", color="C3")
        ax.set(xlabel="coordinate", yticks=[])
        return ax
    nodes = unwrapped(mesh.nodes, mesh.nodes) if spherical else mesh.nodes
    edges = nodes[mesh.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)]
    if spherical:
        edges, sites = edges[np.ptp(edges[..., 0], axis=1) < 180], unwrapped(sites, mesh.nodes)
    ax.add_collection(LineCollection(list(edges), colors="0.45", linewidths=0.3))
    ax.plot(*sites.T, ".", color="C3", markersize=3)
    _as_map(
        ax, _LONLAT if spherical else ["first coordinate", "second coordinate"], nodes, spherical
    )
    return ax


def plot_mean(
    model: Any,
    X: Any,
    *,
    output: int = 0,
    resolution: int = 150,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Map the predicted mean over the bounding box of some sites; in one dimension, draw it.

    Parameters
    ----------
    model : fitted estimator
    X : array-like or DataFrame
        Rows like those of the fit, which are marked. Columns other than the coordinates, such as
        a time, are held at their values in the first row. Outside any domain the map is blank.
    output : int, default=0
    resolution : int, default=150
        Pixels along each side.
    ax : matplotlib Axes, optional
    **style
        Passed to ``pcolormesh``, or in one dimension to ``plot``.
    """
    return _plot_prediction(model, X, 0, output, resolution, ax or _new_axes(), style)


def plot_std(
    model: Any,
    X: Any,
    *,
    output: int = 0,
    resolution: int = 150,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Map the standard deviation of a new measurement. The arguments are those of `plot_mean`."""
    return _plot_prediction(model, X, 1, output, resolution, ax or _new_axes(), style)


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
        By default, one and a half times the longest range.
    angle : float, default=0
        The direction of the lags, in degrees anticlockwise from the first coordinate.
    ax : matplotlib Axes, optional
    **style
        Passed to ``plot``.
    """
    model = field_of(model)
    (i, j), frame, ax = outputs, single_field(model).frame, ax or _new_axes()
    longest = max(np.max(model.range_), _long_range(model))
    # The range in this direction, roughly.
    ranges = np.resize(single_field(model).axis_ranges[0], 2) / np.ravel(model.range_)[0]
    longest /= np.hypot(*np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))]) / ranges)
    lags = np.linspace(-(i != j), 1, 201) * (max_lag or 1.5 * longest)
    direction = np.zeros(frame.dimension + 1)
    direction[:2] = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    covariance = model.covariance(np.outer(lags, direction[:-1]))
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.plot(lags, covariance if covariance.ndim == 1 else covariance[:, i, j], **style)
    names = _output_name(model, i), _output_name(model, j)
    label = f"covariance of {names[0]}" + (f"\nwith {names[1]}" if i != j else "")
    ax.set(xlabel="lag (km)" if frame.spherical else "lag", ylabel=label)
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

    An anisotropic model gets its longest and its shortest direction, or with more than two
    coordinates each axis. Pairs within 22.5 degrees of one count for it, in the model's own metric.
    A marker's area shows its number of pairs. Under a warp, all is on the warped scale.

    Parameters
    ----------
    model : fitted estimator
        Any with a single field.
    output : int, default=0
    max_lag : float, optional
        Along the longest direction. By default twice the range, or half the extent of the sites.
    bins : int, default=15
    ax : matplotlib Axes, optional
    """
    model = field_of(model)
    fitted = single_field(model)
    check_number("bins", bins, Integral, 1)
    residuals, ax = fitted.residuals(output), ax or _new_axes()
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
        lags = np.linspace(0, reach[k], 201)
        covariance = model.covariance(np.outer(lags, directions[k]))
        covariance = covariance if covariance.ndim == 1 else covariance[:, output, output]
        ax.plot(lags, residuals.noise + covariance[0] - covariance, color=f"C{k}")
    warped = "warped " * bool(fitted.transform.warp.bends[output])
    ax.set(
        xlabel="lag (km)" if fitted.scope.spherical else "lag",
        ylabel=f"semivariance of {warped}{_output_name(model, output)}",
        xscale="log" if reach.max() > _WIDEST_RATIO * reach.min() else "linear",
        ylim=(0, None),
    )
    ax.legend(title="lines: fitted", loc="lower right")
    return ax


def plot_effects(model: Any, *, output: int = 0, axes: Any = None) -> Array:
    """Draw each covariate's effect with its 95% band, on the scale of any warp.

    A category shows its levels, up to the thirty largest effects. A varying slope is mapped at the
    training sites.

    Parameters
    ----------
    model : fitted MaternSPDERegressor or TypeGFieldRegressor
    output : int, default=0
    axes : sequence of matplotlib Axes, optional
        One for each covariate.

    Returns
    -------
    ndarray of Axes
    """
    model = field_of(model)
    fitted, k = single_field(model), output
    fitted, k = (fitted.models[k], 0) if isinstance(fitted, SeparateModels) else (fitted, k)
    if not (covariates := fitted.encoding.covariates):
        raise ValueError(
            "The model has no effects to draw. Fit MaternSPDERegressor or TypeGFieldRegressor to "
            "an X with covariates."
        )
    axes = _new_panels(len(covariates)) if axes is None else np.ravel(axes)
    if len(axes) < len(covariates):
        raise ValueError(f"axes must have one for each of the {len(covariates)} covariates.")
    terms = Terms(fitted.encoding, fitted.solution, fitted.predictor)
    points = np.unique(fitted.solution.data.sites.points, axis=0)
    label = (
        f"effect on {'warped ' * bool(fitted.transform.warp.bends[k])}{_output_name(model, output)}"
    )
    for j, (covariate, ax) in enumerate(zip(covariates, axes)):
        name = covariate.name if isinstance(covariate.name, str) else f"column {covariate.name}"
        if covariate.kind == "varying":
            step = np.full(len(points), covariate.centre + covariate.spread)
            slopes = terms.effect(j, step, points).mean[:, k] / covariate.spread
            _map_slopes(ax, model, fitted.frame.outward(points), slopes, f"slope of {name}")
            continue
        x = covariate.typical_values()
        mean, std = (one[:, k] for one in terms.effect(j, x, points[np.zeros(len(x), int)]))
        if covariate.levels:
            shown = np.sort(np.argsort(-np.abs(mean))[:_MOST_LEVELS])
            names = [str(covariate.levels[level]) for level in shown]
            ax.errorbar(np.arange(len(shown)), mean[shown], _BAND * std[shown], fmt="o")
            ax.set_xticks(np.arange(len(shown)), names, rotation=45, ha="right")
        else:
            ax.plot(x, mean)
            ax.fill_between(x, mean - _BAND * std, mean + _BAND * std, alpha=0.25, linewidth=0)
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        ax.set(xlabel=name, ylabel=label)
    return np.asarray(axes[: len(covariates)])


def plot_trace(model: Any, parameter: str = "eta", *, ax: Axes | None = None) -> Axes:
    """Draw a type G fit's iterates of one parameter, with the estimate dashed.

    Parameters
    ----------
    model : fitted TypeGFieldRegressor
    parameter : str, default="eta"
        A key of ``model.trace_``.
    ax : matplotlib Axes, optional
    """
    check_is_fitted(model)
    if parameter not in getattr(model, "trace_", {}):
        raise ValueError(f"parameter must be one of {list(getattr(model, 'trace_', {}))}.")
    ax, trace = ax or _new_axes(), np.atleast_3d(model.trace_[parameter])
    for k, estimate in enumerate(np.atleast_1d(getattr(model, parameter + "_"))):
        if np.isfinite(estimate):
            ax.plot(np.arange(1, len(trace) + 1), trace[..., k], color=f"C{k}", linewidth=0.8)
            ax.axhline(estimate, color=f"C{k}", linestyle="--", label=f"{parameter}[{k}]")
    logarithmic = (trace > 0).all() and np.isfinite(trace).any()
    ax.set(xlabel="iteration", ylabel=parameter, yscale="log" if logarithmic else "linear")
    if trace.shape[2] > 1 and ax.lines:
        ax.legend()
    return ax


def plot_pit(
    model: Any,
    X: Any = None,
    y: Any = None,
    *,
    output: int = 0,
    bins: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """Draw the histogram of `diagnostics.pit_values`, with the 95% band of a calibrated model.

    Parameters
    ----------
    model : fitted estimator
    X, y : array-like, optional
        Held-out data; without them, leave-one-out.
    output : int, default=0
    bins : int, default=10
    ax : matplotlib Axes, optional
    """
    ax, values = ax or _new_axes(), diagnostics.pit_values(model, X, y)
    values = values.reshape(len(values), -1)[:, output]
    values = values[~np.isnan(values)]
    low, high = np.array(stats.binom.interval(0.95, len(values), 1 / bins)) * bins / len(values)
    ax.hist(values, bins=bins, range=(0, 1), density=True, edgecolor="white")
    ax.axhspan(low, high, color="0.3", alpha=0.2, linewidth=0)
    ax.set(xlabel=f"PIT of {_output_name(model, output)}", ylabel="density", xlim=(0, 1))
    return ax


def plot_qq(
    model: Any,
    *,
    output: int = 0,
    n_simulations: int = 20,
    random_state: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw `diagnostics.qq_envelope`. A model that fits keeps zero within the band.

    Parameters
    ----------
    model : fitted estimator
    output : int, default=0
    n_simulations : int, default=20
    random_state : int, RandomState or Generator, optional
    ax : matplotlib Axes, optional
    **style
        Passed to ``plot``.
    """
    ax = ax or _new_axes()
    qq = diagnostics.qq_envelope(model, n_simulations=n_simulations, random_state=random_state)
    x, band = qq.observed[:, output], (qq.lower[:, output], qq.upper[:, output])
    (line,) = ax.plot(x, qq.difference[:, output], **style)
    ax.fill_between(x, *band, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.axhline(0, color="black", linewidth=0.8)
    name = _output_name(model, output)
    ax.set(xlabel=f"quantile of the {name} field given the data", ylabel="simulated less observed")
    return ax


def plot_windows(
    model: Any, column: str, *, log: bool = False, ax: Axes | None = None, **style: Any
) -> Axes:
    """Map one column of a moving-window fit's ``windows_``. Windows without a fit are grey.

    Parameters
    ----------
    model : fitted MovingWindowRegressor, in two dimensions
    column : str
        Such as "range", or "range_0" when there are several outputs.
    log : bool, default=False
        Use a logarithmic colour scale.
    ax : matplotlib Axes, optional
    **style
        Passed to ``PolyCollection``.
    """
    check_is_fitted(model)
    table, ax = model.windows_, ax or _new_axes()
    numeric = [name for name, values in table.items() if values.dtype.kind in "fib"]
    if column not in numeric:
        raise ValueError(f"column must be one of {numeric}; got {column!r}.")
    if "lower_1" not in table or "lower_2" in table:
        raise ValueError("Only windows in two dimensions can be mapped.")
    x = [table[f"{side}_0"] for side in ("lower", "upper", "upper", "lower")]
    y = [table[f"{side}_1"] for side in ("lower", "lower", "upper", "upper")]
    corners, colours = np.transpose([x, y]), plt.get_cmap(style.pop("cmap", None))
    style = {"cmap": colours.with_extremes(bad="0.88"), "norm": LogNorm() if log else None} | style
    values = np.ma.masked_invalid(table[column].astype(float))
    boxes = PolyCollection(list(corners), array=values, edgecolors="white", linewidths=0.3, **style)
    ax.add_collection(boxes)
    _colour_bar(ax, boxes, column)
    _, names, spherical = _coordinates(model)
    _as_map(ax, names, corners.reshape(-1, 2), spherical)
    return ax


def _long_range(model: Any) -> float:
    """About that of any long-range field, or zero."""
    return float(
        np.nan_to_num(3 / np.asarray(single_field(model).estimates.get("long_kappa", np.nan))).max()
    )


def _principal_ranges(model: Any, output: int, dimension: int) -> tuple[Array, Array, list[str]]:
    """Orthogonal directions, the range along each, and the names of those that differ."""
    range_ = np.ravel(model.range_)[output]
    if np.allclose(single_field(model).axis_ranges[output] / range_, 1):
        return np.eye(dimension), np.full(dimension, range_), ["all directions"]
    if dimension > 2:
        names = [f"along {name}" for name in _coordinates(model)[1]]
        return np.eye(dimension), np.atleast_2d(model.axis_ranges_)[output], names
    angles = model.anisotropy_angle_ + np.array([0, 90])
    directions = np.column_stack([np.cos(np.radians(angles)), np.sin(np.radians(angles))])
    ranges = range_ * model.anisotropy_ratio_ ** np.array([0.5, -0.5])
    return directions, ranges, [f"at {round(angle) % 180}°" for angle in angles]


def _new_axes() -> Axes:
    return plt.subplots(layout="constrained")[1]


def _new_panels(count: int) -> Array:
    width = min(count, 4)
    height = -(-count // width)
    axes = plt.subplots(height, width, figsize=(3.4 * width, 3 * height), layout="constrained")[1]
    for spare in np.ravel(axes)[count:]:
        spare.remove()
    return np.ravel(axes)


def _map_slopes(ax: Axes, model: Any, sites: Array, slopes: Array, label: str) -> None:
    _, names, spherical = _coordinates(model)
    if sites.shape[1] == 1:
        ax.plot(sites[:, 0], slopes, ".")
        ax.set(xlabel=names[0], ylabel=label)
        return
    sites = unwrapped(sites, sites) if spherical else sites
    _colour_bar(ax, ax.scatter(sites[:, 0], sites[:, 1], 12, slopes), label)
    _as_map(ax, names, sites[:, :2], spherical)


def _colour_bar(ax: Axes, artist: Any, label: str) -> None:
    ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)


def _coordinates(model: Any) -> tuple[list[int], list[str], bool]:
    """The coordinates' columns, their names, and whether they are on the sphere."""
    columns, spherical = scope_of(model).coords, scope_of(model).spherical
    names = getattr(model, "feature_names_in_", None)
    if fitted_on_points(model):
        return columns, _LONLAT if spherical else ["x", "y", "z"][: len(columns)], spherical
    labels = [f"column {k}" if names is None else str(names[k]) for k in columns]
    return columns, _LONLAT if spherical else labels, spherical


def _output_name(model: Any, output: int) -> str:
    names = scope_of(model).outputs
    return names[output] if names else f"output {output}"


def _as_map(ax: Axes, labels: list[str], points: Array, spherical: bool) -> None:
    low, high = points.min(axis=0), points.max(axis=0)
    aspect = 1 / max(np.cos(np.radians((low[1] + high[1]) / 2)), 0.2) if spherical else 1.0
    shape = aspect * (high[1] - low[1]) / (high[0] - low[0])
    ax.set(xlabel=labels[0], ylabel=labels[1], xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_aspect(aspect if 0.1 < shape < 10 else "auto")
    ax.locator_params(nbins=5)


def _like_first_row(model: Any, X: Any, pixels: Array) -> Any:
    """Copies of X's first row, in X's own kind of container, with these coordinates."""
    X, columns, first = framed(X), scope_of(model).coords, np.zeros(len(pixels), int)
    if (name := geometry_name(X)) is not None:
        points = geo_library("geopandas", "A GeoDataFrame").points_from_xy(
            *pixels.T, crs=model.crs_
        )
        return (
            geo_library("pandas", "A GeoDataFrame")
            .DataFrame(X.iloc[first])
            .assign(**{name: points})
        )
    frame = as_frame(X)
    if isinstance(frame, nw.DataFrame):
        if all(isinstance(name, str) for name in frame.columns):
            named = {frame.columns[k]: values for k, values in zip(columns, pixels.T)}
            new = nw.from_dict(named, backend=nw.get_native_namespace(frame))
            return nw.maybe_reset_index(frame[first]).with_columns(new.iter_columns()).to_native()
        X = frame.to_numpy()
    grid = np.array(X, dtype=object)[first]
    grid[:, columns] = pixels
    return grid


def _plot_prediction(
    model: Any, X: Any, moment: int, output: int, resolution: int, ax: Axes, style: dict[str, Any]
) -> Axes:
    columns, names, spherical = _coordinates(model)
    if len(columns) > 2:
        raise ValueError("Only predictions in one or two dimensions can be drawn.")
    table = Table.read(model, X, reset=False)
    sites = table.numbers(columns)
    sites = unwrapped(sites, sites) if spherical else sites
    axes = np.linspace(sites.min(axis=0), sites.max(axis=0), resolution).T
    pixels = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(columns))
    region = scope_of(model).region
    inside = np.ones(len(pixels), bool) if region is None else region.contains(pixels, spherical)
    grid = _like_first_row(model, X, pixels[inside])
    values = np.full(len(pixels), np.nan)
    predicted = model.predict(grid, return_std=True)[1] if moment else model.predict(grid)
    values[inside] = predicted.reshape(inside.sum(), -1)[:, output]
    label = f"{('mean', 'standard deviation')[moment]} of {_output_name(model, output)}"
    if len(columns) == 1:
        ax.plot(axes[0], values, **style)
        ax.set(xlabel=names[0], ylabel=label)
        return ax
    style = {"cmap": ("viridis", "magma")[moment]} | style
    _colour_bar(ax, ax.pcolormesh(*axes, values.reshape(resolution, resolution), **style), label)
    if len(sites) <= _MOST_MARKED:
        ax.plot(*sites.T, ".", color="white", markeredgecolor="black", markersize=4, mew=0.3)
    _as_map(ax, names, sites, spherical)
    return ax
