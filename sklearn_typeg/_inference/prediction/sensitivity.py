"""How a fitted field of one output answers to changes of its data, with all else held.

It is exact for a Gaussian model. A type G model has its mixing variables at their posterior means.
"""

from collections.abc import Callable

import numpy as np

from ..._typing import Array
from ..posterior import Mixing, Posterior
from .field import FittedField
from .loo import value_precisions


class Sensitivity:
    """Vectors have an entry for each row of the data, which counts only where it has a value."""

    def __init__(self, fitted: FittedField) -> None:
        self._fitted, self._posteriors = fitted, []
        for code, seen in enumerate(fitted.replicates):
            mixing = None
            if fitted.draws is not None:
                v, u, imputed = fitted.draws[code]
                mixing = Mixing(v.mean(0), u.mean(0), None if imputed is None else imputed.mean(0))
            self._posteriors.append(Posterior(fitted.field, seen, mixing))

    def pull(self) -> Array:
        """Sigma^-1 (y - E y), the slope of minus the log-likelihood in y."""
        return self._by_row(lambda one: one.weigh(one.mean(self._fitted.beta).residual))

    def precisions(self) -> Array:
        """The diagonal of Sigma^-1."""
        return self._by_row(lambda one: value_precisions(one)[:, 0])

    def solve(self, changes: Array) -> Array:
        """Sigma^-1 times a vector, or times columns."""
        return self._by_row(lambda one: one.solve(changes[one.observations.rows]))

    def random_pulls(self, count: int, rng: np.random.Generator) -> Array:
        """Columns with mean zero and the covariance Sigma^-1."""
        return self._by_row(lambda one: one.solve(one.simulate(count, rng)))

    def weights(self, changes: Array) -> list[Array]:
        """What these columns add to the mean of each replicate's weights; (nodes, 1, columns)."""
        taper = self._fitted.taper[:, None]
        each = (one.smooth(changes[one.observations.rows]) for one in self._posteriors)
        return [(taper * own[: len(taper)])[:, None] for own in each]

    def _by_row(self, of: Callable[[Posterior], Array]) -> Array:
        each = [of(posterior) for posterior in self._posteriors]
        whole = np.zeros((len(self._fitted.data.y), *each[0].shape[1:]))
        for posterior, own in zip(self._posteriors, each):
            whole[posterior.observations.rows] = own
        return whole
