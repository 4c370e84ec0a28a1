"""Meshes that end at a shore.

The mesh covers the water alone, and the shore is made of its edges. So a spit or a channel is kept
however thin it is, and only its length decides how many nodes it takes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree

from .._extras import geo_library
from .._typing import Array
from .frame import to_chart

REACH = 0.1
"""How far outside the water a point still counts as on the shore, in extents of the sites."""
_DETAIL = 0.05
"""How far simplifying may move a shore, in spacings of the nodes."""
_CLEARANCE = 0.4
"""The least distance from an inner node to the shore, in spacings of the nodes."""
_HAIR = 3e-4
"""The shortest edge that is kept, and the width of the flattest cell, in spacings of the nodes."""
_CHANNEL = 5e-3
"""Half the width to which narrower water is widened to keep its cells, in spacings of the nodes."""
_MOST_CORNERS = 20_000
"""The number of a shore's vertices above which it is simplified further."""
_SHORTEST = 1e-5
"""The shortest piece of shore that is still halved, in extents of the sites."""
_ROUNDS = 30
"""The most rounds of halving the pieces of shore that are not yet edges of the mesh."""


def import_shapely() -> Any:
    return geo_library("shapely", "A domain or a polygon")


@dataclass(frozen=True)
class Shore:
    """The water as a shapely geometry, in internal coordinates or in the sphere's chart."""

    shape: Any
    extent: float

    @staticmethod
    def flat(points: Array) -> Array:
        """Points in the plane of the `shape`: unit vectors are projected to the sphere's chart."""
        return to_chart(points) if points.shape[1] == 3 else points

    def mapped(self, matrix: Array) -> "Shore":
        """The shore after a linear map of its coordinates by `matrix`."""
        return Shore(import_shapely().transform(self.shape, lambda xy: xy @ matrix.T), self.extent)

    def distance(self, flat: Array) -> Array:
        """The distance from each point to the water, which is zero for a point in it."""
        return np.linalg.norm(self.nearest_inside(flat) - flat, axis=1)

    def nearest_inside(self, flat: Array) -> Array:
        """The points, with each one on land moved to the nearest point of the shore."""
        shapely, moved = import_shapely(), flat.copy()
        shapely.prepare(self.shape)
        outside = ~shapely.intersects_xy(self.shape, *flat.T)
        lines = shapely.shortest_line(self.shape, shapely.points(flat[outside]))
        moved[outside] = shapely.get_coordinates(lines)[::2]
        return moved

    def parts(self, flat: Array, first: Array, second: Array) -> Array:
        """Whether land lies between each pair of points ``flat[first]`` and ``flat[second]``.

        The points may be on the shore.
        """
        shapely, inset = import_shapely(), 1e-6 * (flat[second] - flat[first])
        lines = shapely.linestrings(np.stack([flat[first] + inset, flat[second] - inset], axis=1))
        shapely.prepare(self.shape)
        return np.asarray(~shapely.covers(self.shape, lines))

    def triangulate(self, nodes: Array, shear: Array) -> tuple[Array, Array]:
        """Points and cells of the water among the `nodes`. `shear` breaks ties, as in `Mesher`.

        It is a Delaunay triangulation in which each piece of shore is halved until it is an edge.
        """
        shapely, tree = import_shapely(), KDTree(nodes)
        spacing = tree.query(nodes, [2, 3, 4])[0].mean(axis=1)
        water = self._simplified(shapely.MultiPoint(nodes).convex_hull, np.median(spacing))
        water = _widened(water, np.median(spacing))
        rings = [ring for polygon in polygons_of(water) for ring in polygon]
        pieces = np.vstack([np.stack([ring[:-1], ring[1:]], axis=1) for ring in rings])
        while (long := _lengths(pieces) > spacing[tree.query(pieces.mean(axis=1))[1]]).any():
            pieces = _halved(pieces, long)

        shapely.prepare(water)
        samples = np.vstack([pieces[:, 0], pieces.mean(axis=1)])
        clear = KDTree(samples).query(nodes)[0] > _CLEARANCE * spacing
        inner = nodes[clear & shapely.contains_xy(water, *nodes.T)]
        # Far corners keep the shore off the convex hull, where cells can be flat.
        corners = 3 * np.abs(nodes).max() * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
        for _ in range(_ROUNDS):
            shore, ends = np.unique(pieces.reshape(-1, 2), axis=0, return_inverse=True)
            points = np.vstack([shore, inner, corners])
            cells = Delaunay(points @ shear).simplices.astype(np.int64)
            edges = cells[:, [0, 1, 1, 2, 2, 0]]
            missing = ~np.isin(_keys(ends, len(points)), _keys(edges, len(points)))
            missing &= _lengths(pieces) > _SHORTEST * self.extent
            if not missing.any():
                break
            pieces = _halved(pieces, missing)
        cells = cells[shapely.contains_xy(water, *points[cells].mean(axis=1).T)]
        return points, _without_slivers(points, cells, spacing[tree.query(points)[1]])

    def _simplified(self, hull: Any, spacing: float) -> Any:
        """The water within `hull`, without details that are far finer than the mesh."""
        shapely, tolerance = import_shapely(), _DETAIL * spacing
        water = shapely.intersection(self.shape, hull)
        simple = shapely.simplify(water, tolerance)
        while shapely.get_num_coordinates(simple) > _MOST_CORNERS and tolerance < spacing:
            tolerance *= 2
            simple = shapely.simplify(water, tolerance)
        if simple.is_valid and simple.symmetric_difference(water).area > _DETAIL * water.area:
            # The water as a whole is narrower than a cell, as in the metric of a strong anisotropy.
            simple = shapely.simplify(water, _DETAIL * water.area / water.length)
        return simple if simple.is_valid else water


def polygons_of(shape: Any) -> list[list[Array]]:
    """The polygons of a shapely geometry, each as a list of its closed rings, the outer first."""
    shapely = import_shapely()
    parts = shapely.get_parts(shapely.get_parts(shape))
    solid = parts[shapely.area(parts) > 0]
    return [
        [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)] for polygon in solid
    ]


def _widened(water: Any, spacing: float) -> Any:
    """The water, with any hairline channel that is longer than a cell widened to hold cells."""
    shapely, margin = import_shapely(), _CHANNEL * spacing
    broad = water.buffer(-margin / 4, join_style="mitre").buffer(margin / 2, join_style="mitre")
    hairs = shapely.get_parts(water.difference(broad))
    hairs = hairs[shapely.length(hairs) > 2 * spacing]
    if not len(hairs):
        return water
    return shapely.union_all([water, *shapely.buffer(hairs, margin, join_style="bevel")])


def _without_slivers(points: Array, cells: Array, spacing: Array) -> Array:
    """The cells, without edges, widths or pools that are tiny beside the local `spacing`.

    The precision matrix has the fourth power of such a ratio of lengths, which rounding would
    swamp. Only water is merged or dropped, so a spit stays however thin it is.
    """
    first, second = cells.ravel(), cells[:, [1, 2, 0]].ravel()
    short = np.linalg.norm(points[first] - points[second], axis=1) < _HAIR * spacing[first]
    group = _linked(first[short], second[short], len(points))
    cells = np.unique(group, return_index=True)[1][group][cells]

    edges = points[cells[:, [1, 2, 0]]] - points[cells]
    area = np.abs(np.linalg.det(edges[:, :2])) / 2
    solid = area > _HAIR * (edges**2).sum(axis=2).max(axis=1) / 2
    cells, area = cells[solid], area[solid]

    pool = _linked(cells.ravel(), cells[:, [1, 2, 0]].ravel(), len(points))[cells[:, 0]]
    areas = np.bincount(pool, area)
    return cells[areas[pool] >= np.minimum(_HAIR * spacing[cells[:, 0]] ** 2, areas.max())]


def _linked(first: Array, second: Array, count: int) -> Array:
    """The connected component of each of `count` nodes, given edges from `first` to `second`."""
    links = sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
    return np.asarray(connected_components(links, directed=False)[1])


def _lengths(pieces: Array) -> Array:
    return np.linalg.norm(pieces[:, 1] - pieces[:, 0], axis=1)


def _halved(pieces: Array, which: Array) -> Array:
    """The segments `pieces`, with those in the mask `which` cut in two."""
    start, middle, end = pieces[which, 0], pieces[which].mean(axis=1), pieces[which, 1]
    return np.vstack([pieces[~which], np.stack([start, middle], 1), np.stack([middle, end], 1)])


def _keys(pairs: Array, count: int) -> Array:
    """An integer key for each pair of nodes, which is the same in either order."""
    return np.sort(pairs.reshape(-1, 2), axis=1).astype(np.int64) @ np.array([count, 1])
