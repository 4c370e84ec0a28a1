"""Mixtures of distributions of any kind, each of which covers some of the rows."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._typing import Array
from .continuous import ContinuousDistribution
from .discrete import DiscreteDistribution
from .mixture import PredictiveDistribution
from .single import SingleComponent

Share = tuple[Array, Array, PredictiveDistribution]
"""Some rows, a weight for each, and a distribution at those rows."""


def blend(shares: Sequence[Share], n_rows: int, discrete: bool) -> PredictiveDistribution:
    """The mixture of the shares, whose weights need not add up to one."""
    total = np.zeros(n_rows)
    for rows, weights, _ in shares:
        total[rows] += weights
    shares = [(rows, weights / total[rows], one) for rows, weights, one in shares]
    shape = (n_rows, *shares[0][2].weights.shape[1:-1])
    return (_DiscreteBlend if discrete else _ContinuousBlend)(shares, shape)


class _Blend(SingleComponent):
    def __init__(self, shares: Sequence[Share], shape: tuple[int, ...]) -> None:
        super().__init__(shape)
        self._shares = shares

    def _moments(self) -> tuple[Array, Array]:
        mean = self._weighted(lambda one, _: one.mean())
        return mean, self._weighted(lambda one, at: one.std() ** 2 + (one.mean() - mean[at]) ** 2)

    def _weighted(self, wanted: Callable[[PredictiveDistribution, Array], Array]) -> Array:
        """The weighted sum of what is `wanted` of each distribution and its rows."""
        total = np.zeros(self._shape)
        for rows, weights, one in self._shares:
            total[rows] += (wanted(one, rows).T * weights).T
        return total

    def _cdf_at(self, y: Array) -> Array:
        return np.minimum(self._weighted(lambda one, rows: one.cdf(y[rows])), 1)

    def _logpdf_at(self, y: Array) -> Array:
        total = np.full(self._shape, -np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            for rows, weights, one in self._shares:
                total[rows] = np.logaddexp(total[rows], (one.logpdf(y[rows]).T + np.log(weights)).T)
        return total


class _ContinuousBlend(_Blend, ContinuousDistribution):
    def cdf(self, y: ArrayLike) -> Array:
        return self._cdf_at(np.broadcast_to(self._per_value(y, "y"), self._shape))

    def logpdf(self, y: ArrayLike) -> Array:
        return self._logpdf_at(np.broadcast_to(self._per_value(y, "y"), self._shape))


class _DiscreteBlend(_Blend, DiscreteDistribution):
    def _cdf(self, index: Array, k: Array) -> Array:
        return self._in_rounds(self._cdf_at, index, k)

    def _log_mass(self, index: Array, k: Array) -> Array:
        return self._in_rounds(self._logpdf_at, index, k)

    def _in_rounds(self, function: Callable[[Array], Array], index: Array, k: Array) -> Array:
        """A function takes one k for each value, but the `index` may name a value many times."""
        found, left = np.empty(len(k)), np.arange(len(k))
        while len(left):
            first = np.unique(index[left], return_index=True)[1]
            now, left, y = left[first], np.delete(left, first), np.full(len(self._all), np.nan)
            y[index[now]] = k[now]
            found[now] = function(y.reshape(self._shape)).ravel()[index[now]]
        return found
