"""GeoDataFrames of points or polygons, and their coordinate reference system (CRS)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from narwhals.dependencies import is_pandas_dataframe, is_pandas_series

from .._extras import geo_library
from .._typing import Array
from .._warnings import warn
from .polygons import RowPolygons

WGS84 = "EPSG:4326"


@dataclass(frozen=True)
class PointColumns:
    """The coordinate columns that replaced a GeoDataFrame's column of points.

    The x coordinate takes the geometry column's position, and y and any z are appended at the end.
    """

    name: str
    """The name of the geometry column."""
    columns: list[int]
    """The positions of the columns of x, y and any z."""
    crs: str | None
    """The points' CRS as well-known text, or None if they have none."""
    geographic: bool
    """Whether x and y are longitude and latitude."""


def geometry_name(X: Any) -> Any:
    """The name of X's geometry column, or None. A pipeline may leave one in a plain DataFrame."""
    if not is_pandas_dataframe(X):
        return None
    found = [name for name, dtype in X.dtypes.items() if dtype.name == "geometry"]
    active = getattr(X, "active_geometry_name", None)
    return active if active in found else next(iter(found), None)


def framed(X: Any) -> Any:
    """Turn a GeoSeries into a one-column frame, and return any other X unchanged."""
    return X.to_frame("geometry") if is_pandas_series(X) and X.dtype.name == "geometry" else X


def read_points(X: Any, model: Any = None) -> tuple[Any, PointColumns, RowPolygons | None]:
    """Replace X's geometry by coordinate columns, in the CRS of the fitted `model` if there is one.

    Returns a plain DataFrame, the positions of the coordinates in it, and any polygons. A polygon's
    coordinates are those of its middle.
    """
    name, pandas = geometry_name(X), geo_library("pandas", "A GeoDataFrame")
    given = X[name].array
    _check_present(given)
    if model is not None:
        check_both_or_neither(given.crs, model.crs_, "X")
    crs = _in_degrees(given.crs) if model is None else model.crs_
    points = given if crs is None else given.to_crs(crs)
    if polygons := RowPolygons.read(given, points.crs):
        sites = polygons.with_sites(np.asarray(points.force_2d()))
        points = geo_library("geopandas", "A GeoDataFrame").array.from_shapely(sites, points.crs)
    geographic = bool(points.crs and points.crs.is_geographic)
    coordinates = {f"{name}_x": points.x, f"{name}_y": points.y}
    _check_range(points.x, points.y, points.crs)
    if _has_heights(points, geographic) if model is None else _wants_heights(points, model):
        coordinates[f"{name}_z"] = points.z
    if clashes := sorted(coordinates.keys() & set(X.columns)):
        raise ValueError(f"The points' coordinates need the names {clashes}. Rename those of X.")

    position, count = list(X.columns).index(name), X.shape[1]
    plain = pandas.DataFrame(X).rename(columns={name: f"{name}_x"}).assign(**coordinates)
    columns = [position, *range(count, plain.shape[1])]
    crs = points.crs and points.crs.to_wkt()
    return plain, PointColumns(name, columns, crs, geographic), polygons


def check_both_or_neither(given: Any, crs: str | None, noun: str) -> None:
    """Refuse geometries with a CRS (`given`) for a model without one (`crs`), and the reverse."""
    if given is None and crs is not None:
        raise ValueError(
            f"The model has the CRS {crs_name(crs)}, but {noun} has none. Say which one its "
            "coordinates are in, with set_crs."
        )
    if given is not None and crs is None:
        raise ValueError(
            f"The CRS of {noun} is {given.name}, but the model was fitted without one. "
            f"Fit on points that have a CRS, or if they share their units, drop that of {noun}."
        )


def fitted_on_points(model: Any) -> bool:
    """Whether a model was fitted on a GeoDataFrame.

    Only such a fit sets `crs_`, as only a fit on a frame sets `feature_names_in_`.
    """
    return "crs_" in vars(model)


def check_same_kind(X: Any, model: Any) -> None:
    """Refuse a GeoDataFrame for a model fitted on plain coordinates, and the reverse."""
    if fitted_on_points(model) and geometry_name(X) is None:
        crs = f" in the CRS {crs_name(model.crs_)}" if model.crs_ else ""
        raise ValueError(
            f"The model was fitted on a GeoDataFrame{crs}, but X has no geometry and no CRS. Give "
            "a GeoDataFrame; geopandas.points_from_xy makes the points."
        )
    if not fitted_on_points(model) and geometry_name(X) is not None:
        raise ValueError(
            "X is a GeoDataFrame, but the model was fitted on plain coordinates, without a CRS. "
            "Give X the columns of the fit, or fit on a GeoDataFrame."
        )


def crs_name(crs: str) -> str:
    return str(geo_library("pyproj", "A model with a CRS").CRS(crs).name)


def has_third_coordinate(model: Any) -> bool:
    """Whether a model was fitted on points with a z, whose column is appended after y's."""
    return bool(max(model._fitted.scope.coords) > model.n_features_in_)


def _wants_heights(points: Any, model: Any) -> bool:
    """Whether the fitted model needs the points' z. If so, refuse points that lack a z."""
    if has_third_coordinate(model) and not points.has_z.all():
        raise ValueError("The model was fitted on points with a z. Give X only points with one.")
    return has_third_coordinate(model)


def _check_present(points: Any) -> None:
    if len(missing := np.flatnonzero(points.isna() | points.is_empty)):
        raise ValueError(
            f"{len(missing)} row(s) of X have a missing or empty geometry, the first being row "
            f"{missing[0]}. Drop those rows."
        )


def _in_degrees(crs: Any) -> Any:
    """The CRS, or WGS 84 if it is a geographic one that counts in grads or radians, as a few do."""
    if not (crs and crs.is_geographic):
        return crs
    return crs if np.isclose(crs.axis_info[0].unit_conversion_factor, np.radians(1)) else WGS84


def _check_range(x: Array, y: Array, crs: Any) -> None:
    """Refuse coordinates that are not finite, and latitudes beyond the poles."""
    limit = 90 + 1e-9 if crs and crs.is_geographic else np.inf
    if len(wrong := np.flatnonzero(~(np.isfinite(x) & (np.abs(y) < limit)))):
        where = f" in the CRS {crs.name}" if crs else ""
        raise ValueError(
            f"The point in row {wrong[0]} of X has no valid coordinates{where}. Check that X has "
            "the right CRS, and that x, or the longitude, comes first."
        )


def _has_heights(points: Any, geographic: bool) -> bool:
    """Whether the training points' z is to be a third coordinate.

    A constant z, which many files have, is ignored, and so is any z on the sphere.
    """
    if not points.has_z.any():
        return False
    if not points.has_z.all():
        raise ValueError("Only some points of X have a z. Give all of them one, or use force_2d.")
    varies = bool(np.ptp(points.z) != 0)
    if varies and geographic:
        warn(
            "The points' z is ignored on the sphere. Drop it with force_2d, give it as a "
            "covariate, or use a projected CRS for a field in three dimensions."
        )
    return varies and not geographic
