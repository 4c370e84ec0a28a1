"""The rate or the prevalence: the expected value of y given the field, per unit of exposure.

A single count at an exposure of one says little of it, and is zero wherever the rate is small.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from .._distribution import PredictiveDistribution
from .._inference.prediction.latent import Latent
from .._typing import Array
from .averages import like_y, scaled_averages

_NODES_OF_ONE, _NODES_OF_EACH = 32, 5
"""Gauss-Hermite nodes for a normal field, and for each of the many components of a type G one."""


@dataclass(frozen=True)
class Rates:
    """The rates at some rows, as a rising function of the field."""

    latent: Latent
    mean: Callable[[], Array]
    expected: Callable[[Latent, Array], Array]
    """Gives the rate at some of those rows, from values of the field of shape (n, p, m)."""
    most: float = np.inf

    def summaries(self, probabilities: list[float]) -> Array:
        """The mean, the standard deviation and each quantile, shape (those, n, p)."""
        field = PredictiveDistribution(*self.latent.normals(False))
        *shape, count = field.means.shape
        nodes, weights = special.roots_hermitenorm(_NODES_OF_ONE if count == 1 else _NODES_OF_EACH)
        values = (field.means[..., None] + field.stds[..., None] * nodes).reshape(*shape, -1)
        weights = np.tile(weights, count) / (count * weights.sum())
        quantiles = [field.ppf(q)[..., None] for q in probabilities]
        rates = self.expected(self.latent, np.concatenate([values, *quantiles], axis=-1))
        at_nodes, at_quantiles = np.split(rates, [len(weights)], axis=-1)
        variance = (at_nodes - (at_nodes @ weights)[..., None]) ** 2 @ weights
        return np.array([self.mean(), np.sqrt(variance), *np.moveaxis(at_quantiles, -1, 0)])

    def averages(self, weights: sparse.csr_array) -> PredictiveDistribution:
        """The distribution of the mean rate under each row of weights."""
        rng = np.random.default_rng(0)

        def draws(points: Array, count: int) -> Array:
            some = self.latent[points]
            return self.expected(some, some.draws(count, rng, False, True))

        averages = scaled_averages(draws, weights, weights @ self.mean(), self.most)
        return like_y(averages, self.latent.units.y_is_1d)
