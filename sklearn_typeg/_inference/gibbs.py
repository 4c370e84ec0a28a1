"""The Gibbs sampler: w given the mixing variables, then the mixing variables given w.

Any high `peaks` move first. Censored values are drawn between the two steps, and count as data in
both.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._model.field import Field
from .._runtime import Mapper
from .._typing import Array
from .censoring import sample_censored
from .observations import Observations
from .peaks import Peaks
from .posterior import Mixing, Posterior, Weights, trend_of
from .trend import Trend

PER_COVARIANCE = 3
"""Successive sweeps that are alike enough to share one selected inverse."""


@dataclass
class Chain:
    """The state of the sampler for one replicate."""

    observations: Observations
    rng: np.random.Generator
    mixing: Mixing | None = None
    peaks: Peaks | None = None
    """Set up by the first sweep."""

    def __post_init__(self) -> None:
        # Mirrored data get mirrored draws, so that predictions follow a change of sign.
        self.sign = -1.0 if (self.observations.y**3).sum() < 0 else 1.0

    def sweep(self, field: Field, beta: Array) -> tuple[Posterior, Weights]:
        """Advance once. Returns the posterior, and its mean, at the state before the sweep."""
        posterior = Posterior(field, self.observations, self.mixing)
        mean = posterior.mean(beta)
        self.advance(posterior, mean, beta)
        return posterior, mean

    def advance(self, posterior: Posterior, mean: Weights, beta: Array) -> None:
        """Draw w from the posterior at the present state, and then v and u."""
        field = posterior.field
        self.peaks = self.peaks or Peaks(field.model, self.observations)
        posterior, mean = self.peaks.moved(posterior, mean, beta, self.rng)
        normals = self.sign * self.rng.standard_normal(len(mean.w))
        draw = posterior.weights(mean.w + posterior.factor.draw(normals), beta)
        v, u, imputed = posterior.mixing
        if len(self.observations.censored):
            draw, imputed = sample_censored(posterior, mean, draw, self.sign, self.rng)
        v = field.model.noise.sample_given(
            field.values, v, draw.innovation + posterior.shift, self.rng
        )
        u = posterior.errors.sample_u(
            self.observations, u, posterior.working, draw.residual, self.rng
        )
        self.mixing = Mixing(v, u, imputed)

    def run(
        self, field: Field, beta: Array, n_draws: int, burn_in: int = 0, thinning: int = 1
    ) -> Iterator[tuple[Posterior, Weights]]:
        for _ in range(burn_in):
            self.sweep(field, beta)
        for _ in range(n_draws):
            for _ in range(thinning - 1):
                self.sweep(field, beta)
            yield self.sweep(field, beta)


def sweep_with_trend(
    chains: Sequence[Chain], field: Field, mapper: Mapper = map
) -> tuple[list[Posterior], Trend]:
    """Advance every replicate's chain once, drawing beta too under a flat prior.

    The chains then sample what the restricted likelihood needs. Returns the posteriors, and the
    distribution of beta, at the state before the sweep.
    """
    posteriors = list(mapper(lambda one: Posterior(field, one.observations, one.mixing), chains))
    trend = trend_of(posteriors)
    normals = chains[0].sign * chains[0].rng.standard_normal(len(trend.beta))
    beta = trend.beta + np.linalg.solve(np.linalg.cholesky(trend.information).T, normals)
    list(mapper(lambda one, at: one.advance(at, at.mean(beta), beta), chains, posteriors))
    return posteriors, trend
