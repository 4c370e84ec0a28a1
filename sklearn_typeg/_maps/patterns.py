"""A point pattern as counts in the cells of its window, for a log-Gaussian Cox process."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._data.points import framed, geometry_name
from .._data.roles import default_coordinates, northing_first
from .._data.screening import listed_rows
from .._data.shapes import within
from .._data.table import Table
from .._extras import geo_library
from .._mesh.frame import EARTH_RADIUS, renumbered
from .._mesh.shore import import_shapely
from .._typing import Array
from .._warnings import warn
from .grid import Grid
from .polygons import Polygons
from .raster import have_data
from .reading import unit_of

MOST_CELLS = 2_000_000
"""The most cells in the bounding box of a window."""
_USUAL_CELLS = 5000
"""The number of cells in a window, if neither a raster nor a spacing is given."""
_SLIVER = 1e-3
"""The share of a cell's area below which its part of the window may be only rounding, as of
coordinates in single precision. Such a part joins the nearest cell."""
_UNCOVERED = 0.02
"""The share of a window without data that calls for a warning. A little is lost along any edge."""


@dataclass(frozen=True)
class Pattern:
    """Points and the window in which they were sought, in one CRS."""

    places: Array
    window: Any
    crs: Any
    """The pyproj CRS, or None."""
    is_geo: bool
    """Whether the points came in a geopandas container, or have a CRS."""

    @classmethod
    def read(cls, points: Any, window: Any) -> "Pattern":
        """Read the two arguments, and refuse points outside the window."""
        shapely, points, polygons = (
            import_shapely(),
            framed(points),
            Polygons.read(window, "window"),
        )
        if geometry_name(points) is None and shapely.is_geometry(np.asarray(points, object)).any():
            # Plain shapely points, or one MultiPoint.
            parts = shapely.get_parts(points) if np.ndim(points) == 0 else list(points)
            points = geo_library("geopandas", "Points").GeoDataFrame(geometry=parts)
        if not len(points):
            raise ValueError("points is empty, so there is no intensity to estimate.")
        table = Table.of(points)
        if table.polygons is not None:
            row = (table.polygons.index >= 0).argmax()
            raise ValueError(
                f"points must be points, but row {row} is a polygon. Give its centroid."
            )
        columns = table.points.columns[:2] if table.points else _coordinates(table)
        stated = table.points.crs if table.points else None
        if table.points and not polygons.bare and (stated is None) != (polygons.crs is None):
            raise ValueError(
                "Only one of points and window has a CRS. Give the other its own, with set_crs."
            )
        crs = stated or polygons.crs
        crs = crs and geo_library("pyproj", "Points with a CRS").CRS(crs)
        whole = shapely.union_all(polygons.in_crs(crs, False))
        places, spherical = table.coordinates(columns), bool(crs and crs.is_geographic)
        if spherical:
            places[:, 0] = renumbered(places[:, 0], np.mean(whole.bounds[::2]))
        if len(rows := np.flatnonzero(~within(whole, places, False))):
            raise ValueError(
                f"{len(rows):,} of the {len(places):,} points lie outside the window, in "
                f"{listed_rows(rows)}. Drop them or widen the window, and check that the two have "
                "the same units and order of axes."
            )
        return cls(places, whole, crs, bool(table.points or crs))

    @property
    def spherical(self) -> bool:
        return bool(self.crs and self.crs.is_geographic)

    def lattice(self, raster: Grid | None, spacing: Any) -> Grid:
        """A grid that covers the window. Without a `spacing`, it has any `raster`'s cells."""
        bounds = np.reshape(self.window.bounds, (2, 2))
        if spacing is None and raster is not None:
            corner, spacing = _cells_of(raster, self.crs)
            bounds[0] -= (bounds[0] - corner) % spacing
            bounds[1] += (corner - bounds[1]) % spacing
        elif spacing is None:
            fewest = np.sqrt(np.diff(bounds, axis=0).prod() * 2 / MOST_CELLS)
            spacing = max(np.sqrt(self.window.area / _USUAL_CELLS), fewest)
        grid = Grid.regular(bounds.ravel(), spacing, None, False)
        if (count := np.prod(grid.shape)) > MOST_CELLS:
            raise ValueError(
                f"The window's bounding box has {count:,} cells, beyond the limit of "
                f"{MOST_CELLS:,}. Give a larger spacing, in the units of the coordinates."
            )
        return grid

    def counted(self, grid: Grid) -> tuple[Array, Array, Array]:
        """The centroid, area and number of points of each cell's part of the window."""
        assert grid.steps is not None
        shapely, half = import_shapely(), np.abs(grid.steps) / 2
        rows, columns = np.indices(grid.shape).reshape(2, -1)
        centres = grid.places(rows, columns, None)
        boxes = shapely.box(*(centres - half).T, *(centres + half).T)
        tree = shapely.STRtree(boxes)
        cells = np.sort(tree.query(self.window, "intersects"))
        cut = np.setdiff1d(cells, tree.query(self.window, "contains"))
        boxes[cut] = shapely.intersection(boxes[cut], self.window)
        cells = cells[shapely.area(boxes[cells]) > 0]
        centres, area = (
            shapely.get_coordinates(shapely.centroid(boxes[cells])),
            shapely.area(boxes[cells]),
        )
        kept = area >= _SLIVER * area.max()
        if self.spherical:
            area *= np.radians(EARTH_RADIUS) ** 2 * np.cos(np.radians(centres[:, 1]))
        nearest = KDTree(centres[kept])
        cells, area, centres = (
            cells[kept],
            np.bincount(nearest.query(centres)[1], area),
            centres[kept],
        )

        rows, columns = grid.cells_at(self.places, None)
        flat = np.where((rows < 0) | (columns < 0), -1, rows * grid.shape[1] + columns)
        cell = np.searchsorted(cells, flat) % len(cells)
        lost = cells[cell] != flat  # These points lie on the window's very edge.
        cell[lost] = nearest.query(self.places[lost])[1]
        return centres, area, np.bincount(cell, minlength=len(cells))

    def frame(self, centres: Array, columns: dict[Hashable, Array]) -> Any:
        """The cells as a GeoDataFrame if the points were one, or else with columns x and y."""
        if not self.is_geo:
            located = {"x": centres[:, 0], "y": centres[:, 1]}
            return geo_library("pandas", "count_points").DataFrame(located | columns)
        geopandas = geo_library("geopandas", "count_points")
        located = {"geometry": geopandas.points_from_xy(*centres.T, crs=self.crs)}
        return geopandas.GeoDataFrame(located | columns)


def layers_at(raster: Grid, centres: Array, area: Array, crs: Any) -> dict[Hashable, Array]:
    """Each layer's values at the cells' centres, with NaN where the raster has none."""
    if clashes := sorted({"area", "geometry", "x", "y"} & set(map(str, raster.layers))):
        raise ValueError(f"The cells' own columns need the names {clashes}. Rename those of like.")
    (rows, columns), layers = raster.cells_at(centres, crs), {}
    covered = (rows >= 0) & (columns >= 0)
    for name in raster.layers:
        values = raster.values(name)[rows, columns]
        if not covered.all():
            values = np.where(covered, values, np.nan if values.dtype.kind in "fiub" else None)  # type: ignore[arg-type]
        layers["layer" if name is None else name] = values
    missing = area[~have_data(layers.values(), area.shape)].sum() / area.sum()
    if missing == 1:
        raise ValueError(
            "like has no data within the window. Check that the two overlap and have the right CRS."
        )
    if missing > _UNCOVERED:
        warn(
            f"like has no data in {missing:.1%} of the window. Those cells keep their points, and "
            "have gaps in their covariates."
        )
    return layers


def _coordinates(table: Table) -> list[int]:
    """The positions of x and y in a table of points."""
    if table.n_columns < 2:
        raise ValueError("points must have two coordinates, x and y, but it has only one column.")
    columns = default_coordinates(table, list(range(table.n_columns)))
    return (
        columns[::-1]
        if table.names and northing_first([table.names[k] for k in columns])
        else columns
    )


def _cells_of(raster: Grid, crs: Any) -> tuple[Array, Array]:
    """A corner of the raster's middle cell, and that cell's sides, in the `crs`."""
    if min(raster.shape) < 2:
        raise ValueError("like must have more than one row and column. Give a spacing instead.")
    row, column = ((count - 1) // 2 for count in raster.shape)
    centre, *others = raster.places(row + np.array([0, 0, 1]), column + np.array([0, 1, 0]), crs)
    sides = np.linalg.norm(others - centre, axis=1)
    if raster.steps is not None and (crs is None or raster.crs == crs):
        # The mean step is free of the rounding of single coordinates.
        sides = np.abs(raster.steps) * np.array(
            [unit_of(x, raster.crs) for x in (raster.x, raster.y)]
        )
    return centre - sides / 2, sides
