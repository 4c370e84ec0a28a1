"""Expectation propagation's sites: Gaussian pseudo-observations that stand in for y."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from .single import SingleComponent

_FARTHEST = 50.0
"""The greatest distance of a site's pseudo-observation from the linear predictor's mean."""
_LEAST_PRECISION = 1e-8
"""The least precision (inverse variance) that a site may have."""


class PseudoObservation(NamedTuple):
    """A Gaussian pseudo-observation of the linear predictor, in expectation propagation.

    Observing `value` with error `variance` would move the predictor's mean and variance as y does.
    """

    value: Array
    variance: Array
    log_mass: Array
    """The logarithm of the probability, or the density, of y itself."""

    @classmethod
    def of(
        cls, mean: Array, slope: Array, precision: Array, log_mass: Array
    ) -> "PseudoObservation":
        """The site that adds `precision` to the linear predictor, and moves its mean to `mean`.

        `slope` is the derivative of `log_mass` in the predictor's mean before y is observed.
        """
        precision = np.maximum(precision, np.maximum(np.abs(slope) / _FARTHEST, _LEAST_PRECISION))
        return cls(mean + slope / precision, 1 / precision, log_mass)

    def towards(self, other: "PseudoObservation", share: float) -> "PseudoObservation":
        """Move a `share` of the way to the `other` site in natural parameters, as a damped step."""
        old, new = (1 - share) / self.variance, share / other.variance
        value = (old * self.value + new * other.value) / (old + new)
        return PseudoObservation(value, 1 / (old + new), other.log_mass)


class LinkedLaw(SingleComponent):
    """The distribution of y, given a linear predictor that is only known to be normal."""

    @abstractmethod
    def site(self, y: Array) -> PseudoObservation:
        """The updated site of expectation propagation for the observed y.

        This distribution must be that of y given all the other rows.
        """

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> Array:
        """One independent draw of each value."""


LawOf = Callable[[Array, Any, Array, Any], LinkedLaw]
"""Gives y's distribution from the linear predictor's mean and variance, the exposure and the
nugget."""
