"""Distributions with a density between two ends, and perhaps a probability at either end.

Only the density is needed. It is tabulated once for each value, and the cdf, the quantiles and the
scores are all read from that table.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.integrate import cumulative_simpson

from .._typing import Array
from .single import SingleComponent

_PLACES = np.linspace(-6.25, 6.25, 251)
"""The table's nodes x. The logarithm or the logit of y is a centre plus a scale times sinh(x)."""
_STEP = _PLACES[1] - _PLACES[0]
_FARTHEST = 600.0
"""The largest size of a logarithm or a logit in the table, beyond which it would overflow."""
_BAND = 5
"""How many more nodes are tabulated at a time, outwards from the middle."""
_DEPTH = 30.0
"""How far below its value in the middle the log density is followed."""
_BISECTIONS = 45
"""The bisections that find a quantile's place in the table."""


class _TailIntegral:
    """The integral over x, from any place onwards, of a function that is given at the `_PLACES`."""

    def __init__(self, integrand: Array) -> None:
        backwards = cumulative_simpson(integrand[:, ::-1], dx=_STEP, initial=0)
        self.at_nodes, self._integrand = (
            np.maximum.accumulate(backwards, axis=1)[:, ::-1],
            integrand,
        )

    def at(self, index: Array, place: Array) -> Array:
        """The integral of the rows at `index`, by cubic Hermite interpolation."""
        steps = np.clip(np.nan_to_num((place - _PLACES[0]) / _STEP), 0, len(_PLACES) - 1 - 1e-9)
        k, t = steps.astype(int), steps % 1
        left, right = self.at_nodes[index, k], self.at_nodes[index, k + 1]
        slopes = (1 - t) * self._integrand[index, k] - t * self._integrand[index, k + 1]
        cubic = left + t**2 * (3 - 2 * t) * (right - left) - _STEP * t * (1 - t) * slopes
        return np.where(np.isnan(place), np.nan, np.clip(cubic, right, left))


class TabulatedDistribution(SingleComponent):
    """A distribution from zero up, or from zero to one, with a probability at each end.

    Between the ends, u is the logarithm of y, or its logit if it `is_share`. A subclass works on
    the flattened values, of which `index` picks any. At an end, `logpdf` is a log probability.
    """

    is_share = False

    @abstractmethod
    def _log_density(self, index: Array, u: Array) -> Array:
        """The log density of u, or at an infinite u the log probability of that end."""

    @abstractmethod
    def _centre_and_scale(self) -> tuple[Array, Array]:
        """About the mean and the standard deviation of u, between the ends."""

    def cdf(self, y: ArrayLike) -> Array:
        index, y, shape = self._paired(self._per_value(y, "y"))
        cdf = np.maximum(1 - self._above(index, self._place(index, y)), self._ends[0][index])
        cdf = np.select([y < 0, y == 0, y >= self._top], [0, self._ends[0][index], 1], cdf)
        return cdf.reshape(shape)

    def logpdf(self, y: ArrayLike) -> Array:
        index, y, shape = self._paired(self._per_value(y, "y"))
        logs, possible = np.where(np.isnan(y), np.nan, -np.inf), (y >= 0) & (y <= self._top)
        index, y = index[possible], y[possible]
        slope = y * (1 - y) if self.is_share else y
        logs[possible] = self._log_density(index, self.u_of(y)) - np.log(np.where(slope, slope, 1))
        return logs.reshape(shape)

    def u_of(self, y: Array) -> Array:
        """The logarithm or the logit of y."""
        with np.errstate(divide="ignore"):
            y = np.clip(y, 0, self._top)
            return special.logit(y) if self.is_share else np.log(y)

    def _quantile(self, q: Array) -> Array:
        index, q, shape = self._paired(q)
        place, width = np.zeros(len(q)), _PLACES[-1]
        for _ in range(_BISECTIONS):
            width /= 2
            place += width * np.sign(self._above(index, place) - (1 - q))
        at_zero, at_top = q <= self._ends[0][index], (q > 1 - self._ends[1][index]) | (q == 1)
        return np.select([at_zero, at_top], [0, self._top], self._y_at(index, place)).reshape(shape)

    def _error(self, y: ArrayLike) -> Array:
        """E|X - y| is y - E X, plus twice the integral of P(X > x) from y onwards."""
        index, y, shape = self._paired(self._per_value(y, "y"))
        survival, slope, (least, most) = self._survival()
        area = _TailIntegral(survival * slope).at(index, self._place(index, y))
        area += np.maximum(-y, 0) + survival[index, 0] * np.maximum(least[index] - y.clip(0), 0)
        area += survival[index, -1] * np.maximum(1 - np.maximum(y, most[index]), 0)
        return np.maximum(y - self.mean().ravel()[index] + 2 * area, 0).reshape(shape)

    def _dispersion(self) -> Array:
        """E|X - X'| is twice the integral of F (1 - F)."""
        survival, slope, (least, most) = self._survival()
        product = survival * (1 - survival)
        beyond = product[:, 0] * least + product[:, -1] * np.maximum(1 - most, 0)
        area = _STEP * (product * slope).sum(axis=1) + beyond
        return np.maximum(2 * area, 1e-150).reshape(self._shape)

    @property
    def _top(self) -> float:
        return 1.0 if self.is_share else np.inf

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        """The probabilities of zero, and of the upper end."""
        zero, top = (np.full(len(self._all), u) for u in (-np.inf, np.inf))
        at_top = np.exp(self._log_density(self._all, top)) if self.is_share else 0.0 * self._all
        return np.exp(self._log_density(self._all, zero)), at_top

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        return self._centre_and_scale()

    @cached_property
    def _between_ends(self) -> _TailIntegral:
        """The probability of lying beyond each place, but not at the upper end."""
        logs, middle = np.full((len(self._all), len(_PLACES)), -np.inf), len(_PLACES) // 2
        for side in (np.arange(middle, len(_PLACES)), np.arange(middle)[::-1]):
            rows = self._all
            for band in np.array_split(side, len(side) // _BAND):
                u = self._u_at(rows[:, None], _PLACES[band])
                found = self._log_density(rows.repeat(len(band)), u.ravel()).reshape(u.shape)
                logs[rows[:, None], band] = found + np.log(np.cosh(_PLACES[band]))
                rows = rows[logs[rows, band[-1]] > logs[rows, middle] - _DEPTH]
        density = special.softmax(logs, axis=1) / _STEP
        return _TailIntegral(density * np.maximum(1 - np.add(*self._ends), 0)[:, None])

    def _above(self, index: Array, place: Array) -> Array:
        return self._between_ends.at(index, place) + self._ends[1][index]

    def _survival(self) -> tuple[Array, Array, Array]:
        """P(X > y) and dy / dx at the nodes, and the first and the last node's y."""
        y = self._y_at(self._all[:, None], _PLACES)
        slope = (y * (1 - y) if self.is_share else y) * self._grid[1][:, None] * np.cosh(_PLACES)
        return self._between_ends.at_nodes + self._ends[1][:, None], slope, y[:, [0, -1]].T

    def _u_at(self, index: Array, place: Array) -> Array:
        centre, scale = self._grid
        return np.clip(centre[index] + scale[index] * np.sinh(place), -_FARTHEST, _FARTHEST)

    def _y_at(self, index: Array, place: Array) -> Array:
        return (special.expit if self.is_share else np.exp)(self._u_at(index, place))

    def _place(self, index: Array, y: Array) -> Array:
        centre, scale = self._grid
        return np.arcsinh((self.u_of(y) - centre[index]) / scale[index])
