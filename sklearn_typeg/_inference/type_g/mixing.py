"""How well the chains mix, judged by the means that they predict near the data."""

import numpy as np

from ..._model.field import Field
from ..._typing import Array
from ..observations import Observations
from ..posterior import Posterior, Weights

_BATCHES, _SHORTEST = 4, 10
"""The halves of two chains, and the fewest draws in each that can show them to disagree."""


class Watch:
    """It follows the corners of the cells that hold values. Beyond a bound, no error shows."""

    def __init__(self, field: Field, replicates: list[Observations]) -> None:
        operator = field.model.operator
        p, driven = operator.n_outputs, operator.driven_nodes
        exact = (seen.projector[seen.side == 0] for seen in replicates)
        self._nodes = [np.intersect1d(one.indices // p, driven) for one in exact]
        self._p, self._diagonal = p, operator.pattern.indptr[1:] - 1
        self._nugget = field.model.nugget.total_variance(field.values)
        self._means: dict[int, dict[int, Array]] = {code: {} for code in range(len(replicates))}
        self._variances: dict[int, Array] = {}

    def add(self, number: int, code: int, posterior: Posterior, mean: Weights) -> None:
        """A sweep of the burn-in. The first gives the spread of a prediction."""
        nodes = self._nodes[code]
        self._means[code][number] = mean.w.reshape(-1, self._p)[nodes]
        if not number:
            variances = posterior.covariance[self._diagonal].reshape(-1, self._p)[nodes]
            self._variances[code] = np.maximum(variances, 0) + self._nugget

    def error_of_burn_in(self) -> float:
        means = [np.stack([own[k] for k in sorted(own)], axis=-1) for own in self._means.values()]
        return self._error(np.concatenate(means))

    def error_of(self, means: list[Array]) -> float:
        """Of the average of some draws, of shape (nodes, p, draws) for each replicate.

        Very few draws were asked for as a rough answer, and say little of the chains.
        """
        if means[0].shape[-1] < _BATCHES * _SHORTEST:
            return 0.0
        return self._error(np.concatenate([own[x] for own, x in zip(means, self._nodes)]))

    def _error(self, means: Array) -> float:
        """By batch means: its root mean square over the mean spread, for the worst output."""
        if not len(means):
            return 0.0
        batches = [one.mean(axis=-1) for one in np.array_split(means, _BATCHES, axis=-1)]
        variance = np.var(batches, axis=0, ddof=1).mean(axis=0) / _BATCHES
        given = np.concatenate([self._variances[code] for code in self._means])
        spread = np.sqrt(given + means.var(axis=-1)).mean(axis=0)
        return float((np.sqrt(variance) / spread).max())
