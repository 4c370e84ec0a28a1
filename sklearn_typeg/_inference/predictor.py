"""What the estimators ask of any fitted model."""

from typing import Protocol

import numpy as np

from .._typing import Array
from .data import Sites


class Predictor(Protocol):
    """Predictions in internal units. With `noisy` they are of new measurements, not the field."""

    @property
    def trend_information(self) -> Array:
        """B' Sigma^-1 B."""

    def mean(self, sites: Sites) -> Array:
        """Shape (n, p)."""

    def variance(self, sites: Sites, noisy: bool) -> Array:
        """Shape (n, p)."""

    def components(self, sites: Sites, noisy: bool) -> tuple[Array, Array]:
        """Means and variances of equally likely normals, shape (n, p, m)."""

    def covariance(self, sites: Sites, noisy: bool) -> Array:
        """Shape (n, n, p)."""

    def sample(self, sites: Sites, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        """Joint draws given the data, shape (n, p, count)."""

    def simulate(self, sites: Sites, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        """The same, ignoring the data."""

    def leave_one_out(self, by_site: bool, wanted: Array) -> tuple[Array, Array, Array]:
        """Means, variances and weights of normals for the training rows, shape (n, p, m).

        Only the rows in the mask `wanted` need be right.
        """

    def prior_covariance(self, lags: Array) -> Array:
        """Cov(x(s), x(s + lag)) for vectors `lags`, shape (m, p, p)."""

    def outside(self, sites: Sites) -> int:
        """How many sites lie beyond the model's domain."""
