"""Predictions on rasters and over polygons. These need the ``geo`` extra.

Both functions take a fitted estimator of this package, or a pipeline or search that ends in one.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import floats
from ._data.table import Table
from ._distribution import PredictiveDistribution
from ._extras import geo_library
from ._maps.grid import Grid
from ._maps.inputs import TIME, Inputs
from ._maps.polygons import Polygons, clipped
from ._maps.raster import Raster
from ._maps.resolution import quadrature_for
from ._warnings import warn

__all__ = ["block_average", "predict_grid"]


def predict_grid(
    model: Any,
    like: Any = None,
    *,
    spacing: Any = None,
    bounds: Any = None,
    quantiles: ArrayLike = (),
    time: Any = None,
    include_noise: bool = True,
    verbose: int = 0,
) -> Any:
    """Predict at the centres of a raster's cells, in bounded memory.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    like : xarray.Dataset or DataArray, optional
        Gives the grid, through dimensions x and y, or lon and lat. If it has a CRS the result keeps
        it; otherwise it is taken to be in the model's. Its variables give the model's columns other
        than the first two coordinates: by name, or in order if X had no names. A variable may be a
        single value, such as a replicate's label or a depth.
    spacing : float or (float, float), optional
        Without `like`, the size of a cell along x and y, in the coordinates' units, or in degrees
        on the sphere. By default the longer side has 200 cells.
    bounds : (west, south, east, north), optional
        The region to cover; by default that of the training sites. With `like`, it crops that.
    quantiles : array-like, default=()
        Probabilities, each of which gives a variable named like ``quantile_0.05``.
    time : number, date, or a list of them, optional
        For a model in time. A list gives the result a dimension ``time``, before y.
    include_noise : bool, default=True
        Whether to predict a new measurement, or else the field.
    verbose : int, default=0
        Show a progress bar.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``std`` and any quantiles, with the dimensions (y, x), or (output, y, x) for
        several outputs. They are NaN wherever a covariate has no data, and outside any domain.
    """
    probabilities, times = _probabilities(quantiles), np.ravel(np.asarray(time))
    if not len(times):
        raise ValueError("time is empty. Give one time, or a list of them.")
    inputs, grid = _posed(model, like, spacing, bounds, times[0])
    raster = Raster.of(inputs, grid, times[0])
    maps = raster.maps(times, list(probabilities.values()), include_noise, verbose)
    outputs = inputs.fitted.outputs or list(range(maps.shape[1]))
    named = dict(zip(["mean", "std", *probabilities], maps))
    return grid.dataset(named, outputs if len(outputs) > 1 else None, time)


def block_average(model: Any, polygons: Any) -> PredictiveDistribution:
    """The distribution of the field's mean over each polygon, without the nugget.

    The errors within a polygon partly cancel, so its mean is better known than any point in it.
    Under a warp or bounds, the mean is taken in the units of y.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
        Any but a `MovingWindowRegressor`, whose windows define no joint distribution.
    polygons : GeoDataFrame, GeoSeries, or one or more shapely polygons
        A frame or a series is reprojected to the model's CRS, and bare polygons are taken to be in
        it. The frame's columns give the model's covariates, and any time or replicate, as
        ``like`` does in `predict_grid`. Each counts as constant over its polygon, so give its mean
        there. Only the part within any domain counts.

    Returns
    -------
    PredictiveDistribution
        Of shape (n_polygons,) or (n_polygons, n_outputs). For a plain Gaussian field in space it is
        normal. Otherwise it comes from 1,000 seeded joint draws, which leave its spread uncertain
        by a few percent.
    """
    given = Polygons.read(polygons)
    inputs = Inputs.of(model, list(given.layers), "Give them as columns of a GeoDataFrame.")
    regressor = inputs.model.regressor
    if not hasattr(regressor, "sample_y"):
        raise ValueError("Moving windows define no joint distribution. Use a single field.")
    layers = {name: given.layers[name] for name in inputs.sources.values()}
    inputs = inputs.probed({name: layer[0] for name, layer in layers.items()})
    stated = getattr(regressor, "crs_", None) is not None
    shapes = given.in_crs(inputs.crs, inputs.spherical, stated)
    if (region := inputs.fitted.region) is not None:
        if not inputs.keeps_coordinates:
            raise ValueError("With a domain, the pipeline must leave the coordinates as they are.")
        shapes = clipped(shapes, region.repeated() if inputs.spherical else region.shape)
    rule = quadrature_for(inputs, shapes)

    X = inputs.at(rule.places, {name: layer[rule.polygon] for name, layer in layers.items()})
    table = Table.read(regressor, X, reset=False)
    averages, n_outside = inputs.fitted.averages(table, rule.weights(inputs.spherical))
    if n_outside:
        warn(
            "Some of the polygons reach far outside the region of the training data, where "
            "predictions tend to the trend with the prior's spread. Check their units."
        )
    return averages


def _posed(model: Any, like: Any, spacing: Any, bounds: Any, time: Any) -> tuple[Inputs, Grid]:
    remedy, timed = "Give them as variables of `like`.", time is not None
    geo_library("xarray", "predict_grid")
    if like is None:
        inputs = Inputs.of(model, [], remedy, timed).probed({TIME: time})
        if bounds is None:
            if (sites := inputs.outward(inputs.fitted.training_sites())) is None:
                raise ValueError("The pipeline bends the coordinates, so give bounds or like.")
            bounds = [*sites.min(axis=0), *sites.max(axis=0)]
        return inputs, Grid.regular(bounds, spacing, inputs.crs, inputs.spherical)
    if spacing is not None:
        raise ValueError("like already has a spacing. Drop one of them, or resample like.")
    grid = Grid.like(like) if bounds is None else Grid.like(like).within(bounds)
    inputs = Inputs.of(model, list(grid.layers), remedy, timed)
    return inputs, replace(grid, crs=grid.crs or inputs.crs)


def _probabilities(quantiles: ArrayLike) -> dict[str, float]:
    """By the name of their variable."""
    listed = np.ravel(floats(quantiles, "quantiles", "Give probabilities."))
    if not ((listed > 0) & (listed < 1)).all():
        raise ValueError(f"quantiles must lie between 0 and 1, as 0.95 does; got {quantiles!r}.")
    return {f"quantile_{q:.10g}": float(q) for q in listed}
