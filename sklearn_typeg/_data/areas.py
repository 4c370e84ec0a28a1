"""Polygons: taking the area of a geometry, and carrying it to another CRS."""

import threading
from functools import partial
from typing import Any

import numpy as np

from .._extras import geo_library
from .._typing import Array

STEPS = 200
"""Edges are cut to this share of a shape's width, so that they bend under a projection."""
_POLYGON, _COLLECTION = 3, 7
"""shapely's numbers for these types."""
_indexing = threading.Lock()
"""GEOS builds a prepared shape's index at its first use. Two threads at once abort the process."""


def _shapely() -> Any:
    return geo_library("shapely", "A polygon")


def area_of(shape: Any) -> Any:
    """A collection's polygons, such as ``make_valid`` gives with lines; anything else as it is."""
    shapely = _shapely()
    if shapely.get_type_id(shape) != _COLLECTION:
        return shape
    parts = shapely.get_parts(shapely.get_parts(shape))
    solid = parts[shapely.get_type_id(parts) == _POLYGON]
    if not len(solid) or not shapely.is_valid(solid).all():
        return shapely.multipolygons(solid) if len(solid) else shape
    return shapely.union_all(solid)


def mended(shape: Any) -> Any:
    """Where moving its corners has made a shape cross itself, the area within its outer rings and
    outside its holes."""
    if shape.is_valid:
        return shape
    return _shapely().make_valid(shape, method="structure", keep_collapsed=False)


def repeated(shape: Any) -> Any:
    """On the sphere: with a copy to either side, and so in any convention of longitude."""
    shapely, turns = _shapely(), np.array([[-360, 0], [0, 0], [360, 0]])
    copies = [mended(shapely.transform(shape, partial(np.add, turn))) for turn in turns]
    return shapely.union_all(copies)


def within(shape: Any, points: Array, spherical: bool) -> Array:
    """Whether each point lies in or on a shape; on the sphere, in any convention of longitude."""
    (x, y), west = points.T, shape.bounds[0]
    with _indexing:
        _shapely().prepare(shape)
        return np.asarray(
            _shapely().intersects_xy(shape, (x - west) % 360 + west if spherical else x, y)
        )


def carried(shape: Any, transformer: Any) -> Any:
    """A polygonal shape in the target CRS of a pyproj transformer; None if it does not fit there.

    ``to_crs`` moves the corners alone. In degrees, a ring may also cross the date line or go round
    a pole, and then bounds another area than its corners do.
    """
    shapely = _shapely()
    longest = np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0).max() / STEPS
    polygons = []
    for polygon in shapely.get_parts(shapely.segmentize(shape, longest)):
        rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
        moved = [np.column_stack(transformer.transform(*ring.T)) for ring in rings]
        if not all(np.isfinite(ring).all() for ring in moved):
            return None
        if transformer.target_crs.is_geographic:
            polygons.append([_on_the_globe(*pair, transformer) for pair in zip(rings, moved)])
        else:
            polygons.append(list(map(_inside, moved)))
    return _assembled(polygons)


def transformer_between(source: Any, target: Any) -> Any:
    pyproj = geo_library("pyproj", "A change of CRS")
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def _on_the_globe(ring: Array, lonlat: Array, transformer: Any) -> Any:
    """The inside of a `ring` whose corners lie at `lonlat`, within longitudes of -180 to 180."""
    shapely = _shapely()
    lonlat = np.column_stack([np.unwrap(lonlat[:, 0], period=360), lonlat[:, 1]])
    if abs(lonlat[-1, 0] - lonlat[0, 0]) > 180:  # It went once round a pole.
        north = transformer.transform(0, 90, direction="INVERSE")
        pole = 90 if shapely.intersects_xy(_inside(ring), *north) else -90
        lonlat = np.vstack([lonlat, [lonlat[-1, 0], pole], [lonlat[0, 0], pole]])
    inside = _inside(lonlat)
    if np.abs(lonlat[:, 0]).max() <= 180:
        return inside
    return area_of(shapely.intersection(repeated(inside), shapely.box(-180, -90, 180, 90)))


def _inside(ring: Array) -> Any:
    shapely = _shapely()
    solid = area_of(shapely.make_valid(shapely.Polygon(ring)))
    return solid if solid.area else shapely.Polygon()


def _assembled(polygons: list[list[Any]]) -> Any:
    """From the insides of each polygon's rings, the outer one first."""
    shapely = _shapely()
    return shapely.union_all(
        [
            shapely.difference(outer, shapely.union_all(holes)) if holes else outer
            for outer, *holes in polygons
        ]
    )
