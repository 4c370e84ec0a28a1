"""Maps of meshes, predictions and windows."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import narwhals.stable.v2 as nw
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PatchCollection, PolyCollection
from matplotlib.colors import LogNorm
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._arrays import as_frame
from .._data.labels import date_as_text, moment
from .._data.points import framed, geometry_name
from .._data.table import Table
from .._extras import geo_library
from .._fitted.interface import scope_of
from .._maps.groups import GivenRows
from .._maps.raster import Wanted, summaries
from .._mesh import Mesh
from .._mesh.frame import unwrapped
from .._typing import Array
from ._axes import LONLAT, as_map, colour_bar, coordinates, label_axes, new_axes, output_name
from ._choropleth import draw_choropleth, one_row_each, patches_of, shapes_of

_MOMENTS, _COLOURS = ("mean", "standard deviation"), ("viridis", "magma")
_MOST_MARKED = 2000
"""The most sites that are marked on a map. With more, none is, as they would hide the map."""
_MOST_HELD = 12
"""The most columns whose values a map's caption gives."""
_CAPTION_WIDTH = 60
"""The most characters in a line of a map's caption."""


def plot_mesh(mesh: Mesh, points: ArrayLike | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a mesh in one or two dimensions, such as a fitted model's ``mesh_``.

    Parameters
    ----------
    mesh : Mesh
    points : array-like of shape (n, d), GeoDataFrame or GeoSeries, optional
        Sites to mark, or polygons to outline.
    ax : matplotlib Axes, optional
    """
    if not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a Mesh, not a {type(mesh).__name__}. Give a model's mesh_.")
    if mesh.nodes.shape[1] == 3:
        raise ValueError("Only meshes in one or two dimensions can be drawn.")
    ax, spherical = ax or new_axes(), mesh.geometry == "lonlat"
    if geometry_name(framed(points)) is not None:
        table = Table.of(points)
        assert table.points is not None
        points = table.numbers(table.points.columns)
        if table.polygons is not None:
            outlines = patches_of(shapes_of(table)[table.polygons.index >= 0], spherical)[0]
            ax.add_collection(PatchCollection(outlines, facecolor="none", edgecolor="C3", zorder=3))
            points = points[table.polygons.index < 0]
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
    as_map(ax, LONLAT if spherical else ["first coordinate", "second coordinate"], nodes, spherical)
    return ax


def plot_mean(
    model: Any,
    X: Any,
    *,
    time: Any = None,
    output: int = 0,
    resolution: int = 150,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Map the predicted mean of some polygons, or over the bounding box of some sites.

    In one dimension the mean is drawn as a curve.

    Parameters
    ----------
    model : fitted estimator
        For a classifier, the map is of the probability of the second of two classes, or with more,
        of the class numbered `output`.
    X : array-like or DataFrame
        Rows like those of the fit, which are marked. Columns other than the coordinates are held at
        their values in the first row, which a caption gives. Outside any domain the map is blank.
        For a map that follows the covariates, use `maps.predict_grid` with their rasters.
        If X has polygons, each is filled with the prediction for its own row, which makes a
        choropleth. Without its column of exposures, the prediction is of the rate. Of several rows
        with one polygon, the first at the map's time is drawn.
    time : number or date, optional
        The time of the map, for a model in time; by default the first row's.
    output : int, default=0
    resolution : int, default=150
        Pixels along each side.
    ax : matplotlib Axes, optional
    **style
        Passed to ``pcolormesh``, for polygons to ``PatchCollection``, or in one dimension to
        ``plot``.
    """
    return _plot_prediction(model, X, 0, time, output, resolution, ax or new_axes(), style)


def plot_std(
    model: Any,
    X: Any,
    *,
    time: Any = None,
    output: int = 0,
    resolution: int = 150,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Map the standard deviation of a new measurement. The arguments are those of `plot_mean`."""
    return _plot_prediction(model, X, 1, time, output, resolution, ax or new_axes(), style)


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
    table, ax = model.windows_, ax or new_axes()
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
    colour_bar(ax, boxes, column)
    _, names, spherical = coordinates(model)
    as_map(ax, names, corners.reshape(-1, 2), spherical)
    return ax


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


def _at_time(model: Any, grid: Any, time: Any) -> Any:
    """The rows of `_like_first_row`, with another time."""
    if (column := scope_of(model).time) is None:
        raise ValueError("The model has no time. Drop that argument, or fit with `time`.")
    if isinstance(grid, np.ndarray):
        grid[:, column] = time
        return grid
    # The points of a GeoDataFrame count as two columns, so a frame's is found by its name.
    name, frame = Table.read(model, grid, reset=False).names[column], as_frame(grid)
    times = np.repeat(date_as_text(time) if moment(time) else time, len(frame))
    new = nw.from_dict({name: times}, backend=nw.get_native_namespace(frame))
    return nw.maybe_reset_index(frame).with_columns(new[name]).to_native()


def _say_what_is_held(ax: Axes, row: Table, coords: list[int]) -> None:
    """Caption the plot with the values at which the columns other than the coordinates are held."""
    held = []
    for k in (k for k in range(row.n_columns) if k not in coords):
        labels, name = row.labels(k), row.names[k] if row.names else f"column {k}"
        value = "missing" if labels.gaps[0] else labels.values[0]
        text = date_as_text(value).removesuffix(" 00:00:00") if moment(value) else str(value)
        held.append(
            f"{name} = {f'{value:.5g}' if isinstance(value, float | np.floating) else text}"
        )
    if held:
        more = f", and {len(held) - _MOST_HELD} more as in the first row" * (len(held) > _MOST_HELD)
        caption = textwrap.fill(f"at {', '.join(held[:_MOST_HELD])}{more}", _CAPTION_WIDTH)
        place: dict[str, Any] = {"xycoords": ax.xaxis.label, "textcoords": "offset points"}
        ax.annotate(
            caption,
            (0.5, 0),
            (0, -4),
            **place,
            ha="center",
            va="top",
            size="small",
            parse_math=False,
        )


def _plot_prediction(
    model: Any,
    X: Any,
    which: int,
    time: Any,
    output: int,
    resolution: int,
    ax: Axes,
    style: dict[str, Any],
) -> Axes:
    """Map the predicted mean if `which` is 0, or the standard deviation if it is 1."""
    columns, names, spherical = coordinates(model)
    if len(columns) > 2:
        raise ValueError("Only predictions in one or two dimensions can be drawn.")
    if Table.of(X).polygons is not None:
        return _plot_polygons(model, framed(X), which, time, output, ax, style)
    table = Table.read(model, X, reset=False)
    sites = table.numbers(columns)
    sites = unwrapped(sites, sites) if spherical else sites
    axes = np.linspace(sites.min(axis=0), sites.max(axis=0), resolution).T
    pixels = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(columns))
    region = scope_of(model).region
    inside = np.ones(len(pixels), bool) if region is None else region.contains(pixels, spherical)
    grid = _like_first_row(model, X, pixels[inside])
    grid = grid if time is None else _at_time(model, grid, time)
    values = np.full(len(pixels), np.nan)
    predicted = summaries(model, grid, Wanted(), noisy=True)[which]
    values[inside] = predicted.reshape(inside.sum(), -1)[:, output]
    label = f"{_MOMENTS[which]} of {output_name(model, output)}"
    _say_what_is_held(ax, Table.read(model, grid, reset=False)[:1], columns)
    if len(columns) == 1:
        ax.plot(axes[0], values, **style)
        label_axes(ax, names[0], label)
        return ax
    style = {"cmap": _COLOURS[which]} | style
    colour_bar(ax, ax.pcolormesh(*axes, values.reshape(resolution, resolution), **style), label)
    if len(sites) <= _MOST_MARKED:
        ax.plot(*sites.T, ".", color="white", markeredgecolor="black", markersize=4, mew=0.3)
    as_map(ax, names, sites, spherical)
    return ax


def _plot_polygons(
    model: Any, X: Any, which: int, time: Any, output: int, ax: Axes, style: dict[str, Any]
) -> Axes:
    """`_plot_prediction` as a choropleth of X's own rows, with one row for each polygon."""
    given, scope = GivenRows.of(model, X), scope_of(model)
    is_rate, X = given.lacks_exposure, given.for_regressor(np.arange(len(X)))
    table = Table.read(model, X, reset=False)
    shapes, is_then = shapes_of(table), np.ones(len(X), bool)
    if scope.time is not None or time is not None:
        at_time = X if time is None else _at_time(model, X, time)
        then = Table.read(model, at_time, reset=False)[:1]
        assert scope.time is not None
        is_then = table.days(scope.time) == then.days(scope.time)
        X = X.assign(**{table.names[scope.time]: at_time[table.names[scope.time]].iloc[0]})
        _say_what_is_held(ax, then, [k for k in range(table.n_columns) if k != scope.time])
    rows = one_row_each(shapes, is_then)
    predicted = summaries(model, X.iloc[rows], Wanted(), not is_rate, given.unit)[which]
    values, style = predicted.reshape(len(rows), -1)[:, output], {"cmap": _COLOURS[which]} | style
    filled, corners = draw_choropleth(ax, shapes[rows], values, scope.spherical, style)
    name = output_name(model, output)
    rate = f"{name} per unit of {table.names[scope.exposure or 0]}" if is_rate else name
    colour_bar(ax, filled, f"{_MOMENTS[which]} of {rate}")
    as_map(ax, coordinates(model)[1], corners, scope.spherical)
    return ax
