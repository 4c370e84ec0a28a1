"""Combining distributions of any kind: side by side as outputs, or mixed row by row."""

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
"""A part of a blend: its row indices, a weight for each row, and its distribution at those rows."""


def side_by_side(outputs: Sequence[PredictiveDistribution]) -> PredictiveDistribution:
    """Join the outputs' distributions, each of shape (n, 1), into one of shape (n, p).

    If all are mixtures of normals, warped or not, then so is the result.
    """
    if all(type(output) in (PredictiveDistribution, WarpedDistribution) for output in outputs):
        return Components.stacked(
            [Components.of(output) for output in outputs], axis=1
        ).distribution()
    return _SideBySide(outputs)


class _SideBySide(SingleComponent):
    """The distribution of several outputs, whose methods go to each output's distribution."""

    def __init__(self, outputs: Sequence[PredictiveDistribution]) -> None:
        super().__init__((len(outputs[0].weights), len(outputs)))
        self._outputs = outputs

    def _moments(self) -> tuple[Array, Array]:
        means, stds = zip(*((output.mean(), output.std()) for output in self._outputs))
        return np.hstack(means), np.hstack(stds) ** 2

    def cdf(self, y: ArrayLike) -> Array:
        return self._each(lambda output, column: output.cdf(column), y)

    def logpdf(self, y: ArrayLike) -> Array:
        return self._each(lambda output, column: output.logpdf(column), y)

    def _quantile(self, q: Array) -> Array:
        return self._each(lambda output, column: output._quantile(column), q)

    def _error(self, y: ArrayLike) -> Array:
        return self._each(lambda output, column: output._error(column), y)

    def _dispersion(self) -> Array:
        return np.hstack([output._dispersion() for output in self._outputs])

    def _each(
        self, method: Callable[[PredictiveDistribution, Array], Array], given: ArrayLike
    ) -> Array:
        """Apply `method` to each output's distribution and column of `given`, and stack results."""
        given, _ = np.broadcast_arrays(self._per_value(given, "y"), self.weights[..., 0])
        return np.hstack([method(output, given[:, [k]]) for k, output in enumerate(self._outputs)])


def blend(shares: Sequence[Share], n_rows: int, discrete: bool) -> PredictiveDistribution:
    """Mix the shares' distributions row by row. Each row's weights are scaled to sum to one."""
    total = np.zeros(n_rows)
    for rows, weights, _ in shares:
        total[rows] += weights
    shares = [(rows, weights / total[rows], part) for rows, weights, part in shares]
    shape = (n_rows, *shares[0][2].weights.shape[1:-1])
    return (_DiscreteBlend if discrete else _ContinuousBlend)(shares, shape)


class _Blend(SingleComponent):
    """A mixture of distributions of any kind, each of which covers some rows with some weights."""

    def __init__(self, shares: Sequence[Share], shape: tuple[int, ...]) -> None:
        super().__init__(shape)
        self._shares = shares

    def _moments(self) -> tuple[Array, Array]:
        mean = self._weighted(lambda part, _: part.mean())
        return mean, self._weighted(
            lambda part, at: part.std() ** 2 + (part.mean() - mean[at]) ** 2
        )

    def _weighted(self, wanted: Callable[[PredictiveDistribution, Array], Array]) -> Array:
        """The weighted sum over the shares of ``wanted(distribution, rows)``, for each value."""
        total = np.zeros(self._shape)
        for rows, weights, part in self._shares:
            total[rows] += (wanted(part, rows).T * weights).T
        return total

    def _cdf_at(self, y: Array) -> Array:
        return np.minimum(self._weighted(lambda part, rows: part.cdf(y[rows])), 1)

    def _logpdf_at(self, y: Array) -> Array:
        total = np.full(self._shape, -np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            for rows, weights, part in self._shares:
                total[rows] = np.logaddexp(
                    total[rows], (part.logpdf(y[rows]).T + np.log(weights)).T
                )
        return total


class _ContinuousBlend(_Blend, ContinuousDistribution):
    """A blend of continuous distributions, with quantiles and scores computed from its cdf."""

    def cdf(self, y: ArrayLike) -> Array:
        return self._cdf_at(np.broadcast_to(self._per_value(y, "y"), self._shape))

    def logpdf(self, y: ArrayLike) -> Array:
        return self._logpdf_at(np.broadcast_to(self._per_value(y, "y"), self._shape))

    def _quantile(self, q: Array) -> Array:
        """The quantile, between the shares' own. It is exact where they have a point mass."""
        q = np.broadcast_to(q, self._shape)
        low, high = np.full(self._shape, np.inf), np.full(self._shape, -np.inf)
        for rows, _, part in self._shares:
            own = part._quantile(q[rows])
            low[rows], high[rows] = np.minimum(low[rows], own), np.maximum(high[rows], own)
        return np.where(self.cdf(low) >= q, low, self._between(low, high, q))


class _DiscreteBlend(_Blend, DiscreteDistribution):
    """A blend of distributions of counts, with quantiles and scores computed from its cdf."""

    def _cdf(self, index: Array, k: Array) -> Array:
        return self._in_rounds(self._cdf_at, index, k)

    def _log_mass(self, index: Array, k: Array) -> Array:
        return self._in_rounds(self._logpdf_at, index, k)

    def _in_rounds(self, function: Callable[[Array], Array], index: Array, k: Array) -> Array:
        """Evaluate `function` at the count k of each flat `index`, which may repeat.

        The function takes a single count for each value, so repeats of an index take further calls.
        """
        found, left = np.empty(len(k)), np.arange(len(k))
        while len(left):
            first = np.unique(index[left], return_index=True)[1]
            now, left, y = left[first], np.delete(left, first), np.full(len(self._all), np.nan)
            y[index[now]] = k[now]
            found[now] = function(y.reshape(self._shape)).ravel()[index[now]]
        return found
