"""The distribution of weighted means of the field, such as those over polygons."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._distribution import Components, PredictiveDistribution, Warp
from .._inference.prediction.predictor import batches
from .forecast import Forecast

_DRAWS, _STRATA = 1000, 100
_SMOOTHING = 2
"""Neighbouring strata must overlap to give a smooth density. This adds under 1% to the variance."""
_NUMBERS = 15_000_000
"""Values of draws held at once."""


def normal_averages(forecast: Forecast, weights: sparse.csr_array) -> Components:
    """Exact for a Gaussian field without a warp. Shape (rows of weights, p, 1)."""
    mean, variance = weights @ forecast.mean(False), forecast.average_variance(weights)
    return Components(mean[..., None], np.sqrt(variance)[..., None], np.ones(1))


def sampled_averages(forecast: Forecast, weights: sparse.csr_array, warp: Warp) -> Components:
    """From joint draws, as one normal for each stratum of them."""
    p, rng, draws = len(warp.low), np.random.default_rng(0), []
    for own, points in batches(weights, _NUMBERS // (p * _DRAWS) + 1):
        part, rounds = forecast[points], len(points) * p * _DRAWS // (2 * _NUMBERS) + 1
        counts = map(len, np.array_split(np.arange(_DRAWS), min(rounds, _DRAWS)))
        sums = [own @ part.draws(n, rng, False, True).reshape(len(points), -1) for n in counts]
        draws.append(np.concatenate([one.reshape(len(one), p, -1) for one in sums], axis=-1))
    strata = np.sort(np.concatenate(draws)).reshape(weights.shape[0], p, _STRATA, -1)
    means, stds = strata.mean(axis=-1), strata.std(axis=-1)
    stds[..., 1:-1] *= _SMOOTHING
    # The mean is known exactly. Moving the draws to it would lift a point mass off its bound.
    bounded = np.isfinite(warp.low) | np.isfinite(warp.high)
    means += np.where(bounded, 0, weights @ forecast.mean(False) - means.mean(axis=-1))[..., None]
    limits = replace(Warp.identity((p,)), low=warp.low, high=warp.high)[:, None]
    return Components(means, stds, np.ones(_STRATA), limits if bounded.any() else None)


def like_y(components: Components, y_is_1d: bool) -> PredictiveDistribution:
    whole = Components.of(components.distribution())
    return whole.map(lambda x: x[:, 0] if y_is_1d else x).distribution()
