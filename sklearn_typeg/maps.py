"""Totals over rows, and rasters, polygons and point patterns, which need the ``geo`` extra.

A `model` is a fitted estimator of this package, or a pipeline or search that ends in one.
"""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import is_classifier

from ._arrays import floats
from ._checks import check_choice, check_number
from ._distribution import PredictiveDistribution
from ._extras import geo_library
from ._fitted.interface import scope_of
from ._maps.aggregates import Aggregate, as_shares, drawn, labels_of
from ._maps.covariates import Covariates
from ._maps.grid import Grid
from ._maps.groups import GivenRows
from ._maps.inputs import TIME, Inputs, crs_of
from ._maps.masks import mask_of
from ._maps.patterns import Pattern, layers_at
from ._maps.polygons import Polygons, clipped
from ._maps.raster import Raster, Wanted
from ._maps.resolution import quadrature_for
from ._maps.totals import JointRows, joint_field
from ._runtime import random_generator
from ._typing import Array
from ._warnings import warn
from ._wrappers import Unwrapped

__all__ = ["Aggregate", "aggregate", "block_average", "count_points", "predict_grid"]


def predict_grid(
    model: Any,
    like: Any = None,
    *,
    spacing: Any = None,
    bounds: Any = None,
    quantiles: ArrayLike = (),
    thresholds: ArrayLike = (),
    time: Any = None,
    mask: Any = None,
    include_noise: bool = True,
    verbose: int = 0,
) -> Any:
    """Predict at the centres of a raster's cells, in bounded memory.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    like : xarray.Dataset or DataArray, optional
        A raster that gives the grid, through coordinates x and y, or lon and lat, which may be
        two-dimensional. If it has a CRS the result keeps it; otherwise it is taken to be in the
        model's CRS. Its variables give the model's columns other than the first two coordinates: by
        name, or in order if X had no names. A variable may be a single value, such as a replicate's
        label or a depth. Outside a pipeline, the exposure may go without a variable. The map is
        then of the rate or the prevalence, and its spread and quantiles give the uncertainty of
        that rate, whatever `include_noise` is.
    spacing : float or (float, float), optional
        Without `like`, the size of a cell along x and y, in the coordinates' units, or in degrees
        on the sphere. By default the longer side has 200 cells.
    bounds : (west, south, east, north), optional
        The region to cover; by default the bounding box of the training sites and polygons. With
        `like`, the raster is cropped to it.
    quantiles : array-like, default=()
        Probabilities, each of which gives a variable named like ``quantile_0.05``.
    thresholds : array-like, default=()
        Values, each of which gives a variable named like ``exceedance_500`` with the probability
        of a value above it.
    time : number, date, or a list of them, optional
        The time of the map, for a model in time. A list gives the result a dimension ``time``,
        before y. If variables of `like` vary in time, each map uses the layers at exactly the map's
        time, and the default is all of the layers' times.
    mask : polygons, "hull" or float, optional
        Predict only the cells whose centres lie within polygons, given as for `block_average`;
        within the convex hull of the training sites; or within this distance of one of them, in the
        coordinates' units or in kilometres on the sphere. Unlike a ``domain``, it changes no value.
    include_noise : bool, default=True
        Whether to predict a new measurement, or else its expected value given the field. The
        mean is the same.
    verbose : int, default=0
        Show a progress bar.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``std`` and any quantiles and exceedances, with the dimensions (y, x), or (output,
        y, x) for several outputs. They are NaN wherever a covariate has no data, and outside any
        domain or mask. For a classifier they describe the probability of the second of two classes.
        With more classes, each class is an output.
    """
    probabilities, limits = _probabilities(quantiles), _thresholds(thresholds)
    inputs, grid, time = _inputs_and_grid(model, like, spacing, bounds, time)
    times = _listed(time)
    raster = Raster.of(inputs, grid, times[0])
    maps = raster.maps(
        mask_of(mask, raster.inputs, grid),
        times,
        Wanted([*probabilities.values()], [*limits.values()]),
        include_noise,
        verbose,
    )
    outputs = _outputs(inputs.model.regressor) or np.arange(maps.shape[1]).tolist()
    named = dict(zip(["mean", "std", *probabilities, *limits], maps))
    return grid.dataset(named, outputs if len(outputs) > 1 else None, time)


def aggregate(
    model: Any,
    X: Any,
    *,
    weights: Any = None,
    by: Any = None,
    statistic: Any = "sum",
    n_draws: int = 1000,
    random_state: Any = None,
) -> Aggregate:
    """Draw the expected values at the rows of X jointly, and combine them within each group.

    This gives totals, such as a yearly index of biomass, with intervals that allow for the
    correlation between the rows. For a classifier, the expected values are the probabilities.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
        Any but a `MovingWindowRegressor`, whose windows define no joint distribution.
    X : array-like or DataFrame
        Rows such as a grid's cells in each year. It may have more columns than the model; without
        names, those come last. Outside a pipeline, a frame may lack the exposure, and the values
        are then rates.
    weights : column, array-like of shape (n_rows,) or float, optional
        The weight of each row, such as its area. By default it is one.
    by : column, list of columns, or array-like of shape (n_rows,), optional
        The group of each row, such as its year. By default all rows are one group.
    statistic : "sum", "mean" or callable, default="sum"
        The weighted sum, the weighted mean, or ``statistic(draws, rows, weights)``. That function
        gets one group's draws, shaped as in ``sample_y``, its rows of X and their weights. It
        returns a value for each draw, and is called for some of the draws at a time.
    n_draws : int, default=1000
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    Aggregate

    Notes
    -----
    Beyond 100,000 rows, each large group is drawn at a random sample of at least 2,000 of its rows,
    whose weights are raised to stand for the rest. A function then gets that sample.

    Examples
    --------
    >>> from sklearn_typeg import MaternSPDERegressor
    >>> from sklearn_typeg.datasets import load_meuse
    >>> X, metals = load_meuse(return_X_y=True)
    >>> model = MaternSPDERegressor().fit(X, metals[:, 3])
    >>> aggregate(model, X, by=X[:, 1] > 331_500, statistic="mean").draws.shape
    (2, 1000)
    """
    check_number("n_draws", n_draws, Integral, 1)
    if not callable(statistic):
        check_choice("statistic", statistic, ("sum", "mean"))
    given = GivenRows.of(model, X)
    joint_field(given.model.regressor)
    columns, matrix = given.groups(by, given.weights(weights))
    labels, function = labels_of(columns), statistic if callable(statistic) else None
    matrix = as_shares(matrix, labels) if statistic == "mean" else matrix
    draws = drawn(given, matrix, function, n_draws, random_generator(random_state))
    return Aggregate(labels, draws, columns, [] if function else _outputs(given.model.regressor))


def block_average(
    model: Any, polygons: Any, like: Any = None, *, weights: Any = None, include_noise: bool = False
) -> PredictiveDistribution:
    """The distribution of the mean over each polygon.

    The errors within a polygon partly cancel, so its mean is better known than any point in it.
    It is the mean of the expected values, in the units of y, as in `aggregate`. If the model's
    exposure is not given, it is that of the rate or the prevalence. For a classifier it is the
    share of the area that a class has.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
        Any but a `MovingWindowRegressor`, whose windows define no joint distribution.
    polygons : GeoDataFrame, GeoSeries, or one or more shapely polygons
        A frame or a series is reprojected to the model's CRS, and bare polygons are taken to be in
        it. The frame's columns give the model's covariates, and any time or replicate, as
        ``like`` does in `predict_grid`. Each counts as constant over its polygon, so give its mean
        there, or give a raster as `like`. Only the part within any domain counts.
    like : xarray.Dataset or DataArray, optional
        Rasters of covariates, as in `predict_grid`, which the average follows within each polygon.
        They take the place of columns of the same names. Only the part with data counts.
    weights : str, optional
        The name of a layer of `like` by which to weight the mean, such as each cell's population.
        By default the mean is by area.
    include_noise : bool, default=False
        Whether to average measurements all over the polygon, or their expected values. The noise
        averages out, so the two are the same.

    Returns
    -------
    PredictiveDistribution
        The distribution of each mean, of shape (n_polygons,) or (n_polygons, n_outputs). It is
        normal for a Gaussian model without a warp, bounds, a link or time. Otherwise it comes from
        1,000 seeded joint draws, which leave its spread uncertain by a few percent.
    """
    given, remedy = Polygons.read(polygons), "Give them as columns of a GeoDataFrame, or in `like`."
    if weights is not None and like is None:
        raise ValueError("weights names a layer of `like`, so give a raster as `like`.")
    if like is None:
        inputs, rasters = Inputs.of(model, list(given.layers), remedy), None
    else:
        grid = Grid.like(like, crs_of(model))
        if not (weights is None or (isinstance(weights, str) and weights in grid.layers)):
            raise ValueError(
                f"weights must be the name of one of the layers {grid.layers} of like."
            )
        others = [name for name in grid.layers if weights is None or name != weights]
        spare = [*given.layers, *grid.selected, *filter(None, [weights])]
        inputs = Inputs.of(model, others, remedy, spare=spare)
        offered = [*grid.layers, *(name for name in grid.selected if name not in given.layers)]
        inputs.check_unused(others, "like")
        names = [x for x in inputs.sources.values() if x in offered]
        rasters = Covariates.of(inputs, grid, [*names, *filter(None, [weights])])
    numeric = [name for name, column in given.layers.items() if column.dtype.kind in "fiu"]
    inputs.check_unused(numeric, "the polygons")
    regressor, varying = inputs.model.regressor, rasters.example() if rasters else {}
    joint_field(regressor)
    columns = {name: given.layers[name] for name in inputs.sources.values() if name not in varying}
    for name, column in columns.items():
        title = f"Column {name!r} of the polygons"
        inputs.check_layer(name, column, title, "Drop those polygons, or fill it in.")
    inputs = inputs.probed({name: column[0] for name, column in columns.items()} | varying)

    shapes = given.in_crs(inputs.crs, inputs.states_crs)
    shapes = shapes if (region := inputs.region()) is None else clipped(shapes, region)
    if rasters and varying:
        rule = quadrature_for(inputs, shapes, rasters.cell_area(inputs.crs))
        rule, varying = rasters.at(rule, inputs.crs)
    else:
        rule = quadrature_for(inputs, shapes)
    X = inputs.at(rule.places, {name: x[rule.polygon] for name, x in columns.items()} | varying)
    shares = (
        rule.weights(inputs.spherical)
        if weights is None
        else rule.weighted_by(varying[weights], weights)
    )
    averages, is_outside = JointRows.of(regressor, X).averages(shares, inputs.unit_exposure)
    if is_outside:
        warn(
            "Some of the polygons reach far outside the region of the training data, where "
            "predictions tend to the trend with the prior's spread. Check their units."
        )
    return averages


def count_points(
    points: Any, window: Any, *, like: Any = None, spacing: Any = None
) -> tuple[Any, Array]:
    """Turn a point pattern, such as sightings without absences, into counts in small cells.

    A fit with ``family="poisson"`` and ``exposure="area"`` is then a log-Gaussian Cox process, and
    its `predict_grid` is the intensity: the expected number of points per unit of area.

    Parameters
    ----------
    points : GeoDataFrame, GeoSeries, DataFrame or array-like of shape (n_points, 2)
        The points. Other columns are ignored. A point outside the window is an error.
    window : GeoDataFrame, GeoSeries, or one or more shapely polygons
        The area that was searched, in all of which any point would have been recorded. It is
        reprojected to the points' CRS.
    like : xarray.Dataset or DataArray, optional
        Rasters of covariates, as in `predict_grid`. Each cell takes their values at its centroid.
        An unnamed raster gives the column ``layer``.
    spacing : float or (float, float), optional
        The side of a cell, in the coordinates' units. By default the cells are those of `like`, or
        without it about 5,000 in the window.

    Returns
    -------
    X : DataFrame or GeoDataFrame
        A row for each cell's part of the window: its centroid, the layers of `like`, and its
        ``area``. The centroid is a geometry if the points were, or have a CRS, and otherwise the
        columns ``x`` and ``y``. Under a geographic CRS the area is in square kilometres.
    y : ndarray of shape (n_cells,)
        The number of points in each cell. They add up to `n_points`.

    Examples
    --------
    >>> import shapely
    >>> points = [[0.5, 0.5], [0.6, 0.4], [1.2, 0.5]]
    >>> X, y = count_points(points, shapely.box(0, 0, 1.5, 1), spacing=1)
    >>> X["area"].tolist(), y.tolist()
    ([1.0, 0.5], [2, 1])
    """
    pattern = Pattern.read(points, window)
    raster = None if like is None else Grid.like(like, pattern.crs and pattern.crs.to_wkt())
    centres, area, counts = pattern.counted(pattern.lattice(raster, spacing))
    layers = {} if raster is None else layers_at(raster, centres, area, pattern.crs)
    return pattern.frame(centres, layers | {"area": area}), counts


def _inputs_and_grid(
    model: Any, like: Any, spacing: Any, bounds: Any, time: Any
) -> tuple[Inputs, Grid, Any]:
    """The model's inputs, the grid, and the `time` or its default."""
    remedy, timed = "Give them as variables of `like`.", time is not None
    geo_library("xarray", "predict_grid")
    in_time = scope_of(Unwrapped.of(model).regressor).time is not None
    if in_time and not timed:
        remedy = "Give any covariates as variables of `like`, and give a `time` too."
    if like is None:
        inputs = Inputs.of(model, [], remedy, timed).probed({TIME: _listed(time)[0]})
        if bounds is None:
            if (sites := inputs.training_places()) is None:
                raise ValueError("The pipeline bends the coordinates, so give bounds or like.")
            bounds = [*sites.min(axis=0), *sites.max(axis=0)]
        return inputs, Grid.regular(bounds, spacing, inputs.crs, inputs.spherical), time
    if spacing is not None:
        raise ValueError("like already has a spacing. Drop one of them, or resample like.")
    whole = Grid.like(like, crs_of(model))
    whole = whole if bounds is None else whole.within(bounds)
    by_default = not timed and in_time and whole.times is not None
    inputs = Inputs.of(model, whole.layers, remedy, timed or by_default, whole.selected)
    inputs.check_unused(whole.layers, "like")
    grid = whole.keeping(list(inputs.sources.values()))
    if by_default:
        time = np.asarray((whole if grid.times is None else grid).times.to_index())
    return inputs, grid, time


def _listed(time: Any) -> Array:
    """The argument `time` as a 1-D array, which must not be empty."""
    if not len(times := np.ravel(np.asarray(time))):
        raise ValueError("time is empty. Give one time, or a list of them.")
    return times


def _probabilities(quantiles: ArrayLike) -> dict[str, float]:
    """The argument `quantiles` as probabilities, by the name of each one's variable in the map."""
    listed = np.ravel(floats(quantiles, "quantiles", "Give probabilities."))
    if not ((listed > 0) & (listed < 1)).all():
        raise ValueError(f"quantiles must lie between 0 and 1, as 0.95 does; got {quantiles!r}.")
    return {f"quantile_{q:.10g}": float(q) for q in listed}


def _thresholds(thresholds: ArrayLike) -> dict[str, float]:
    """The argument `thresholds` as numbers, by the name of each one's variable in the map."""
    listed = np.ravel(floats(thresholds, "thresholds", "Give numbers in the units of y."))
    if not np.isfinite(listed).all():
        raise ValueError(f"thresholds must be finite numbers; got {thresholds!r}.")
    return {f"exceedance_{x:.10g}": float(x) for x in listed}


def _outputs(estimator: Any) -> list[Any]:
    """The names of a fitted estimator's outputs, or its classes if it has more than two."""
    outputs = scope_of(estimator).outputs
    return estimator.classes_.tolist() if is_classifier(estimator) and outputs[1:] else outputs
