"""Drawing the values that are only known to lie beyond a bound.

Given w, each is a truncated normal of the nugget's width, and given them w is normal. Plain
alternation would creep where the nugget is small. So both steps are overrelaxed (Adler 1981): a
draw lands on the far side of its conditional distribution, which it still leaves invariant. They
are repeated a few times, since that needs solves alone and no new factorisation.
"""

import numpy as np
from scipy import special

from .._typing import Array
from .observations import times_blocks
from .posterior import Posterior, Weights

_ROUNDS, _MIRROR = 4, 0.9
"""Pairs of steps in one sweep, and minus the correlation of a draw with the last."""
_FRESH = np.sqrt(1 - _MIRROR**2)
_FARTHEST = 8.0
"""In standard deviations. A value that new parameters leave farther out is brought in to here."""


def sample_censored(
    posterior: Posterior, mean: Weights, draw: Weights, sign: float, rng: np.random.Generator
) -> tuple[Weights, Array]:
    """From a `draw` of w, a new one with its residuals, and the censored values that go with it."""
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
    """One output at a time, since the nuggets of a row may be correlated."""
    seen, precision, y = posterior.observations, posterior.working.precision, y.copy()
    assert seen.bounds is not None
    size = precision.shape[1]
    for entry in range(size):
        own = seen.censored[seen.censored % size == entry]
        side, std = seen.side[own], precision[own // size, entry, entry] ** -0.5
        centre = y[own] - std**2 * times_blocks(precision, y - fitted)[own]
        bound = seen.bounds[own, (side + 1) // 2]
        now, least = (side * (x - centre) / std for x in (y[own], bound))
        y[own] = centre + side * std * _mirrored(now, least, rng)
    return y


def _mirrored(t: Array, least: Array, rng: np.random.Generator) -> Array:
    """An overrelaxed step of standard normals t above `least`, by way of their normal scores."""
    tail = special.log_ndtr(-least)
    score = special.ndtri_exp(np.minimum(special.log_ndtr(-t) - tail, 0))
    score = _FRESH * rng.standard_normal(len(t)) - _MIRROR * np.clip(score, -_FARTHEST, _FARTHEST)
    return np.maximum(-special.ndtri_exp(special.log_ndtr(score) + tail), least)
