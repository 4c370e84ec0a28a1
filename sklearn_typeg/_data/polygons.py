"""The polygons among the geometries of X: checking them, and finding a site for each."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._mesh.shore import import_shapely
from .._typing import Array
from .shapes import POLYGONAL, area_of, carried, transformer_between


@dataclass(frozen=True)
class RowPolygons:
    """The polygon that each row of X is about, if it is not about a point."""

    distinct: Array
    """The distinct polygons in the model's CRS, as well-known binary."""
    index: Array
    """Each row's index into `distinct`, or -1 for a point."""

    @classmethod
    def read(cls, geometries: Any, crs: Any) -> "RowPolygons | None":
        """Check the polygons of a geopandas array and bring them to `crs`; None if it has none."""
        shapely = import_shapely()
        rows = np.flatnonzero(geometries.geom_type != "Point")
        if not len(rows):
            return None
        given = shapely.normalize(shapely.force_2d(np.asarray(geometries)[rows]))
        single = shapely.get_num_geometries(given) == 1  # Such a MultiPolygon is a Polygon.
        single &= shapely.get_type_id(given) == POLYGONAL[1]
        given[single] = shapely.get_geometry(given[single], 0)
        _, first, which = np.unique(shapely.to_wkb(given), return_index=True, return_inverse=True)
        shapes = np.array([area_of(shape) for shape in given[first]], object)
        _check(shapes, rows[first], geometries.crs)
        if crs is not None and geometries.crs != crs:
            transformer = transformer_between(geometries.crs, crs)
            shapes = np.array([carried(shape, transformer) for shape in shapes], object)
            for row in rows[first][~(shapely.area(shapes) > 0)][:1]:
                raise ValueError(
                    f"The polygon in row {row} of X reaches beyond the edge of the model's CRS. "
                    "Check that X has the right CRS."
                )
        index = np.full(len(geometries), -1)
        index[rows] = which
        return cls(shapely.to_wkb(shapes), index)

    def __getitem__(self, rows: Array | slice) -> "RowPolygons":
        return replace(self, index=self.index[rows])

    def shapes(self, points: Array) -> Array:
        """Each row's shapely polygon, or its entry of the shapely `points` if it has none."""
        return np.where(
            self.index < 0, points, import_shapely().from_wkb(self.distinct)[self.index]
        )

    def moved_into(self, domain: Any, sites: Array) -> Array:
        """The rows' `sites`, each polygon's moved into its part of a shapely `domain`."""
        shapely = import_shapely()
        inner = shapely.point_on_surface(
            shapely.intersection(shapely.from_wkb(self.distinct), domain)
        )
        moved, sites = (self.index >= 0) & ~shapely.is_empty(inner)[self.index], sites.copy()
        sites[moved] = shapely.get_coordinates(inner[self.index[moved]])
        return sites

    def check_degrees(self) -> None:
        """Refuse polygons that cannot be read as longitudes and latitudes."""
        used, rows = np.unique(self.index, return_index=True)
        _check_degrees(
            import_shapely().from_wkb(self.distinct[used[used >= 0]]), rows[used >= 0], 1
        )

    def with_sites(self, geometries: Array) -> Array:
        """The rows' `geometries`, with a point in the middle of each polygon in its place.

        The point is the centroid, unless that lies outside the polygon.
        """
        shapely = import_shapely()
        shapes = shapely.from_wkb(self.distinct)
        sites = shapely.centroid(shapes)
        outside = ~shapely.intersects(shapes, sites)
        sites[outside] = shapely.point_on_surface(shapes[outside])
        return np.where(self.index < 0, geometries, sites[self.index])


def _check(shapes: Array, rows: Array, crs: Any) -> None:
    """Refuse shapes that are no valid polygons, and name the first of their `rows`."""
    shapely, order = import_shapely(), np.argsort(rows)
    shapes, rows = shapes[order], rows[order]
    for k in np.flatnonzero(~np.isin(shapely.get_type_id(shapes), POLYGONAL))[:1]:
        raise ValueError(
            f"The geometry of X must be points or polygons, but row {rows[k]} has a "
            f"{shapes[k].geom_type}. Use its centroid, give it an area with buffer, or explode a "
            "MultiPoint."
        )
    for k in (invalid := np.flatnonzero(~shapely.is_valid(shapes)))[:1]:
        raise ValueError(
            f"{len(invalid)} polygon(s) of X are not valid, the first being in row {rows[k]} "
            f"({shapely.is_valid_reason(shapes[k])}). Mend them with make_valid."
        )
    if crs is not None and crs.is_geographic:
        _check_degrees(shapes, rows, np.degrees(crs.axis_info[0].unit_conversion_factor))


def _check_degrees(shapes: Array, rows: Array, unit: float) -> None:
    """Refuse corners beyond the poles, and edges that may go either way round the globe."""
    shapely = import_shapely()
    parts, shape = shapely.get_parts(shapes, return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    (longitude, latitude), row = unit * corners.T, rows[shape[part[ring]]]
    for first in row[np.abs(latitude) > 90 + 1e-9][:1]:
        raise ValueError(
            f"The polygon in row {first} of X has latitudes beyond the poles. Check that X has the "
            "right CRS, and that the longitude comes first."
        )
    span = np.abs(np.diff(longitude)) * (np.diff(ring) == 0)
    for first in row[1:][(span > 180) & ~np.isclose(span, 360)][:1]:
        raise ValueError(
            f"The polygon in row {first} of X has an edge of over 180 degrees, which could go "
            "either way round the globe. If it crosses the date line, number its longitudes from 0 "
            "to 360. Otherwise add corners with segmentize."
        )
