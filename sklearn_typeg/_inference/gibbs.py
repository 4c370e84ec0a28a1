"""The Gibbs sampler: w given the mixing variables, then the mixing variables given w.

Censored values are drawn in between, and count as data in the other two steps.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._model.field import Field
from .._runtime import Mapper
from .._typing import Array
from .censoring import sample_censored
from .observations import Observations, block_roots, invert_blocks, times_blocks
from .posterior import Mixing, Posterior, Weights, trend_of
from .trend import Trend


@dataclass
class Chain:
    """The state of the sampler for one replicate."""

    observations: Observations
    rng: np.random.Generator
    mixing: Mixing | None = None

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
        normals = self.sign * self.rng.standard_normal(len(mean.w))
        draw = posterior.weights(mean.w + posterior.factor.draw(normals), beta)
        v, u, hidden = posterior.mixing
        if len(self.observations.censored):
            draw, hidden = sample_censored(posterior, mean, draw, self.sign, self.rng)
        v = field.model.noise.sample_given(
            field.values, v, draw.innovation + posterior.shift, self.rng
        )
        if field.model.nugget.heavy_tailed:
            u = self._sample_nugget(posterior, draw.residual)
        self.mixing = Mixing(v, u, hidden)

    def run(
        self, field: Field, beta: Array, n_draws: int, burn_in: int = 0, spacing: int = 1
    ) -> Iterator[tuple[Posterior, Weights]]:
        for _ in range(burn_in):
            self.sweep(field, beta)
        for _ in range(n_draws):
            for _ in range(spacing - 1):
                self.sweep(field, beta)
            yield self.sweep(field, beta)

    def _sample_nugget(self, posterior: Posterior, residual: Array) -> Array:
        seen, nugget = self.observations, posterior.field.model.nugget
        if seen.known.any():
            residual = residual - self._known_part(posterior, residual)
        skew, shape = posterior.nugget_skew, seen.output.shape
        xi = residual.reshape(shape) + skew * posterior.mixing.u[:, None]
        precision, _ = invert_blocks(posterior.nugget_blocks, seen.measured)
        a, b = ((x * times_blocks(precision, x.ravel()).reshape(shape)).sum(1) for x in (skew, xi))
        eta = posterior.field.values["nugget_eta"][nugget.owner[seen.output[:, 0]]]
        count = seen.measured.sum(axis=1)
        return nugget.law.sample_given(eta, np.ones(len(b)), count, a, np.abs(b), self.rng)

    def _known_part(self, posterior: Posterior, residual: Array) -> Array:
        """Draw the share of the residual that has known variance, by conditioning a prior draw."""
        seen = self.observations
        known, normals = seen.known.ravel(), self.rng.standard_normal((2, len(residual)))
        root = block_roots(posterior.nugget_blocks, seen.measured)
        rest = times_blocks(np.sqrt(posterior.mixing.u)[:, None, None] * root, normals[0])
        part = np.sqrt(known) * normals[1]
        return part + known * posterior.weigh(residual - part - rest)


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
