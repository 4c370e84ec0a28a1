"""Base classes for predictive distributions that are not mixtures of normals."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._typing import Array
from .mixture import PredictiveDistribution

_PANELS = np.array([1e-9, 1e-5, 1e-3, 0.05, 0.5, 0.95, 1 - 1e-3, 1 - 1e-5, 1 - 1e-9])
"""The probabilities between whose quantiles an integral over y is taken by Gauss's rule."""
_NODES, _WEIGHTS = special.roots_legendre(8)


class SingleComponent(PredictiveDistribution, ABC):
    """A distribution that is not a normal mixture, and presents itself as a single component.

    `means` and `stds` hold the whole distribution's moments, with a last axis of length one.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.weights, self._shape = np.ones((*shape, 1)), shape
        self._all = np.arange(self.weights.size)

    @abstractmethod
    def _moments(self) -> tuple[Array, Array]:
        """The mean and the variance of each value, in any shape."""

    @cached_property
    def _mean_and_variance(self) -> Array:
        return np.reshape(self._moments(), (2, *self.weights.shape))

    @property
    def means(self) -> Array:  # type: ignore[override]
        return self._mean_and_variance[0]

    @property
    def stds(self) -> Array:  # type: ignore[override]
        return np.sqrt(self._mean_and_variance[1])

    def std(self) -> Array:
        return self.stds[..., 0]

    def _paired(self, given: Array) -> tuple[Array, Array, tuple[int, ...]]:
        """The flat index of each value, what is `given` for it, and their common shape."""
        index, given = np.broadcast_arrays(self._all.reshape(self._shape), given)
        return index.ravel(), given.ravel(), index.shape


class ContinuousDistribution(SingleComponent):
    """A continuous distribution whose quantiles and scores are computed from its cdf.

    A subclass gives the cdf, the log density, the mean and the variance.
    """

    def _quantile(self, q: Array) -> Array:
        """The quantile at q, by bisecting the interval that Chebyshev's inequality gives."""
        reach = self.std() / np.sqrt(np.maximum(np.minimum(q, 1 - q), _PANELS[0]))
        quantile = self._between(self.mean() - reach, self.mean() + reach, q)
        return np.where(np.isnan(q), np.nan, quantile)

    @cached_property
    def _ends(self) -> Array:
        """The ends of the quadrature panels: each value's quantiles at `_PANELS`."""
        return np.array([self._quantile(q) for q in _PANELS])

    def _error(self, y: ArrayLike) -> Array:
        """E|X - y| is E X - y, plus twice the integral of the cdf up to y."""
        at = self._per_value(y, "y")
        area = self._integral(lambda cdf: cdf, np.minimum(self._ends, at))
        return np.maximum(self.mean() - at + 2 * (area + np.maximum(at - self._ends[-1], 0)), 0)

    def _dispersion(self) -> Array:
        """E|X - X'| is twice the integral of F (1 - F)."""
        return np.maximum(2 * self._integral(lambda cdf: cdf * (1 - cdf), self._ends), 1e-150)

    def _integral(self, of_cdf: Callable[[Array], Array], ends: Array) -> Array:
        """The integral over y of a function of the cdf, through the panels between the `ends`."""
        total = np.zeros(self._shape)
        for start, half in zip(ends, np.diff(ends, axis=0) / 2):
            for node, weight in zip(_NODES, _WEIGHTS):
                total += weight * half * of_cdf(self.cdf(start + half * (node + 1)))
        return total
