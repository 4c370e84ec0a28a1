"""Predictions on rasters and over polygons. These need the ``geo`` extra.

Both functions take a fitted estimator of this package, or a pipeline or search that ends in one.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import is_classifier

from ._arrays import floats
from ._distribution import PredictiveDistribution
from ._extras import geo_library
from ._fitted.interface import SingleField, average_rates, scope_of, spatial_model
from ._fitted.kriging import FittedKriging
from ._maps.covariates import Covariates
from ._maps.grid import Grid
from ._maps.inputs import TIME, Inputs, crs_of
from ._maps.masks import mask_of
from ._maps.polygons import Polygons, clipped
from ._maps.raster import Raster
from ._maps.resolution import quadrature_for
from ._typing import Array
from ._warnings import warn
from ._wrappers import Unwrapped

__all__ = ["block_average", "predict_grid"]


def predict_grid(
    model: Any,
    like: Any = None,
    *,
    spacing: Any = None,
    bounds: Any = None,
    quantiles: ArrayLike = (),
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
        The region to cover; by default the training sites' bounding box. With `like`, the raster is
        cropped to it.
    quantiles : array-like, default=()
        Probabilities, each of which gives a variable named like ``quantile_0.05``.
    time : number, date, or a list of them, optional
        The time of the map, for a model in time. A list gives the result a dimension ``time``,
        before y. If variables of `like` vary in time, each map uses the layers at exactly the map's
        time, and the default is all of the layers' times.
    mask : polygons, "hull" or float, optional
        Predict only the cells whose centres lie within polygons, given as for `block_average`;
        within the convex hull of the training sites; or within this distance of one of them, in the
        coordinates' units or in kilometres on the sphere. Unlike a ``domain``, it changes no value.
    include_noise : bool, default=True
        Whether to predict a new measurement, or else the field.
    verbose : int, default=0
        Show a progress bar.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``std`` and any quantiles, with the dimensions (y, x), or (output, y, x) for
        several outputs. They are NaN wherever a covariate has no data, and outside any domain or
        mask. For a classifier they describe the probability of the second of two classes. With more
        classes, each class is an output.
    """
    probabilities = _probabilities(quantiles)
    inputs, grid, time = _inputs_and_grid(model, like, spacing, bounds, time)
    times = _listed(time)
    raster = Raster.of(inputs, grid, times[0])
    maps = raster.maps(
        mask_of(mask, raster.inputs, grid),
        times,
        list(probabilities.values()),
        include_noise,
        verbose,
    )
    outputs = inputs.fitted.scope.outputs or np.arange(maps.shape[1]).tolist()
    if is_classifier(inputs.model.regressor) and len(outputs) > 1:
        outputs = inputs.model.regressor.classes_.tolist()
    named = dict(zip(["mean", "std", *probabilities], maps))
    return grid.dataset(named, outputs if len(outputs) > 1 else None, time)


def block_average(
    model: Any, polygons: Any, like: Any = None, *, include_noise: bool = False
) -> PredictiveDistribution:
    """The distribution of the mean over each polygon.

    The errors within a polygon partly cancel, so its mean is better known than any point in it.
    Under a warp or bounds, the mean is taken in the units of y. For counts it is the mean of the
    expected count, or if no exposure is given, of the rate or the prevalence. For a classifier it
    is the share of the area that a class has.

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
    include_noise : bool, default=False
        Whether to average measurements all over the polygon, or else the field. The noise itself
        averages out, so this matters only under a warp, bounds or a logit. There True gives the
        mean of `predict_grid`'s default map, which is the one to use for a total.

    Returns
    -------
    PredictiveDistribution
        The distribution of each mean, of shape (n_polygons,) or (n_polygons, n_outputs). It is
        normal for a Gaussian model without a warp, bounds, a link or time. Otherwise it comes from
        1,000 seeded joint draws, which leave its spread uncertain by a few percent.
    """
    given, remedy = Polygons.read(polygons), "Give them as columns of a GeoDataFrame, or in `like`."
    if like is None:
        inputs, rasters = Inputs.of(model, list(given.layers), remedy), None
    else:
        grid = Grid.like(like, crs_of(model))
        inputs = Inputs.of(model, grid.layers, remedy, spare=[*given.layers, *grid.selected])
        offered = [*grid.layers, *(name for name in grid.selected if name not in given.layers)]
        inputs.check_unused(grid.layers, "like")
        rasters = Covariates.of(inputs, grid, [x for x in inputs.sources.values() if x in offered])
    numeric = [name for name, column in given.layers.items() if column.dtype.kind in "fiu"]
    inputs.check_unused(numeric, "the polygons")
    regressor, varying = inputs.model.regressor, rasters.example() if rasters else {}
    fitted = inputs.fitted
    field = spatial_model(fitted.field) if isinstance(fitted, FittedKriging) else fitted
    if not isinstance(field, SingleField):
        raise ValueError("Moving windows define no joint distribution. Use a single field.")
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
    table, weights = regressor._read(X), rule.weights(inputs.spherical)
    table = fitted.field_input(table) if isinstance(fitted, FittedKriging) else table
    if inputs.is_of_rates and not is_classifier(regressor):
        averages, n_outside = average_rates(field, table, weights)
    else:
        averages, n_outside = field.averages(table, weights, include_noise)
    if n_outside:
        warn(
            "Some of the polygons reach far outside the region of the training data, where "
            "predictions tend to the trend with the prior's spread. Check their units."
        )
    return averages


def _inputs_and_grid(
    model: Any, like: Any, spacing: Any, bounds: Any, time: Any
) -> tuple[Inputs, Grid, Any]:
    """The model's inputs, the grid, and the `time` or its default."""
    remedy, timed = "Give them as variables of `like`.", time is not None
    geo_library("xarray", "predict_grid")
    if like is None:
        inputs = Inputs.of(model, [], remedy, timed).probed({TIME: _listed(time)[0]})
        if bounds is None:
            if (sites := inputs.outward(inputs.fitted.training_sites())) is None:
                raise ValueError("The pipeline bends the coordinates, so give bounds or like.")
            bounds = [*sites.min(axis=0), *sites.max(axis=0)]
        return inputs, Grid.regular(bounds, spacing, inputs.crs, inputs.spherical), time
    if spacing is not None:
        raise ValueError("like already has a spacing. Drop one of them, or resample like.")
    whole = Grid.like(like, crs_of(model))
    whole = whole if bounds is None else whole.within(bounds)
    in_time = scope_of(Unwrapped.of(model).regressor).time is not None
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
