"""The distribution of an amount that may be absent."""

import numpy as np
from numpy.typing import ArrayLike

from .._typing import Array
from .mixture import PredictiveDistribution
from .single import SingleComponent


class Hurdle(SingleComponent):
    """A positive `amount` with the probability `present`, and otherwise zero."""

    def __init__(self, present: Array, amount: PredictiveDistribution) -> None:
        super().__init__(amount.weights.shape[:-1])
        self._present, self._amount = present.reshape(self._shape), amount

    def _moments(self) -> tuple[Array, Array]:
        present, mean = self._present, self._amount.mean()
        return present * mean, present * (self._amount.std() ** 2 + (1 - present) * mean**2)

    def cdf(self, y: ArrayLike) -> Array:
        at = self._per_value(y, "y")
        return (1 - self._present) * (at >= 0) + self._present * self._amount.cdf(at)

    def logpdf(self, y: ArrayLike) -> Array:
        at = self._per_value(y, "y")
        with np.errstate(divide="ignore"):
            positive = np.log(self._present) + self._amount.logpdf(at)
            return np.where(at == 0, np.log1p(-self._present), positive)

    def _quantile(self, q: Array) -> Array:
        among_positive = 1 - (1 - q) / np.maximum(self._present, 1e-300)
        return self._amount._quantile(np.maximum(among_positive, 0))

    def _error(self, y: ArrayLike) -> Array:
        at = self._per_value(y, "y")
        return (1 - self._present) * np.abs(at) + self._present * self._amount._error(at)

    def _dispersion(self) -> Array:
        present, amount = self._present, self._amount
        return 2 * present * (1 - present) * amount.mean() + present**2 * amount._dispersion()
