"""Distributions of whole numbers, whose quantiles and scores all follow from the cdf."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._typing import Array
from .single import SingleComponent

_Summands = Callable[[Array, Array], list[Array]]
"""Gives the terms of several sums over counts, from k minus the median and from the cdf at k."""

LARGEST_COUNT = 2.0**52
"""The largest count that is handled. Not far beyond it, floats skip whole numbers."""
_TAIL = 1e-10
"""Sums over the counts end where only this much probability is left above."""
_TOLERANCE = 1e-3
"""A run of counts is halved until a straight line would sum its cdf to within this share of the
run's tail area or of the distribution's spread."""
_MOST_PROBABILITY = 0.25
"""A run of counts is also halved until it holds no more than this probability."""


class DiscreteDistribution(SingleComponent):
    """A distribution of counts from zero up, whose `logpdf` is the logarithm of a probability.

    `most` is each value's greatest possible count. A subclass works on the flattened values:
    `index` picks any of them, perhaps many times, and `k` has a count for each pick.
    """

    def __init__(self, shape: tuple[int, ...], most: Array | float = np.inf) -> None:
        super().__init__(shape)
        self._most = np.broadcast_to(most, shape).ravel()

    @abstractmethod
    def _cdf(self, index: Array, k: Array) -> Array:
        """P(X <= k) for the values at `index`, for whole k from zero to below the maximum."""

    @abstractmethod
    def _log_mass(self, index: Array, k: Array) -> Array:
        """log P(X = k) for the values at `index`, for whole k from zero to the greatest count."""

    def _moments(self) -> tuple[Array, Array]:
        """The mean and the variance, by summation about the median."""
        median = self._median
        below = self._sums(lambda k, cdf: [cdf, -(2 * k + 1) * cdf], 0 * median, median)
        above = self._sums(lambda k, cdf: [1 - cdf, (2 * k + 1) * (1 - cdf)], median, self._end)
        shift = above[0] - below[0]
        return median + shift, np.maximum(above[1] + below[1] - shift**2, 0)

    def cdf(self, y: ArrayLike) -> Array:
        index, y, shape = self._paired(self._per_value(y, "y"))
        return self._cdf_anywhere(index, np.floor(y)).reshape(shape)

    def logpdf(self, y: ArrayLike) -> Array:
        index, y, shape = self._paired(self._per_value(y, "y"))
        possible = (
            (y == np.floor(y)) & (y >= 0) & (y <= np.minimum(self._most[index], LARGEST_COUNT))
        )
        logs = np.where(np.isnan(y), np.nan, -np.inf)
        logs[possible] = self._log_mass(index[possible], y[possible])
        return logs.reshape(shape)

    def _cdf_anywhere(self, index: Array, k: Array) -> Array:
        """The cdf at any whole k, including NaN and counts outside the possible range."""
        cdf = np.where(np.isnan(k), np.nan, k >= 0)
        inside = (k >= 0) & (k < self._most[index])
        cdf[inside] = np.clip(self._cdf(index[inside], k[inside]), 0, 1)
        return cdf

    def _quantile(self, q: Array) -> Array:
        index, q, shape = self._paired(q)
        return np.where(q == 1, self._most[index], self._least_with(index, q)).reshape(shape)

    def _least_with(self, index: Array, q: Array) -> Array:
        """The least count whose cdf reaches q. It is bracketed, and then found by bisection."""
        low, high, rows = np.full(len(q), -1.0), np.full(len(q), LARGEST_COUNT), np.arange(len(q))
        while len(rows):
            k = np.minimum(4 * low[rows] + 4, np.floor((low[rows] + high[rows]) / 2))
            excess = self._cdf_anywhere(index[rows], k) - q[rows]
            low[rows[excess < 0]], high[rows[excess >= 0]] = k[excess < 0], k[excess >= 0]
            high[rows[np.isnan(excess)]] = np.nan
            rows = rows[high[rows] - low[rows] > 1]
        return high

    @cached_property
    def _median(self) -> Array:
        return self._least_with(self._all, np.full(len(self._all), 0.5))

    @cached_property
    def _end(self) -> Array:
        """A count for each value, above which the probability is at most `_TAIL`."""
        end, rows = self._median + 1, self._all
        while len(rows):
            rows = rows[
                (self._cdf_anywhere(rows, end[rows]) < 1 - _TAIL) & (end[rows] < LARGEST_COUNT)
            ]
            end[rows] += 3 * (end[rows] - self._median[rows])
        return end

    @cached_property
    def _spread(self) -> Array:
        """A rough scale for each value, which sets the tolerance of the sums.

        It is the distance from the median to the upper quartile, plus P(X > median).
        """
        quartile = self._least_with(self._all, np.full(len(self._all), 0.75))
        return quartile - self._median + 1 - self._cdf_anywhere(self._all, self._median)

    def _error(self, y: ArrayLike) -> Array:
        """E|X - y| is E X - y, plus twice the integral of the cdf up to y."""
        index, y, shape = self._paired(self._per_value(y, "y"))
        whole = np.floor(np.clip(y, 0, self._end[index]))
        (area,) = self._sums(lambda _, cdf: [cdf], 0 * whole, whole, index)
        area += np.maximum(y - whole, 0) * self._cdf_anywhere(index, whole)
        return np.maximum(self.mean().ravel()[index] - y + 2 * area, 0).reshape(shape)

    def _dispersion(self) -> Array:
        """E|X - X'| for independent X and X', which is twice the sum of F (1 - F) over counts.

        That sum is taken as the mean minus the sum of (1 - F)^2, whose tail decays faster.
        """
        (squares,) = self._sums(lambda _, cdf: [(1 - cdf) ** 2], 0 * self._end, self._end)
        return np.maximum(2 * (self.mean() - squares.reshape(self._shape)), 1e-150)

    def _sums(
        self, terms: _Summands, start: Array, end: Array, index: Array | None = None
    ) -> Array:
        """Sum each of the `terms` over the counts from `start` to before `end`, for each value.

        A run of counts is summed as the parabola through its ends and its middle, which is exact
        for runs of one or two. A run is halved while its cdf is far from straight. An S-shaped cdf
        would pass that test, so the run that it is half of must have passed too.
        """
        index = self._all if index is None else index
        rows, sums = np.flatnonzero(start < end), np.array(terms(0 * start, 0 * start)) * (0 * end)
        k = np.array([start[rows], end[rows]])
        cdf = np.array([self._cdf_anywhere(index[rows], x) for x in k])
        was_rough = np.ones(len(rows), bool)
        while len(rows):
            k = np.insert(k, 1, np.floor(k.mean(axis=0)), axis=0)
            cdf = np.insert(cdf, 1, self._cdf_anywhere(index[rows], k[1]), axis=0)
            line, bend = _run_weights(k)
            tail = (k[2] - k[0]) * np.maximum(np.minimum(cdf[1], 1 - cdf[1]), _TAIL)
            size = np.maximum(self._spread[index[rows]], tail)
            rough = np.abs((bend * cdf).sum(axis=0)) > _TOLERANCE * size
            rough |= cdf[2] - cdf[0] > _MOST_PROBABILITY
            halve = (rough | was_rough) & (k[2] - k[0] > 2)
            for total, term in zip(sums, terms(k - self._median[index[rows]], cdf)):
                total += np.bincount(rows, ((line + bend) * term).sum(axis=0) * ~halve, len(total))
            rows, was_rough = np.tile(rows[halve], 2), np.tile(rough[halve], 2)
            k, cdf = (np.hstack([x[:2, halve], x[1:, halve]]) for x in (k, cdf))
        return sums


def _run_weights(k: Array) -> tuple[Array, Array]:
    """Quadrature weights on a term's values at a run's start, middle and end, the rows of k.

    The first set sums the chord over the run, and the second adds the parabola's correction.
    """
    width, first, second = k[2] - k[0], k[1] - k[0], k[2] - k[1]
    line = np.array([width + 1, 0 * width, width - 1]) / 2
    bulge = (width**3 - width) / (6 * np.maximum(first, 1) * second)
    return line, bulge * np.array([-second, width, -first]) / width
