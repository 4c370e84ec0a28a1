"""Reading the polygons of a block average, a mask or a window."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.points import check_both_or_neither, framed, geometry_name
from .._data.shapes import POLYGONAL, area_of, carried, transformer_between
from .._extras import geo_library
from .._typing import Array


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


def clipped(shapes: Array, domain: Any) -> Array:
    """Clip each polygon to the model's `domain`, and refuse any that lies wholly outside it."""
    shapely = geo_library("shapely", "block_average")
    shapes = shapely.buffer(shapely.intersection(shapes, domain), 0)
    for k in np.flatnonzero(shapely.area(shapes) == 0)[:1]:
        raise ValueError(f"Polygon {k} lies wholly outside the model's domain. Drop it.")
    return shapes


def _checked(shapes: Array, argument: str) -> Array:
    """Return the shapes, after refusing any that is empty, invalid or not polygonal."""
    shapely = geo_library("shapely", "block_average")
    if not len(shapes):
        raise ValueError(f"{argument} is empty. Give at least one.")
    polygonal = np.isin(shapely.get_type_id(shapes), POLYGONAL) & ~shapely.is_empty(shapes)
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
