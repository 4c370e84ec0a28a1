"""The argument `domain`.

The domain's polygons are read, reprojected, clipped to the sites' surroundings and checked against
the sites. The sites' *extent* is twice the distance from their centre to the farthest site.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from .._extras import geo_library
from .._mesh import Frame
from .._mesh.frame import from_chart, renumbered, to_chart
from .._mesh.geometry import is_global
from .._mesh.shore import REACH, Shore, import_shapely, polygons_of
from .._typing import Array
from .._warnings import warn
from .points import check_both_or_neither
from .roles import check_domain_axes
from .shapes import STEPS, area_of, carried, mended, repeated, transformer_between, within
from .table import Table

_FAR_LARGER = 500
"""A domain wider than this many extents of the sites may be in the wrong units. Metres in place of
kilometres make a domain a thousand times too large."""
_AROUND = 2.0
"""The distance from the sites' centre beyond which no mesh reaches, in extents of the sites."""
_WIDEST_CHART = 2.0
"""The radius of a hemisphere in the stereographic chart, beyond which the domain is cut off."""
_LOCAL = 2e6
"""The distance from the sites, in metres, within which their projection keeps a domain's shape."""
_SLIVER = 0.02
"""A gap between polygons is a sliver if its mean width over its length is below this."""
_HAIR = 0.01
"""How far outside the domain the median site may lie, in extents of the sites. Sites on a coast
often lie just outside."""


@dataclass(frozen=True)
class Region:
    """A model's domain: polygons in the user's coordinates, each as an outer ring and its holes."""

    polygons: list[list[Array]]

    @classmethod
    def read(cls, domain: Any, table: Table, coords: list[int]) -> "Region | None":
        """Read and check the argument `domain`, in the CRS of X's points; None without a domain."""
        if domain is None:
            return None
        check_domain_axes(table, coords)
        shapely, geometries = import_shapely(), None
        if hasattr(domain, "to_crs"):
            geometries = domain.geometry.array if hasattr(domain, "geometry") else domain
        try:
            shapes, rings = _shapes(domain if geometries is None else list(geometries))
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
        if not rings:
            _check_slivers(shapes, whole)
        if geometries is not None and table.points is not None:  # Plain coordinates have no CRS.
            check_both_or_neither(geometries.crs, table.points.crs, "domain")
            if geometries.crs is not None and geometries.crs != table.points.crs:
                sites = table.numbers(table.points.columns[:2])
                whole = _reprojected(whole, geometries.crs, table.points.crs, sites)
        return cls(polygons_of(whole))

    @property
    def geojson(self) -> dict[str, Any]:
        """The polygons as a GeoJSON mapping, which is a value of `domain` that needs no CRS."""
        return {"type": "MultiPolygon", "coordinates": self.polygons}

    @cached_property
    def shape(self) -> Any:
        """The domain as a shapely MultiPolygon."""
        return import_shapely().geometry.shape(self.geojson)

    def repeated(self) -> Any:
        """The domain with copies 360 degrees east and west, to suit any longitude convention."""
        return repeated(self.shape)

    def contains(self, coordinates: Array, spherical: bool) -> Array:
        return within(self.shape, coordinates, spherical)

    def around(self, points: Array, frame: Frame) -> Shore:
        """The part of the domain that a mesh around the sites could reach.

        The sites' `points` and the result are both in the internal coordinates of `frame`.
        """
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
        shore = Shore(shapely.intersection(mended(inner), disc).buffer(0), extent)
        width = np.ptp(np.reshape(self.shape.bounds, (2, 2)), axis=0).max()
        huge = not frame.spherical and width > _FAR_LARGER * frame.length
        if shore.shape.is_empty or (huge and inner.contains(disc)):
            remedy = self._remedy(frame.outward(points))
            raise ValueError(f"No shore of the domain comes near the sites. {remedy}")
        return shore

    def _charted(self, frame: Frame, disc: Any) -> Any:
        """The domain in the stereographic chart about the sites.

        It is first clipped to the parallels and meridians that enclose `disc`, a disc in the chart.
        """
        shapely, (centre, _) = import_shapely(), frame.centre
        rim = frame.outward(from_chart(1.1 * shapely.get_coordinates(disc)))
        east, south, north = (
            renumbered(rim[:, 0] - centre, 0),
            rim[:, 1].min(),
            rim[:, 1].max(),
        )
        west, east = centre + east.min(), centre + east.max()
        if east - west > 180:  # The disc holds a pole.
            west, east = centre - 180, centre + 180
            south, north = (south, 90) if frame.centre[1] > 0 else (-90, north)
        near = area_of(shapely.intersection(self.repeated(), shapely.box(west, south, east, north)))
        near = shapely.segmentize(near, max(east - west, north - south) / STEPS)
        charted = shapely.transform(near, lambda lonlat: to_chart(frame.inward(lonlat)))
        # Around a pole the cut along the far meridian leaves a crack, which this closes.
        seam = 1e-9 * np.sqrt(disc.area)
        return mended(charted).buffer(seam, join_style="mitre")

    def check_sites(self, shore: Shore, frame: Frame, sites: Array, rows: Array) -> None:
        """Refuse sites that lie well outside the domain, and warn of sites just outside it.

        `rows` holds each site's row of X, for the messages.
        """
        distance = shore.distance(shore.flat(frame.inward(sites))) / shore.extent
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
        """Advice for an error message, which compares the domain's bounds with the sites'."""
        domain_box, sites_box = (
            ", ".join(f"{x:.6g}" for x in bounds)
            for bounds in (self.shape.bounds, [*sites.min(axis=0), *sites.max(axis=0)])
        )
        return (
            f"The domain's bounds are ({domain_box}), and the sites' ({sites_box}). Check that it "
            "has their units and order of axes, and that it is the area which holds them."
        )


def _check_slivers(shapes: list[Any], whole: Any) -> None:
    """Warn of thin holes in the union `whole` that lie between the `shapes`, and within none."""
    shapely = import_shapely()

    def holes(area: Any) -> Array:
        rings = [ring for polygon in polygons_of(area) for ring in polygon[1:]]
        return np.array([shapely.Polygon(ring) for ring in rings], object)

    if len(shapes) > 1 and len(gaps := holes(whole)):
        widths, lengths = 2 * shapely.area(gaps) / shapely.length(gaps), shapely.length(gaps) / 2
        count = (widths < _SLIVER * lengths).sum() - sum(len(holes(shape)) for shape in shapes)
        if count > 0:
            gap = 2 * widths[widths < _SLIVER * lengths].max()
            warn(
                f"Slivers open between the polygons of the domain, {count} or more, and each is a "
                f"barrier. If they should not be, give the union's buffer({gap:.2g})."
            )


def _reprojected(shape: Any, source: Any, target: Any, sites: Array) -> Any:
    """Reproject the domain's shape from its `source` CRS to the sites' `target` CRS.

    A local projection cannot hold the world, so for a projected CRS only the part near the sites is
    kept.
    """
    shapely, target = import_shapely(), geo_library("pyproj", "A domain").CRS(target)
    if target.is_projected:
        centre = sites.mean(axis=0)
        reach = 2 * _AROUND * np.linalg.norm(sites - centre, axis=1).max()
        reach = max(1.1 * reach, _LOCAL / target.axis_info[0].unit_conversion_factor)
        near = carried(shapely.Point(centre).buffer(reach), transformer_between(target, source))
        if near is not None:
            near = repeated(near) if source.is_geographic else near
            part = area_of(shapely.intersection(shape, near))
            shape = part if part.area and not near.covers(shape) else shape
    if (moved := carried(shape, transformer_between(source, target))) is None:
        raise ValueError(
            f"The domain reaches beyond the edge of the sites' CRS, {target.name}. Clip it to the "
            "region of the sites, or convert X with to_crs(4326)."
        )
    return moved


def _shapes(domain: Any) -> tuple[list[Any], bool]:
    """The argument `domain` as shapely geometries, and whether it was given as bare rings.

    Among bare rings, a ring within another is a hole.
    """
    shapely = import_shapely()
    if isinstance(domain, shapely.Geometry):
        return [area_of(shapely.force_2d(domain))], False
    domain = getattr(domain, "__geo_interface__", domain)
    if isinstance(domain, Mapping):
        if domain.get("features"):
            return _shapes(domain["features"])
        return _shapes(shapely.geometry.shape(domain.get("geometry", domain)))
    listed = list(domain)
    if not listed:
        raise ValueError("it is empty.")
    if all(hasattr(part, "__geo_interface__") or isinstance(part, Mapping) for part in listed):
        return [shape for part in listed for shape in _shapes(part)[0]], False
    rings = [domain] if np.ndim(listed[0]) < 2 else listed
    return [shapely.Polygon(np.asarray(ring, float)) for ring in rings], True
