"""Measurement noise: e = s mu (u - 1) + sqrt(u) z, with z ~ N(0, Sigma) and s^2 its diagonal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._typing import Array, Values
from .dependence import correlation_matrix, correlation_root
from .laws import NormalInverseGaussian
from .parameters import (
    HEAVIEST_TAILS,
    LARGEST_MU,
    LIGHTEST_TAILS,
    SMALLEST_STD,
    Parameter,
    Parameters,
    has_own_field,
)
from .units import of_owners

NUGGETS = ("independent", "correlated")
NUGGET_NOISES = ("nig", "normal")


_STARTING_ETA = 2.0
"""The starting `nugget_eta`: tails heavy enough to have a gradient, yet light and harmless."""


@dataclass(frozen=True)
class Nugget:
    """The measurement noise e = s mu (u - 1) + sqrt(u) z, with z ~ N(0, Sigma).

    The mixing variable u is 1 unless `heavy_tailed`. With `correlated`, a row's outputs share one
    u. The parameters are `nugget_std` (s), `nugget_rho`, `nugget_mu` and `nugget_eta`.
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
        """The p x p covariance matrix Sigma of the nugget's normal part z."""
        std = values["nugget_std"]
        correlation = correlation_matrix(values["nugget_rho"], self.n_outputs)
        return std[..., :, None] * correlation * std[..., None, :]

    def skew(self, values: Values) -> Array:
        """Each output's skewness coefficient s mu, which is `nugget_std` times `nugget_mu`."""
        return values["nugget_std"] * values.get("nugget_mu", 0.0)

    def total_variance(self, values: Values) -> Array:
        """Each output's nugget variance, including the share that comes from the skewness."""
        eta = values["nugget_eta"][self.owner] if self.heavy_tailed else np.inf
        return values["nugget_std"] ** 2 + self.skew(values) ** 2 / eta

    def components(self, values: Values, count: int) -> tuple[Array, Array]:
        """Approximate the nugget by a mixture of `count` equally likely normal distributions.

        Returns their means and their variances, each of shape (p, count).
        """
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

    def tail_parameters(self, gaussian: Values, discrete: Sequence[int]) -> Parameters:
        """The eta and mu that heavy tails add to a fit whose estimates are `gaussian`."""
        if not self.heavy_tailed:
            return {}
        output = np.arange(self.n_outputs)
        has_noise = has_own_field(gaussian) | (gaussian["nugget_std"] > 10 * SMALLEST_STD)
        has_noise &= ~np.isin(output, discrete)
        eta, owns = np.where(has_noise, _STARTING_ETA, LIGHTEST_TAILS), self.owner == output
        return {
            "nugget_eta": Parameter(eta, HEAVIEST_TAILS, LIGHTEST_TAILS, free=has_noise & owns),
            "nugget_mu": Parameter(0 * eta, -LARGEST_MU, LARGEST_MU, 1.0, free=has_noise),
        }

    def tail_start(self, gaussian: Values, lone: Array) -> Values:
        """Starting values with the Gaussian nugget as the core, and tails that reach outliers.

        `lone` has the gross errors that no neighbour shares, and zeros elsewhere. For small eta the
        core's width is std sqrt(eta). An error of m such widths costs m eta in log-likelihood, and
        the default penalty is 1 / (8 eta). The starting eta minimises their sum.
        """
        if not (self.heavy_tailed and lone.any()):
            return {}
        widths = np.abs(lone).sum(axis=0) / gaussian["nugget_std"]
        widths = np.full(len(widths), widths.max()) if self.correlated else widths
        eta = np.where(widths > 0, 1 / np.sqrt(1 + 8 * widths), np.nan)
        return {"nugget_eta": eta, "nugget_std": gaussian["nugget_std"] / np.sqrt(eta)}

    def held_tails(self, fixed: Values) -> Values:
        """The held `nugget_eta` and `nugget_mu`, moved to the entries that the outputs use."""
        output, held = np.arange(self.n_outputs), {}
        for name, owner in (("nugget_mu", output), ("nugget_eta", self.owner)):
            if name in fixed:
                if np.nan_to_num(fixed[name]).any() and not self.heavy_tailed:
                    raise ValueError(f"fixed[{name!r}] needs nugget_noise='nig'.")
                held[name] = of_owners(name, fixed[name], output, owner)
        return held

    def traced_tails(self, values: Values) -> Values:
        """Each output's eta and mu for a batch of values; infinity and zero for a normal nugget."""
        zeros = 0 * values["nugget_std"]
        eta = values.get("nugget_eta", zeros + np.inf)[..., self.owner]
        return {"nugget_mu": values.get("nugget_mu", zeros), "nugget_eta": eta}
