"""Uneven polygons that tile the unit square, and averages over them by brute force."""

import geopandas as gpd
import numpy as np
import shapely

SQUARE = shapely.box(0, 0, 1, 1)


def tiles(count, seed=0):
    """Voronoi cells, half of which crowd round one town."""
    rng = np.random.default_rng(seed)
    seeds = rng.random((count, 2))
    seeds[::2] = 0.3 + 0.3 * seeds[::2]
    cells = shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=SQUARE)
    return shapely.intersection(shapely.get_parts(cells), SQUARE)


def lattice(shapes, side=60):
    """A fine lattice's points in the shapes, and the matrix that averages them over each."""
    points = (np.mgrid[:side, :side].reshape(2, -1).T + 0.5) / side
    inside = np.array([shapely.contains_xy(shape, *points.T) for shape in shapes])
    used = inside.any(axis=0)
    return points[used], inside[:, used] / inside.sum(axis=1, keepdims=True)


def frame(places, crs=None, **columns):
    """A GeoDataFrame of shapes, or of points given by their coordinates."""
    places = np.asarray(places)
    geometry = places if places.dtype == object else shapely.points(places)
    return gpd.GeoDataFrame(columns, geometry=geometry, crs=crs)
