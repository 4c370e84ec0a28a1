"""Reading polygons, and the points and weights that average a field over them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._data.points import check_both_or_neither, framed, geometry_name
from .._data.region import area_of, carried, transformer_between
from .._extras import geo_library
from .._typing import Array

_POLYGONAL = (3, 6)
"""The type numbers of a Polygon and a MultiPolygon."""
_LONGEST = 2
"""How many times longer than the side of a square piece any piece may be."""


@dataclass(frozen=True)
class Polygons:
    shapes: Array
    layers: dict[Hashable, Array]
    """The other columns of their frame."""
    crs: Any = None
    bare: bool = True
    """Whether they came as shapely's alone, which cannot have a CRS."""

    @classmethod
    def read(cls, given: Any, argument: str = "polygons") -> "Polygons":
        shapely, given, layers = geo_library("shapely", "Polygons"), framed(given), {}
        if (name := geometry_name(given)) is not None:
            layers = {key: column.to_numpy() for key, column in given.items() if key != name}
            given = given[name].array
        single = isinstance(given, Mapping) or not np.iterable(given)
        single = single or (hasattr(given, "__geo_interface__") and not hasattr(given, "to_crs"))
        shapes = np.empty(len(listed := [given] if single else list(given)), object)
        for k, one in enumerate(listed):
            if not isinstance(one, shapely.Geometry):
                readable = hasattr(one, "__geo_interface__") or isinstance(one, Mapping)
                one = shapely.geometry.shape(one) if readable else None
            shapes[k] = area_of(shapely.force_2d(one))
        crs, bare = getattr(given, "crs", None), not hasattr(given, "to_crs")
        return cls(_checked(shapes, argument), layers, crs, bare)

    def check_crs(self, crs: Any, stated: bool, noun: str) -> None:
        """Refuse a CRS on one side only. The model's is `stated`, or implied by its geometry."""
        if not self.bare and (self.crs is not None or stated):
            check_both_or_neither(self.crs, crs, noun)

    def in_crs(self, crs: str | None, stated: bool) -> Array:
        """The shapes in a model's CRS, which is either `stated` or implied by its geometry."""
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
    """The centroids of pieces that tile each polygon, in the order of the polygons."""

    places: Array
    polygon: Array
    area: Array

    @classmethod
    def of(cls, shapes: Array, counts: Array, unit: Array) -> "Quadrature":
        """Halve each polygon into at least `counts` pieces, about square in lengths of `unit`.

        The rule is exact for a linear field whatever the shape, so thin parts and holes count
        for just what they are.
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
        """Shape (polygons, points), with rows that sum to one."""
        area = self.area * (np.cos(np.radians(self.places[:, 1])) if spherical else 1)
        shares = area / np.bincount(self.polygon, area)[self.polygon]
        return sparse.csr_array((shares, (self.polygon, np.arange(len(area)))))


def clipped(shapes: Array, domain: Any) -> Array:
    """The parts within a shapely geometry."""
    shapely = geo_library("shapely", "block_average")
    shapes = shapely.buffer(shapely.intersection(shapes, domain), 0)
    for k in np.flatnonzero(shapely.area(shapes) == 0)[:1]:
        raise ValueError(f"Polygon {k} lies wholly outside the model's domain. Drop it.")
    return shapes


def count_within(shapes: Array, places: Array) -> Array:
    shapely = geo_library("shapely", "block_average")
    owner, _ = shapely.STRtree(shapely.points(places)).query(shapes, "contains")
    return np.bincount(owner, minlength=len(shapes))


def _halves(pieces: Array, corners: Array, axis: Array) -> Array:
    """All the lower halves along each piece's axis, and then all the upper ones."""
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
