"""Measurement noise: e = s mu (u - 1) + sqrt(u) z, with z ~ N(0, Sigma) and s^2 its diagonal."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, Values
from .dependence import correlation_matrix, correlation_root
from .laws import NormalInverseGaussian

NUGGETS = ("independent", "correlated")
NUGGET_NOISES = ("nig", "normal")


@dataclass(frozen=True)
class Nugget:
    """With `correlated`, a row's outputs share one u; unless `heavy_tailed`, u is 1.

    Its parameters are `nugget_std`, `nugget_rho`, `nugget_mu` and `nugget_eta`.
    """

    n_outputs: int
    correlated: bool = False
    heavy_tailed: bool = False
    law = NormalInverseGaussian()

    @property
    def owner(self) -> Array:
        """For each output, the entry of `nugget_eta` that it uses."""
        return np.zeros(self.n_outputs, int) if self.correlated else np.arange(self.n_outputs)

    def covariance(self, values: Values) -> Array:
        """Sigma."""
        std = values["nugget_std"]
        correlation = correlation_matrix(values["nugget_rho"], self.n_outputs)
        return std[..., :, None] * correlation * std[..., None, :]

    def skew(self, values: Values) -> Array:
        """s mu."""
        return values["nugget_std"] * values.get("nugget_mu", 0.0)

    def total_variance(self, values: Values) -> Array:
        """Each output's variance, the skewness's share included."""
        eta = values["nugget_eta"][self.owner] if self.heavy_tailed else np.inf
        return values["nugget_std"] ** 2 + self.skew(values) ** 2 / eta

    def components(self, values: Values, count: int) -> tuple[Array, Array]:
        """Means and variances, shape (p, count), of equally likely normals that mix to e."""
        u = np.ones((self.n_outputs, count))
        if self.heavy_tailed:
            u = np.array([self.law.strata(eta, count) for eta in values["nugget_eta"][self.owner]])
        mean, variance = (
            self.skew(values)[:, None] * (u - 1),
            values["nugget_std"][:, None] ** 2 * u,
        )
        # The strata's means vary less than u does, most of all in the top one.
        variance[:, -1] += count * (self.total_variance(values) - (variance + mean**2).mean(axis=1))
        return mean, variance

    def sample(self, values: Values, n_rows: int, rng: np.random.Generator) -> Array:
        """Draw the noise of `n_rows` rows."""
        p = self.n_outputs
        u = np.ones((n_rows, p))
        if self.heavy_tailed:
            u = self.law.sample(values["nugget_eta"], u, rng)[:, self.owner]
        root = values["nugget_std"][:, None] * correlation_root(values["nugget_rho"], p)
        return self.skew(values) * (u - 1) + np.sqrt(u) * (rng.normal(size=(n_rows, p)) @ root.T)
