"""The argument `mask`: which cells of a grid are predicted."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._checks import check_number
from .._data.shapes import repeated, within
from .._extras import geo_library
from .._mesh.frame import Frame, chord, to_vectors
from .._typing import Array
from .grid import Grid
from .inputs import Inputs
from .polygons import Polygons

Mask = Callable[[Array, Array], Array]
"""A function from the row and column indices of cells to whether each cell is predicted."""


def mask_of(argument: Any, inputs: Inputs, grid: Grid) -> Mask:
    """Read the argument `mask`: None, "hull", a distance from the training sites, or polygons."""
    if argument is None:
        return lambda rows, columns: np.ones(len(rows), bool)
    crs = inputs.crs
    if isinstance(argument, str | Real):
        if (sites := inputs.training_places()) is None:
            raise ValueError("The pipeline bends the coordinates, so give the mask as polygons.")
        holds = (_hull if isinstance(argument, str) else _near)(argument, sites, inputs.spherical)
    else:
        polygons = Polygons.read(argument, "mask")
        polygons.check_crs(crs or grid.crs, inputs.states_crs, "mask")
        holds, crs = _inside(polygons, inputs)

    def kept(rows: Array, columns: Array) -> Array:
        places = grid.places(rows, columns, crs)
        keep = np.asarray(np.isfinite(places).all(axis=1))
        keep[keep] = holds(places[keep])
        return keep

    return kept


def _inside(polygons: Polygons, inputs: Inputs) -> tuple[Callable[[Array], Array], Any]:
    """A test of whether places lie in the polygons, and the CRS in which it takes the places.

    The cells are reprojected to the polygons' CRS, since points survive any projection and areas
    may not.
    """
    area = geo_library("shapely", "A mask").union_all(polygons.shapes)
    crs = inputs.crs if polygons.crs is None else polygons.crs
    spherical = crs is not None and geo_library("pyproj", "A mask").CRS(crs).is_geographic
    area = repeated(area) if spherical else area
    return lambda places: within(area, places, spherical), crs


def _near(distance: Any, sites: Array, spherical: bool) -> Callable[[Array], Array]:
    """A test of whether places lie within `distance` of a site, in kilometres on the sphere."""
    check_number("A distance as the mask", distance, Real, 0)
    if isinstance(distance, bool):
        raise ValueError(f"mask must be polygons, 'hull' or a distance; got {distance!r}.")
    points = to_vectors if spherical else np.asarray
    tree, reach = KDTree(points(sites)), chord(distance) if spherical else distance
    return lambda places: tree.query(points(places))[0] <= reach


def _hull(argument: Any, sites: Array, spherical: bool) -> Callable[[Array], Array]:
    """A test of whether places lie within the convex hull of the sites.

    On the sphere the hull is taken in the gnomonic projection, in which great circles are straight.
    """
    if argument != "hull":
        raise ValueError(f"mask must be polygons, 'hull' or a distance; got {argument!r}.")
    shapely = geo_library("shapely", "A mask")
    if not spherical:
        hull = shapely.MultiPoint(sites).convex_hull
        return lambda places: within(hull, places, False)
    frame = Frame.around(sites, "lonlat")
    if (frame.inward(sites)[:, 2] <= 0).any():
        raise ValueError("The sites span more than a hemisphere, so give the mask as a distance.")

    def flat(lonlat: Array) -> Array:
        vectors = frame.inward(lonlat)
        return vectors[:, :2] / np.maximum(vectors[:, 2:], 1e-12)

    hull = shapely.MultiPoint(flat(sites)).convex_hull
    return lambda places: within(hull, flat(places), False) & (frame.inward(places)[:, 2] > 0)
