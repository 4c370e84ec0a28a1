"""Counts that are a continuous distribution, rounded."""

import numpy as np
from scipy import special

from .._typing import Array
from .components import Components
from .discrete import DiscreteDistribution
from .mixture import PredictiveDistribution
from .warp import Warp

_AT_ONCE = 200_000
"""Components whose formulas are worked at once."""


class RoundedDistribution(DiscreteDistribution):
    """The whole number nearest to the exposure times a `rate`, or zero if that is negative.

    All of a value's components have one warp, whose bounds are ignored.
    """

    def __init__(self, rate: PredictiveDistribution, exposure: Array) -> None:
        own, (*shape, count) = Components.of(rate), rate.weights.shape
        super().__init__(tuple(shape))
        self._normals = [x.reshape(-1, count) for x in (own.means, own.stds, own.weights)]
        warp = own.warp or Warp.identity()
        self._warp = warp.map(lambda x: np.broadcast_to(x, (*shape, 1)).ravel())
        self._exposure = np.broadcast_to(exposure, shape).ravel()

    def _scores(self, index: Array, edge: Array) -> Array:
        """Of each component, at a count that is not whole."""
        means, stds, _ = self._normals
        z = self._warp[index](edge / self._exposure[index])
        return (np.where(edge < 0, -np.inf, z)[:, None] - means[index]) / stds[index]

    def _cdf(self, index: Array, k: Array) -> Array:
        weights, cdf = self._normals[2], np.empty(len(k))
        for own in np.array_split(np.arange(len(k)), len(k) * weights.shape[1] // _AT_ONCE + 1):
            each = special.ndtr(self._scores(index[own], k[own] + 0.5))
            cdf[own] = np.einsum("nm,nm->n", each, weights[index[own]])
        return cdf

    def _log_mass(self, index: Array, k: Array) -> Array:
        """From whichever tail of each component is nearer, so that nothing cancels."""
        lower, upper = self._scores(index, k - 0.5), self._scores(index, k + 0.5)
        less, more = special.log_ndtr(np.where(lower > 0, [-upper, -lower], [lower, upper]))
        with np.errstate(divide="ignore", invalid="ignore"):
            each = more + np.log(-np.expm1(less - more)) + np.log(self._normals[2][index])
            return special.logsumexp(each, axis=-1)
