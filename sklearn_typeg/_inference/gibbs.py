"""The Gibbs sampler: the weights w given the mixing variables v and u, then v and u given w.

Any high peaks move first (see `peaks`). Censored values are drawn between the two steps, and count
as data in both.

Given w, each censored value is a truncated normal of the nugget's width, and given those values w
is normal. Plain alternation would creep where the nugget is small. So both of these draws are
overrelaxed (Adler 1981): a draw lands on the far side of its conditional distribution, which it
still leaves invariant. They are repeated a few times, since that needs solves alone and no new
factorisation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._model.field import Field
from .._runtime import Mapper
from .._typing import Array
from .observations import Observations, times_blocks
from .peaks import Peaks
from .posterior import Mixing, Posterior, Weights, trend_of
from .trend import Trend

_ROUNDS = 4
"""How many times one sweep alternates between w and the censored values."""
_MIRROR = 0.9
"""The strength of overrelaxation: minus the correlation of a draw with the last."""
_FRESH = np.sqrt(1 - _MIRROR**2)
"""The standard deviation of the new noise in an overrelaxed draw of a standard normal."""
_FARTHEST = 8.0
"""The largest normal score of a censored value.

A value that new parameters leave farther out is brought in to here.
"""
PER_COVARIANCE = 3
"""The number of successive sweeps that are alike enough to share one selected inverse."""


def sample_censored(
    posterior: Posterior, mean: Weights, draw: Weights, sign: float, rng: np.random.Generator
) -> tuple[Weights, Array]:
    """Alternate overrelaxed draws of the censored values and of w, from a `draw` of w.

    Returns the new w with its residuals, and the censored values that go with it.
    """
    seen, y, centre, w = posterior.observations, posterior.working.y, mean.w, draw.w
    fitted = y - draw.residual
    for round_ in range(_ROUNDS):
        if round_:
            centre = mean.w + posterior.smooth(y - posterior.working.y)
            noise = posterior.factor.draw(sign * rng.standard_normal(len(w)))
            step = (1 + _MIRROR) * (centre - w) + _FRESH * noise
            w, fitted = w + step, fitted + seen.projector @ step
        y = _given_the_field(posterior, y, fitted, rng)
    return Weights(w, posterior.field.matrix @ w - posterior.shift, y - fitted), y[seen.censored]


def _given_the_field(
    posterior: Posterior, y: Array, fitted: Array, rng: np.random.Generator
) -> Array:
    """y with its censored values drawn anew, given the `fitted` means of all values.

    Outputs are drawn one at a time, since the nuggets of a row may be correlated.
    """
    seen, precision, y = posterior.observations, posterior.working.precision, y.copy()
    assert seen.bounds is not None
    size = precision.shape[1]
    for entry in range(size):
        censored = seen.censored[seen.censored % size == entry]
        side, std = seen.side[censored], precision[censored // size, entry, entry] ** -0.5
        centre = y[censored] - std**2 * times_blocks(precision, y - fitted)[censored]
        bound = seen.bounds[censored, (side + 1) // 2]
        now, least = (side * (x - centre) / std for x in (y[censored], bound))
        y[censored] = centre + side * std * _mirrored(now, least, rng)
    return y


def _mirrored(t: Array, least: Array, rng: np.random.Generator) -> Array:
    """An overrelaxed step of standard normals t above `least`, by way of their normal scores."""
    tail = special.log_ndtr(-least)
    score = special.ndtri_exp(np.minimum(special.log_ndtr(-t) - tail, 0))
    score = _FRESH * rng.standard_normal(len(t)) - _MIRROR * np.clip(score, -_FARTHEST, _FARTHEST)
    return np.maximum(-special.ndtri_exp(special.log_ndtr(score) + tail), least)


@dataclass
class Chain:
    """The state of the sampler for one replicate."""

    observations: Observations
    rng: np.random.Generator
    mixing: Mixing | None = None
    peaks: Peaks | None = None
    """The sampler's moves of high peaks, which the first sweep sets up."""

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
        """Yield the posterior and its mean at every `thinning`-th sweep, after the burn-in."""
        for _ in range(burn_in):
            self.sweep(field, beta)
        for _ in range(n_draws):
            for _ in range(thinning - 1):
                self.sweep(field, beta)
            yield self.sweep(field, beta)


def sweep_with_trend(
    chains: Sequence[Chain], field: Field, mapper: Mapper = map
) -> tuple[list[Posterior], Trend]:
    """Advance every replicate's chain once, drawing beta too from its posterior.

    The chains then sample what the restricted likelihood needs. Returns the posteriors, and the
    distribution of beta, at the state before the sweep.
    """
    posteriors = list(
        mapper(lambda chain: Posterior(field, chain.observations, chain.mixing), chains)
    )
    trend = trend_of(posteriors)
    normals = chains[0].sign * chains[0].rng.standard_normal(len(trend.beta))
    beta = trend.beta + np.linalg.solve(np.linalg.cholesky(trend.information).T, normals)
    list(
        mapper(
            lambda chain, posterior: chain.advance(posterior, posterior.mean(beta), beta),
            chains,
            posteriors,
        )
    )
    return posteriors, trend
