"""Sites: the normal measurements that stand for other ones in expectation propagation."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from .single import SingleComponent

_FARTHEST, _LEAST_PRECISION = 50.0, 1e-8
"""A working value lies no farther from the predictor, and has no less weight."""


class Site(NamedTuple):
    """The normal measurement of a predictor that would move its mean and variance as y does."""

    value: Array
    variance: Array
    log_mass: Array
    """The logarithm of the probability, or the density, of y itself."""

    @classmethod
    def of(cls, mean: Array, slope: Array, precision: Array, log_mass: Array) -> "Site":
        """The site that adds `precision`, and leaves the predictor with this `mean`.

        `slope` is that of the `log_mass` in the predictor's earlier mean.
        """
        precision = np.maximum(precision, np.maximum(np.abs(slope) / _FARTHEST, _LEAST_PRECISION))
        return cls(mean + slope / precision, 1 / precision, log_mass)

    def towards(self, other: "Site", share: float) -> "Site":
        """A damped step, in the natural parameters."""
        old, new = (1 - share) / self.variance, share / other.variance
        value = (old * self.value + new * other.value) / (old + new)
        return Site(value, 1 / (old + new), other.log_mass)


class LinkedLaw(SingleComponent):
    """The distribution of y, given a linear predictor that is only known to be normal."""

    @abstractmethod
    def site(self, y: Array) -> Site:
        """The step of expectation propagation, if this is the law of y given all other rows."""

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> Array:
        """One independent draw of each value."""


LawOf = Callable[[Array, Any, Array, Any], LinkedLaw]
"""Gives a law from the predictor's mean and variance, the exposure and the nugget."""
