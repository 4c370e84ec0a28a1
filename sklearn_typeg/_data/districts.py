"""The training polygons, and the support of any rows that are polygons; see `_model.support`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import ranges
from .._mesh import Frame
from .._mesh.shore import import_shapely
from .._model.support import Support
from .._typing import Array
from .polygons import RowPolygons
from .quadrature import Quadrature
from .region import Region
from .shapes import area_of, pairs_within

MOST_DISTRICTS = 50_000
"""The most distinct polygons in one fit."""
TWO_COORDINATES = "Polygons have two coordinates, but the model has three. Give points."
_IN_ALL = 5000
"""The pieces that the training polygons share among them, within the two limits below."""
_FEWEST, _MOST = 8, 64
"""The least and the greatest of those shares."""
_PER_SITE = 8
"""The pieces for each training site in a polygon, where the field is known in more detail."""
_MOST_FITTED = 128
"""The most pieces asked of a training polygon. Its cost in a fit is the square of their number."""
_FEWEST_NEW, _MOST_NEW = 16, 10_000
"""The fewest and the most pieces asked of any other polygon."""
_AT_ONCE = 200_000
"""The number of places whose districts are looked up at once."""


@dataclass(frozen=True)
class CutPolygons:
    """Polygons in the user's coordinates, with the rule that averages over each."""

    polygons: Array
    """The polygons as well-known binary."""
    rule: Quadrature
    counts: Array
    """The number of pieces that was asked of each polygon."""

    @classmethod
    def of(
        cls,
        polygons: Array,
        sites: Array,
        limits: tuple[int, int],
        spherical: bool,
        region: Region | None,
    ) -> "CutPolygons":
        """Cut the polygons' parts within any `region`, finely enough for the training `sites`."""
        shapely = import_shapely()
        shapes = shapely.from_wkb(polygons)
        holders, _ = pairs_within(shapes, np.unique(sites, axis=0), spherical)
        counts = np.clip(_PER_SITE * np.bincount(holders, minlength=len(shapes)), *limits)
        if region is not None:
            domain = region.repeated() if spherical else region.shape
            parts = np.array([area_of(x) for x in shapely.intersection(shapes, domain)], object)
            shapes = np.where(shapely.area(parts) > 0, parts, shapes)
        return cls(polygons, Quadrature.of(shapes, counts, np.ones(2)), counts)


@dataclass(frozen=True)
class Districts(CutPolygons):
    """The distinct training polygons, from the smallest to the largest."""

    @classmethod
    def among(
        cls, rows: RowPolygons, sites: Array, spherical: bool, region: Region | None
    ) -> "Districts":
        """The districts of training rows that have these polygons and lie at these `sites`."""
        shapely, polygons = import_shapely(), rows.distinct[np.unique(rows.index[rows.index >= 0])]
        if len(polygons) > MOST_DISTRICTS:
            raise ValueError(
                f"X has {len(polygons):,} distinct polygons, beyond the limit of "
                f"{MOST_DISTRICTS:,}. So many are small, so give their centroids as points."
            )
        if spherical:
            rows.check_degrees()
        polygons = polygons[np.argsort(shapely.area(shapely.from_wkb(polygons)), kind="stable")]
        fewest = int(np.clip(_IN_ALL / len(polygons), _FEWEST, _MOST))
        cut = CutPolygons.of(polygons, sites, (fewest, _MOST_FITTED), spherical, region)
        return cls(**vars(cut))

    @cached_property
    def shapes(self) -> Array:
        return np.asarray(import_shapely().from_wkb(self.polygons))

    @property
    def places(self) -> Array:
        """Points all over the districts: their pieces, and the corners of their convex hulls."""
        shapely = import_shapely()
        corners = shapely.get_coordinates(shapely.convex_hull(self.shapes))
        return np.vstack([self.rule.places, corners])

    def at(self, places: Array, spherical: bool) -> Array:
        """The smallest district that covers each place, or -1."""
        found = np.full(len(places), len(self.polygons))
        for start in range(0, len(places), _AT_ONCE):
            district, place = pairs_within(self.shapes, places[start : start + _AT_ONCE], spherical)
            np.minimum.at(found, start + place, district)
        return np.where(found < len(self.polygons), found, -1)


def frame_around(sites: Array, districts: Districts | None, geometry: str) -> Frame:
    """The frame of the training sites and of any districts, which may all have one middle."""
    return Frame.around(np.vstack([sites, districts.rule.places]) if districts else sites, geometry)


def support_of(
    rows: RowPolygons,
    districts: Districts | None,
    sites: Array,
    frame: Frame,
    region: Region | None,
) -> Support:
    """The support of rows that have these polygons, in a model trained at these `sites`.

    A training polygon keeps the pieces that it had in the fit.
    """
    known = {shape: k for k, shape in enumerate(districts.polygons)} if districts else {}
    used = np.unique(rows.index[rows.index >= 0])
    numbers = np.array([known.get(shape, -1) for shape in rows.distinct[used]])
    is_new, cuts = numbers < 0, []
    if districts and not is_new.all():
        cuts.append(_selected(districts, numbers[~is_new]))
    if is_new.any():
        if frame.spherical:
            rows.check_degrees()
        new = rows.distinct[used[is_new]]
        cuts.append(CutPolygons.of(new, sites, (_FEWEST_NEW, _MOST_NEW), frame.spherical, region))
    position = np.full(len(rows.distinct) + 1, -1)
    position[used[np.argsort(is_new, kind="stable")]] = np.arange(len(used))

    places, area, inner = (
        np.concatenate([getattr(cut.rule, x) for cut in cuts]) for x in ("places", "area", "inner")
    )
    sizes = np.concatenate([np.bincount(cut.rule.polygon) for cut in cuts])
    starts = np.append(0, np.cumsum(sizes))
    if frame.spherical:
        area = area * np.radians(1) ** 2 * np.cos(np.radians(places[:, 1]))
    else:
        area = area / frame.length**2
    totals = np.add.reduceat(area, starts[:-1])
    return Support(
        points=frame.inward(places),
        shares=area / np.repeat(totals, sizes),
        district=districts.at(inner, frame.spherical) if districts else np.full(len(area), -1),
        starts=starts,
        spacing=np.sqrt(totals / np.concatenate([cut.counts for cut in cuts])),
        polygon=position[rows.index],
    )


def _selected(cut: CutPolygons, numbers: Array) -> CutPolygons:
    """The polygons of these `numbers`, with their pieces."""
    sizes = np.bincount(cut.rule.polygon)
    rule = cut.rule[ranges((np.cumsum(sizes) - sizes)[numbers], sizes[numbers])]
    owners = np.repeat(np.arange(len(numbers)), sizes[numbers])
    rule = Quadrature(rule.places, owners, rule.area, rule.inner)
    return CutPolygons(cut.polygons[numbers], rule, cut.counts[numbers])
