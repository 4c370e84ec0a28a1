"""How a fitted field of one output responds to changes of its data, with the parameters held.

It is exact for a Gaussian model. A type G model has its mixing variables at their posterior means.
"""

from collections.abc import Callable

import numpy as np

from ..._typing import Array
from ..posterior import Mixing, Posterior
from .field import FittedField


class Sensitivity:
    """Linear responses of a fitted field of one output to changes of its values y.

    Vectors have an entry for each row of the data, which counts only where the row has a value.
    """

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
        return self._by_row(
            lambda posterior: posterior.weigh(posterior.mean(self._fitted.beta).residual)
        )

    def precisions(self) -> Array:
        """The diagonal of Sigma^-1: each value's precision given all the others."""
        return self._by_row(lambda posterior: posterior.value_precisions[:, 0])

    def solve(self, changes: Array) -> Array:
        """Sigma^-1 times a vector, or times columns."""
        return self._by_row(lambda posterior: posterior.solve(changes[posterior.observations.rows]))

    def random_pulls(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` columns with mean zero and the covariance Sigma^-1, as `pull` has."""
        return self._by_row(lambda posterior: posterior.solve(posterior.simulate(count, rng)))

    def weights(self, changes: Array) -> list[Array]:
        """The change of each replicate's posterior mean weights for columns of `changes` of y.

        Each array has shape (nodes, 1, columns).
        """
        taper = self._fitted.taper[:, None]
        each = (
            posterior.smooth(changes[posterior.observations.rows]) for posterior in self._posteriors
        )
        return [(taper * change[: len(taper)])[:, None] for change in each]

    def _by_row(self, of: Callable[[Posterior], Array]) -> Array:
        """Call `of` on each replicate's posterior, and gather the results by row of the data."""
        each = [of(posterior) for posterior in self._posteriors]
        whole = np.zeros((len(self._fitted.data.y), *each[0].shape[1:]))
        for posterior, result in zip(self._posteriors, each):
            whole[posterior.observations.rows] = result
        return whole
