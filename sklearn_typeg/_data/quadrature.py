"""The points and weights that average a field over polygons."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._arrays import floats
from .._mesh.shore import import_shapely
from .._typing import Array
from .shapes import POLYGONAL

_LONGEST = 2
"""The greatest length of a quadrature piece, in sides of a square piece of the target area."""


@dataclass(frozen=True)
class Quadrature:
    """A rule for averaging over polygons, from the centroids and areas of pieces that tile them."""

    places: Array
    """The pieces' centroids, shape (points, 2), in the order of the polygons."""
    polygon: Array
    """The index of each piece's polygon."""
    area: Array
    """The area of each piece, in the units of the coordinates."""
    inner: Array
    """A point within each piece, which its centroid need not be; shape (points, 2)."""

    @classmethod
    def of(cls, shapes: Array, counts: Array, unit: Array) -> "Quadrature":
        """Cut each polygon into at least `counts` pieces, by halving it again and again.

        The pieces are about square when x and y are measured in the two lengths of `unit`. The
        rule is exact for a linear field whatever the shape, so thin parts and holes get their
        true weight.
        """
        shapely = import_shapely()
        largest = shapely.area(shapes) / unit.prod() / counts
        # A sliver has next to no area, but needs no more points than its outline does.
        side = np.maximum(np.sqrt(largest), shapely.length(shapes) / unit.min() / (4 * counts))
        pieces, polygon, found = shapes, np.arange(len(shapes)), []
        while len(pieces):
            corners, area = shapely.bounds(pieces).reshape(-1, 2, 2), shapely.area(pieces)
            sides = (corners[:, 1] - corners[:, 0]) / unit
            small = area / unit.prod() <= (1 + 1e-9) * largest[polygon]
            done = small & (sides.max(axis=1) <= _LONGEST * side[polygon])
            centroids = shapely.get_coordinates(shapely.centroid(pieces[done]))
            inner = shapely.get_coordinates(shapely.point_on_surface(pieces[done]))
            found.append((centroids, polygon[done], area[done], inner))
            pieces = _halves(pieces[~done], corners[~done], sides[~done].argmax(axis=1))
            solid = shapely.area(pieces) > 0
            pieces, polygon = pieces[solid], np.tile(polygon[~done], 2)[solid]
        rule = cls(*map(np.concatenate, zip(*found)))
        return rule[np.argsort(rule.polygon, kind="stable")]

    def __getitem__(self, kept: Array) -> "Quadrature":
        return Quadrature(self.places[kept], self.polygon[kept], self.area[kept], self.inner[kept])

    def weights(self, spherical: bool) -> sparse.csr_array:
        """The averaging matrix, shape (polygons, points), with rows that sum to one."""
        area = self.area * (np.cos(np.radians(self.places[:, 1])) if spherical else 1)
        return self._shares(area)

    def weighted_by(self, layer: Array, name: str) -> sparse.csr_array:
        """The averaging matrix under a raster's `layer`, which is spread evenly over each cell."""
        amounts = self.area * floats(layer, f"The layer {name!r}", "Weights must be numbers.")
        totals = np.bincount(self.polygon, amounts)
        if (amounts < 0).any() or not totals.all():
            k = self.polygon[amounts.argmin()] if (amounts < 0).any() else totals.argmin()
            raise ValueError(
                f"The weights {name!r} are negative, or all zero, within polygon {k}. Mask any "
                "no-data code, or drop that polygon."
            )
        return self._shares(amounts)

    def _shares(self, area: Array) -> sparse.csr_array:
        shares = area / np.bincount(self.polygon, area)[self.polygon]
        return sparse.csr_array((shares, (self.polygon, np.arange(len(area)))))


def _halves(pieces: Array, corners: Array, axis: Array) -> Array:
    """Cut each piece in two along its `axis`; return all lower halves, then all upper halves."""
    shapely, rows = import_shapely(), np.arange(len(pieces))
    lower, upper = corners.copy(), corners.copy()
    lower[rows, 1, axis] = upper[rows, 0, axis] = corners[rows, :, axis].mean(axis=1)
    halves = shapely.box(*np.vstack([lower, upper]).reshape(-1, 4).T)
    full = shapely.area(pieces) >= (1 - 1e-9) * (corners[:, 1] - corners[:, 0]).prod(axis=1)
    cut = np.tile(~full, 2)
    halves[cut] = shapely.intersection(halves[cut], np.tile(pieces, 2)[cut])
    # A cut along an edge leaves lines beside the areas.
    mixed = ~np.isin(shapely.get_type_id(halves), POLYGONAL)
    halves[mixed] = shapely.buffer(halves[mixed], 0)
    return np.asarray(halves)
