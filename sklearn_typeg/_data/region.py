"""The argument `domain`: reading it, and checking it against the sites."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from .._mesh import Frame
from .._mesh.build import is_global
from .._mesh.frame import from_chart, to_chart
from .._mesh.shore import REACH, Shore, import_shapely, polygons_of
from .._typing import Array
from .._warnings import warn
from .points import reprojected
from .table import Table

_FAR_LARGER = 500
"""Extents of the sites. Metres for kilometres make a domain a thousand times too large."""
_AROUND = 2.0
"""Extents of the sites, from their centre, beyond which no mesh reaches."""
_WIDEST_CHART = 2.0
"""The radius in the chart of a hemisphere."""
_STEPS = 200
"""On the sphere, edges are cut to this share of the region's width, so that they bend."""
_HAIR = 0.01
"""In extents: most sites may lie this little outside, as those on a coast do."""


@dataclass(frozen=True)
class Region:
    """Polygons in the user's coordinates, each as its outer ring and then its holes."""

    polygons: list[list[Array]]

    @classmethod
    def read(cls, domain: Any, table: Table) -> "Region | None":
        if domain is None:
            return None
        shapely = import_shapely()
        if hasattr(domain, "to_crs"):
            domain = _in_crs_of(domain.geometry.array, table)
        try:
            shapes, rings = _shapes(domain)
        except (TypeError, ValueError, KeyError, shapely.errors.ShapelyError) as error:
            raise ValueError(
                "domain must be a polygon or several, as anything with __geo_interface__, or a "
                f"list of rings, each of shape (n_corners, 2). It could not be read: {error}"
            ) from error
        for shape in shapes:
            if shape.geom_type not in ("Polygon", "MultiPolygon") or shape.is_empty:
                raise ValueError(
                    f"domain must be polygons, but it has {'an empty' if shape.is_empty else 'a'} "
                    f"{shape.geom_type}. Give the area itself; shapely.build_area makes one from "
                    "its shoreline."
                )
            if not shape.is_valid:
                raise ValueError(
                    f"domain is not a valid polygon ({shapely.is_valid_reason(shape)}). Put its "
                    "corners in order, or mend it with shapely.make_valid."
                )
        whole = reduce(shapely.symmetric_difference, shapes) if rings else shapely.union_all(shapes)
        return cls(polygons_of(whole))

    @property
    def geojson(self) -> dict[str, Any]:
        """The same as a value of `domain` that needs no CRS."""
        return {"type": "MultiPolygon", "coordinates": self.polygons}

    @cached_property
    def shape(self) -> Any:
        shape = import_shapely().geometry.shape(self.geojson)
        import_shapely().prepare(shape)
        return shape

    def repeated(self) -> Any:
        """On the sphere: with a copy to either side, and so in any convention of longitude."""
        shapely, turns = import_shapely(), np.array([[-360, 0], [0, 0], [360, 0]])
        return shapely.union_all([shapely.transform(self.shape, partial(np.add, x)) for x in turns])

    def contains(self, coordinates: Array, spherical: bool) -> Array:
        x, y = coordinates.T
        west = self.shape.bounds[0]
        return np.asarray(
            import_shapely().intersects_xy(
                self.shape, (x - west) % 360 + west if spherical else x, y
            )
        )

    def around(self, sites: Array, rows: Array, frame: Frame) -> Shore:
        """The part that a mesh around the sites of these rows could reach, in its coordinates."""
        points = frame.inward(sites)
        if frame.dimension != 2 or (frame.spherical and is_global(points)):
            raise ValueError(
                "domain needs two coordinates, in the plane or within 60 degrees of their centre "
                "on the sphere. Drop it, or for global data use MovingWindowRegressor."
            )
        flat = to_chart(points) if frame.spherical else points
        extent = 2 * float(np.linalg.norm(flat, axis=1).max()) or 1.0
        shapely = import_shapely()
        if frame.spherical:
            disc = shapely.Point(0, 0).buffer(min(_AROUND * extent, _WIDEST_CHART))
            inner = self._charted(frame, disc)
        else:
            disc = shapely.Point(0, 0).buffer(_AROUND * extent)
            inner = shapely.transform(self.shape, frame.inward)
        shore = Shore(shapely.intersection(shapely.make_valid(inner), disc).buffer(0), extent)
        width = np.ptp(np.reshape(self.shape.bounds, (2, 2)), axis=0).max()
        huge = not frame.spherical and width > _FAR_LARGER * frame.length
        if shore.shape.is_empty or (huge and inner.contains(disc)):
            raise ValueError(f"No shore of the domain comes near the sites. {self._remedy(sites)}")
        self._check_sites(shore.distance(flat) / extent, sites, rows)
        return shore

    def _charted(self, frame: Frame, disc: Any) -> Any:
        """In the chart about the sites, out to the parallels and meridians around a disc."""
        shapely, (centre, _) = import_shapely(), frame.centre
        rim = frame.outward(from_chart(1.1 * shapely.get_coordinates(disc)))
        east, south, north = (
            (rim[:, 0] - centre + 180) % 360 - 180,
            rim[:, 1].min(),
            rim[:, 1].max(),
        )
        west, east = centre + east.min(), centre + east.max()
        if east - west > 180:  # The disc holds a pole.
            west, east = centre - 180, centre + 180
            south, north = (south, 90) if frame.centre[1] > 0 else (-90, north)
        near = shapely.intersection(self.repeated(), shapely.box(west, south, east, north))
        near = shapely.segmentize(near, max(east - west, north - south) / _STEPS)
        charted = shapely.transform(near, lambda lonlat: to_chart(frame.inward(lonlat)))
        # Around a pole the cut along the far meridian leaves a crack, which this closes.
        seam = 1e-9 * np.sqrt(disc.area)
        return shapely.make_valid(charted).buffer(seam, join_style="mitre")

    def _check_sites(self, distance: Array, sites: Array, rows: Array) -> None:
        """`distance` is from the domain, in extents of the sites."""
        outside, far = distance > 1e-9, distance > REACH
        if far.any() or np.median(distance) > _HAIR:
            first = int(distance.argmax())
            raise ValueError(
                f"{outside.sum()} of the {len(sites)} rows lie outside the domain, the farthest "
                f"being row {rows[first]} at {tuple(sites[first].tolist())}. Drop any that do not "
                f"belong. {self._remedy(sites)}"
            )
        if outside.any():
            warn(
                f"{outside.sum()} of the {len(sites)} rows lie just outside the domain, the first "
                f"being row {rows[outside][0]}. They count as lying on the nearest shore."
            )

    def _remedy(self, sites: Array) -> str:
        own, theirs = (
            ", ".join(f"{x:.6g}" for x in bounds)
            for bounds in (self.shape.bounds, [*sites.min(axis=0), *sites.max(axis=0)])
        )
        return (
            f"The domain's bounds are ({own}), and the sites' ({theirs}). Check that it has their "
            "units and order of axes, and that it is the area which holds them."
        )


def _in_crs_of(geometries: Any, table: Table) -> list[Any]:
    """With plain coordinates in X there is no CRS to move them to."""
    if table.points is None:
        return list(geometries)
    if geometries.crs is not None and geometries.crs != table.points.crs:
        geometries = geometries.segmentize(
            np.ptp(geometries.total_bounds.reshape(2, 2), 0).max() / _STEPS
        )
    return list(reprojected(geometries, table.points.crs, "domain"))


def _shapes(domain: Any) -> tuple[list[Any], bool]:
    """Shapely geometries, and whether they are rings, of which one within another is a hole."""
    shapely, domain = import_shapely(), getattr(domain, "__geo_interface__", domain)
    if isinstance(domain, Mapping):
        several = domain.get("features") or domain.get("geometries")
        return _shapes(several) if several else ([shapely.geometry.shape(domain)], False)
    listed = list(domain)
    if not listed:
        raise ValueError("it is empty.")
    if all(hasattr(one, "__geo_interface__") or isinstance(one, Mapping) for one in listed):
        return [shape for one in listed for shape in _shapes(one)[0]], False
    rings = [domain] if np.ndim(listed[0]) < 2 else listed
    return [shapely.Polygon(np.asarray(ring, float)) for ring in rings], True
