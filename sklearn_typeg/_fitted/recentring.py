"""Shifts of the linear predictor that keep a variance from changing the mean of y.

Under a log link or a warp, the mean grows with the predictor's variance. That is wrong for a
variance that the training values' mean already includes, or that is only doubt.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._families.family import Family
from .._inference.data import Data, Sites
from .._inference.errors import GOLDEN
from .._model.support import Support
from .._typing import Array
from .encoding import Encoding

_ANCHORS = 12
"""The number of a polygon's pieces that are compared with all its others."""
_LAGS_AT_ONCE = 500_000


@dataclass(frozen=True)
class Recentring:
    """The shifts of one fitted model's predictor, in the user's units and of shape (n, p)."""

    family: Family
    encoding: Encoding
    data: Data
    covariance: Callable[[Array], Array]
    """The field's covariance in internal units at vectors of lags, shape (m, p, p)."""

    def for_drift(self, sites: Sites) -> Array:
        """The shift by which doubt about a drift widens a forecast of a rate without raising it."""
        cycles, scale = self.encoding.cycles, self.encoding.scale
        if cycles is None or sites.time is None or not self.family.link_name:
            return np.zeros((len(sites), len(scale)))
        return self._shift(cycles.drift_error(sites.time) ** 2)

    def for_support(self, sites: Sites) -> Array:
        """The shift by which the means at points add up to those of the polygons around them.

        A polygon's predictor is the field's average, but its mean is the average of the means at
        its points, which the variance within the polygon raises. A fit to polygons has taken that
        rise into the field, so a point gives it back, and a new polygon takes its own.
        """
        shift, support = np.zeros((len(sites), self.encoding.n_outputs)), sites.support
        if self.family.has_linear_mean:
            return shift
        if sites.district is not None:
            shift += self._by_district[sites.district]
        if support is not None:
            piece, polygon = support.distinct_pieces()
            own = -self._shift(self._variance_within(support))
            if sites.district is not None:
                taken = support.shares[piece, None] * self._by_district[support.district[piece]]
                np.add.at(own, polygon, taken)
            shift = np.where(sites.is_polygon[:, None], own[support.polygon], shift)
        return shift

    @cached_property
    def _by_district(self) -> Array:
        """The shift of a point in each district, and lastly that of a point outside them all.

        It counts only in proportion to the polygons' share of the training rows.
        """
        districts, sites = self.encoding.districts, self.data.sites
        assert districts is not None and sites.support is not None
        piece, polygon = sites.support.distinct_pieces()
        shifts = self._shift(self._variance_within(sites.support))[polygon]
        district, size = sites.support.district[piece], len(districts.polygons) + 1
        sums, counts = np.tile(shifts.mean(axis=0), (size, 1)) * 1e-9, np.full(size, 1e-9)
        np.add.at(sums, district, shifts)
        np.add.at(counts, district, 1)
        return np.asarray(sums / counts[:, None] * sites.is_polygon.mean())

    def _variance_within(self, support: Support) -> Array:
        """The field's prior variance about its average over each polygon, shape (polygons, p)."""
        (piece, polygon), starts = support.distinct_pieces(), support.starts
        variance = np.zeros((len(starts) - 1, self.encoding.n_outputs))
        sill = self.covariance(0 * support.points[:1]).diagonal(0, 1, 2)
        spread = np.arange(1, _ANCHORS + 1) * GOLDEN % 1
        for some in np.array_split(
            np.arange(len(piece)), len(piece) * _ANCHORS // _LAGS_AT_ONCE + 1
        ):
            first, count = starts[polygon[some], None], np.diff(starts)[polygon[some], None]
            anchors = first + (spread * count).astype(int)
            lags = support.points[anchors] - support.points[piece[some], None]
            halves = sill - self.covariance(np.concatenate(lags)).diagonal(0, 1, 2)
            weights = support.shares[anchors] / support.shares[anchors].sum(axis=1, keepdims=True)
            means = np.einsum("na,nap->np", weights, halves.reshape(*anchors.shape, -1))
            np.add.at(variance, polygon[some], support.shares[piece[some], None] * means)
        return np.maximum(variance, 0)

    def _shift(self, variance: Array) -> Array:
        """The shift that makes up for a `variance`, which is given in internal units."""
        if not variance.any():
            return variance
        return self.family.recentring(self.data, self.encoding.scale**2 * variance)
