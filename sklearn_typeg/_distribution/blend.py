"""Distributions of any kind put together: side by side as outputs, or mixed over the rows."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._typing import Array
from .components import Components
from .discrete import DiscreteDistribution
from .mixture import PredictiveDistribution
from .single import ContinuousDistribution, SingleComponent
from .warped import WarpedDistribution

Share = tuple[Array, Array, PredictiveDistribution]
"""Some rows, a weight for each, and a distribution at those rows."""


def side_by_side(outputs: Sequence[PredictiveDistribution]) -> PredictiveDistribution:
    """From distributions of shape (n, 1). Mixtures of normals stay that."""
    if all(type(one) in (PredictiveDistribution, WarpedDistribution) for one in outputs):
        return Components.stacked([Components.of(one) for one in outputs], axis=1).distribution()
    return _SideBySide(outputs)


class _SideBySide(SingleComponent):
    """Outputs whose distributions are of any kinds."""

    def __init__(self, outputs: Sequence[PredictiveDistribution]) -> None:
        super().__init__((len(outputs[0].weights), len(outputs)))
        self._outputs = outputs

    def _moments(self) -> tuple[Array, Array]:
        means, stds = zip(*((one.mean(), one.std()) for one in self._outputs))
        return np.hstack(means), np.hstack(stds) ** 2

    def cdf(self, y: ArrayLike) -> Array:
        return self._each(lambda one, own: one.cdf(own), y)

    def logpdf(self, y: ArrayLike) -> Array:
        return self._each(lambda one, own: one.logpdf(own), y)

    def _quantile(self, q: Array) -> Array:
        return self._each(lambda one, own: one._quantile(own), q)

    def _error(self, y: ArrayLike) -> Array:
        return self._each(lambda one, own: one._error(own), y)

    def _dispersion(self) -> Array:
        return np.hstack([one._dispersion() for one in self._outputs])

    def _each(
        self, method: Callable[[PredictiveDistribution, Array], Array], given: ArrayLike
    ) -> Array:
        given, _ = np.broadcast_arrays(self._per_value(given, "y"), self.weights[..., 0])
        return np.hstack([method(one, given[:, [k]]) for k, one in enumerate(self._outputs)])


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
