"""Reading polygons, and the points and weights that average a field over them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import floats
from .._data.points import check_both_or_neither, framed, geometry_name
from .._data.region import area_of, carried, transformer_between
from .._extras import geo_library
from .._typing import Array

_POLYGONAL = (3, 6)
"""shapely's type ids of a Polygon and a MultiPolygon."""
_LONGEST = 2
"""The greatest length of a quadrature piece, in sides of a square piece of the target area."""


@dataclass(frozen=True)
class Polygons:
    """The user's polygons for a block average or a mask, as shapely geometries with any CRS."""

    shapes: Array
    layers: dict[Hashable, Array]
    """The other columns of the polygons' GeoDataFrame, by name."""
    crs: Any = None
    bare: bool = True
    """Whether the polygons came as plain geometries, which cannot carry a CRS."""

    @classmethod
    def read(cls, given: Any, argument: str = "polygons") -> "Polygons":
        """Read and check one polygon or several. Error messages name the `argument`."""
        shapely, given, layers = geo_library("shapely", "Polygons"), framed(given), {}
        if (name := geometry_name(given)) is not None:
            layers = {key: column.to_numpy() for key, column in given.items() if key != name}
            given = given[name].array
        single = isinstance(given, Mapping) or not np.iterable(given)
        single = single or (hasattr(given, "__geo_interface__") and not hasattr(given, "to_crs"))
        shapes = np.empty(len(listed := [given] if single else list(given)), object)
        for k, shape in enumerate(listed):
            if not isinstance(shape, shapely.Geometry):
                readable = hasattr(shape, "__geo_interface__") or isinstance(shape, Mapping)
                shape = shapely.geometry.shape(shape) if readable else None
            shapes[k] = area_of(shapely.force_2d(shape))
        crs, bare = getattr(given, "crs", None), not hasattr(given, "to_crs")
        return cls(_checked(shapes, argument), layers, crs, bare)

    def check_crs(self, crs: Any, stated: bool, noun: str) -> None:
        """Refuse polygons with a CRS for a model without one, and the reverse.

        The model's `crs` is either `stated` by its training points or implied by a spherical
        geometry. Polygons without a CRS pass if it is only implied, and plain geometries always do.
        """
        if not self.bare and (self.crs is not None or stated):
            check_both_or_neither(self.crs, crs, noun)

    def in_crs(self, crs: str | None, stated: bool) -> Array:
        """The shapes reprojected to a model's `crs`.

        That CRS is either `stated` by the training points or implied by a spherical geometry.
        """
        self.check_crs(crs, stated, "polygons")
        if self.crs is None or self.crs == crs:
            return self.shapes
        transformer, shapes = transformer_between(self.crs, crs), self.shapes.copy()
        for k, shape in enumerate(shapes):
            shapes[k] = carried(shape, transformer)
            if shapes[k] is None or shapes[k].is_empty:
                raise ValueError(
                    f"Polygon {k} reaches beyond the edge of the model's CRS. Check its own CRS, "
                    "or clip it to the region of the sites."
                )
        return shapes


@dataclass(frozen=True)
class Quadrature:
    """A rule for averaging over polygons, from the centroids and areas of pieces that tile them."""

    places: Array
    """The pieces' centroids, shape (points, 2), in the order of the polygons."""
    polygon: Array
    """The index of each piece's polygon."""
    area: Array
    """The area of each piece, in the units of the coordinates."""

    @classmethod
    def of(cls, shapes: Array, counts: Array, unit: Array) -> "Quadrature":
        """Cut each polygon into at least `counts` pieces, by halving it again and again.

        The pieces are about square when x and y are measured in the two lengths of `unit`. The
        rule is exact for a linear field whatever the shape, so thin parts and holes get their
        true weight.
        """
        shapely = geo_library("shapely", "block_average")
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
            found.append((centroids, polygon[done], area[done]))
            pieces = _halves(pieces[~done], corners[~done], sides[~done].argmax(axis=1))
            solid = shapely.area(pieces) > 0
            pieces, polygon = pieces[solid], np.tile(polygon[~done], 2)[solid]
        places, polygon, area = map(np.concatenate, zip(*found))
        order = np.argsort(polygon, kind="stable")
        return cls(places[order], polygon[order], area[order])

    def __getitem__(self, kept: Array) -> "Quadrature":
        return Quadrature(self.places[kept], self.polygon[kept], self.area[kept])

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


def clipped(shapes: Array, domain: Any) -> Array:
    """Clip each polygon to the model's `domain`, and refuse any that lies wholly outside it."""
    shapely = geo_library("shapely", "block_average")
    shapes = shapely.buffer(shapely.intersection(shapes, domain), 0)
    for k in np.flatnonzero(shapely.area(shapes) == 0)[:1]:
        raise ValueError(f"Polygon {k} lies wholly outside the model's domain. Drop it.")
    return shapes


def count_within(shapes: Array, places: Array) -> Array:
    """The number of `places` that lie inside each polygon."""
    shapely = geo_library("shapely", "block_average")
    owner, _ = shapely.STRtree(shapely.points(places)).query(shapes, "contains")
    return np.bincount(owner, minlength=len(shapes))


def _halves(pieces: Array, corners: Array, axis: Array) -> Array:
    """Cut each piece in two along its `axis`; return all lower halves, then all upper halves."""
    shapely, rows = geo_library("shapely", "block_average"), np.arange(len(pieces))
    lower, upper = corners.copy(), corners.copy()
    lower[rows, 1, axis] = upper[rows, 0, axis] = corners[rows, :, axis].mean(axis=1)
    halves = shapely.box(*np.vstack([lower, upper]).reshape(-1, 4).T)
    full = shapely.area(pieces) >= (1 - 1e-9) * (corners[:, 1] - corners[:, 0]).prod(axis=1)
    cut = np.tile(~full, 2)
    halves[cut] = shapely.intersection(halves[cut], np.tile(pieces, 2)[cut])
    # A cut along an edge leaves lines beside the areas.
    mixed = ~np.isin(shapely.get_type_id(halves), _POLYGONAL)
    halves[mixed] = shapely.buffer(halves[mixed], 0)
    return np.asarray(halves)


def _checked(shapes: Array, argument: str) -> Array:
    """Return the shapes, after refusing any that is empty, invalid or not polygonal."""
    shapely = geo_library("shapely", "block_average")
    if not len(shapes):
        raise ValueError(f"{argument} is empty. Give at least one.")
    polygonal = np.isin(shapely.get_type_id(shapes), _POLYGONAL) & ~shapely.is_empty(shapes)
    for k in np.flatnonzero(~polygonal)[:1]:
        raise ValueError(
            f"{argument} must be a GeoDataFrame, a GeoSeries or shapely polygons, but number {k} "
            f"is {str(shapes[k])[:40]}. Drop it, or give it an area with buffer."
        )
    for k in np.flatnonzero(~shapely.is_valid(shapes))[:1]:
        raise ValueError(
            f"Polygon {k} is not valid ({shapely.is_valid_reason(shapes[k])}). Mend it with "
            "make_valid, and check its CRS."
        )
    return shapes
