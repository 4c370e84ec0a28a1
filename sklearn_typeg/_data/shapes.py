"""Operations on shapely polygons: repairing them, reprojecting them, and finding points in them."""

import threading
from functools import partial
from typing import Any

import numpy as np

from .._extras import geo_library
from .._mesh.shore import import_shapely
from .._typing import Array

POLYGONAL = (3, 6)
"""shapely's type ids of a Polygon and a MultiPolygon."""
STEPS = 200
"""Before a projection, edges are cut to a shape's width over this number, so that they can bend."""
_POLYGON = 3
"""shapely's type id of a Polygon."""
_COLLECTION = 7
"""shapely's type id of a GeometryCollection."""
_indexing = threading.Lock()
"""A lock around the use of prepared shapes. GEOS builds a prepared shape's index at its first use,
and two threads that do so at once abort the process."""


def area_of(shape: Any) -> Any:
    """The polygonal part of a geometry collection; any other shape is returned unchanged.

    ``make_valid``, for one, gives collections that mix polygons and lines.
    """
    shapely = import_shapely()
    if shapely.get_type_id(shape) != _COLLECTION:
        return shape
    parts = shapely.get_parts(shapely.get_parts(shape))
    solid = parts[shapely.get_type_id(parts) == _POLYGON]
    if not len(solid) or not shapely.is_valid(solid).all():
        return shapely.multipolygons(solid) if len(solid) else shape
    return shapely.union_all(solid)


def mended(shape: Any) -> Any:
    """Repair a shape that crosses itself, as it may after its corners have been moved.

    The result is the area within the shape's outer rings and outside its holes.
    """
    if shape.is_valid:
        return shape
    return import_shapely().make_valid(shape, method="structure", keep_collapsed=False)


def repeated(shape: Any) -> Any:
    """The union of a shape in degrees with its copies 360 degrees to the east and to the west.

    The result covers the same area in any convention of longitude.
    """
    shapely, turns = import_shapely(), np.array([[-360, 0], [0, 0], [360, 0]])
    copies = [mended(shapely.transform(shape, partial(np.add, turn))) for turn in turns]
    return shapely.union_all(copies)


def within(shape: Any, points: Array, spherical: bool) -> Array:
    """Whether each point lies in or on a shape; on the sphere, in any convention of longitude."""
    (x, y), west = points.T, shape.bounds[0]
    with _indexing:
        import_shapely().prepare(shape)
        return np.asarray(
            import_shapely().intersects_xy(shape, (x - west) % 360 + west if spherical else x, y)
        )


def pairs_within(shapes: Array, points: Array, spherical: bool) -> tuple[Array, Array]:
    """The indices of the shape and of the point, for each point that lies in or on a shape.

    On the sphere, the two may number their longitudes differently.
    """
    shapely, (west, _, east, _) = import_shapely(), import_shapely().total_bounds(shapes)
    pairs = [np.zeros((2, 0), int)]
    for turn in (-360, 0, 360) if spherical else (0,):
        x = points[:, 0] + turn
        near = np.flatnonzero((west <= x) & (x <= east))
        tree = shapely.STRtree(shapely.points(x[near], points[near, 1]))
        with _indexing:
            shape, point = tree.query(shapes, "intersects")
        pairs.append(np.array([shape, near[point]]))
    shape, point = np.hstack(pairs)
    return shape, point


def carried(shape: Any, transformer: Any) -> Any:
    """Reproject a polygonal shape by a pyproj transformer; None if it leaves the target CRS.

    ``to_crs`` would move only the corners, whereas edges bend too. In degrees, a ring may also
    cross the date line or go round a pole, and then bounds another area than its corners do.
    """
    shapely = import_shapely()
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
    """The area inside a `ring` whose corners reproject to `lonlat`, in longitudes -180 to 180."""
    shapely = import_shapely()
    lonlat = np.column_stack([np.unwrap(lonlat[:, 0], period=360), lonlat[:, 1]])
    if abs(lonlat[-1, 0] - lonlat[0, 0]) > 180:  # The ring goes once round a pole.
        north = transformer.transform(0, 90, direction="INVERSE")
        pole = 90 if shapely.intersects_xy(_inside(ring), *north) else -90
        lonlat = np.vstack([lonlat, [lonlat[-1, 0], pole], [lonlat[0, 0], pole]])
    inside = _inside(lonlat)
    if np.abs(lonlat[:, 0]).max() <= 180:
        return inside
    return area_of(shapely.intersection(repeated(inside), shapely.box(-180, -90, 180, 90)))


def _inside(ring: Array) -> Any:
    """The valid polygonal area that a ring of corners encloses, which may be empty."""
    shapely = import_shapely()
    solid = area_of(shapely.make_valid(shapely.Polygon(ring)))
    return solid if solid.area else shapely.Polygon()


def _assembled(polygons: list[list[Any]]) -> Any:
    """The union of polygons, each given as the areas inside its outer ring and then its holes."""
    shapely = import_shapely()
    return shapely.union_all(
        [
            shapely.difference(outer, shapely.union_all(holes)) if holes else outer
            for outer, *holes in polygons
        ]
    )
