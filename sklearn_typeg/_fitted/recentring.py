"""Shifts of the linear predictor that keep a variance from changing the mean of y.

Under a log link or a warp, the mean grows with the predictor's variance. That is wrong for a
variance that the training values' mean already includes, or that is only doubt.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._families.family import Family
from .._inference.data import Data, Sites
from .._inference.prediction.predictor import Predictor
from .._runtime import our_threads
from .._typing import Array
from .encoding import Encoding

_PIECES_AT_ONCE = 200_000
_SLIGHT = 0.01
"""A small variance in internal units, whose shift shows how the mean bends in the predictor."""


@dataclass(frozen=True)
class Recentring:
    """The shifts of one fitted model's predictor, in the user's units and of shape (n, p)."""

    family: Family
    encoding: Encoding
    data: Data
    predictor: Predictor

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
        shift = np.zeros((len(sites), self.encoding.n_outputs))
        if self.family.has_linear_mean:
            return shift
        if sites.district is not None:
            shift += self._by_district[sites.district]
        if (rows := sites.is_polygon).any():
            shift[rows] = self._rise_within(sites[rows])
            if sites.district is not None:
                pieces, shares = sites[rows].pieces()
                shift[rows] += shares @ self._by_district[pieces.district]
        return shift

    @cached_property
    def _by_district(self) -> Array:
        """The shift of a point in each district, and lastly that of a point outside them all.

        It counts only in proportion to the polygons' share of the training rows.
        """
        districts, sites = self.encoding.districts, self.data.sites
        polygons = sites[sites.is_polygon]
        assert districts is not None and polygons.support is not None
        row, piece = polygons.support.pieces()
        shifts = -self._rise_within(polygons)[row]
        district, size = polygons.support.district[piece], len(districts.polygons) + 1
        sums, counts = np.tile(shifts.mean(axis=0), (size, 1)) * 1e-9, np.full(size, 1e-9)
        np.add.at(sums, district, shifts)
        np.add.at(counts, district, 1)
        return np.asarray(sums / counts[:, None] * sites.is_polygon.mean())

    def _rise_within(self, polygons: Sites) -> Array:
        """The shift of each polygon's predictor that gives it the average of its pieces' means.

        The mean of y is taken to be exponential in the predictor, as it is under a logarithm.
        """
        assert polygons.support is not None
        scale = self.encoding.scale
        rate = -2 * self._shift(np.full((1, len(scale)), _SLIGHT)) / (_SLIGHT * scale)
        count, rises = polygons.support.counts.sum() // _PIECES_AT_ONCE + 1, []
        for rows in np.array_split(np.arange(len(polygons)), min(count, len(polygons))):
            pieces, shares = polygons[rows].pieces()
            with our_threads():
                each, whole = (
                    rate * x.mean() + rate**2 * x.variance(False) / 2
                    for x in map(self.predictor.marginal, (pieces, polygons[rows]))
                )
            rises.append(np.log(shares @ np.exp(each - (shares > 0).T @ whole)))
        return np.asarray(scale * np.concatenate(rises) / np.where(rate, rate, np.inf))

    def _shift(self, variance: Array) -> Array:
        """The shift that makes up for a `variance`, which is given in internal units."""
        if not variance.any():
            return variance
        return self.family.recentring(self.data, self.encoding.scale**2 * variance)
