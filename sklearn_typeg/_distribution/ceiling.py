"""A log link that goes on as a straight line above a ceiling.

Under a plain log link the mean is exp(m + v / 2), so every doubt about the predictor becomes a
large mean. Data cannot tell a predictor of -5 from one of -50, but a normal law that allows both
also allows +50. Above the ceiling T, the rate is therefore e^T (1 + t - T), and not e^t.
"""

from typing import Any

import numpy as np
from scipy import special

from .._typing import Array

_SURE = 8.5
"""The number of standard deviations beyond which a normal's probability is negligible."""


def bent(predictor: Array, ceiling: Any) -> Array:
    """The logarithm of the rate, which up to the `ceiling` is the predictor itself."""
    below = np.minimum(predictor, ceiling)
    return below + np.log1p(predictor - below)


def unbent(log_rate: Array, ceiling: Any) -> Array:
    """The predictor that gives this logarithm of the rate: the inverse of `bent`."""
    below = np.minimum(log_rate, ceiling)
    return below + np.expm1(np.minimum(log_rate - below, 700))


def bent_moments(mean: Array, variance: Array, ceiling: Any) -> tuple[Array, Array]:
    """The mean and the variance of the rate, for a normal predictor."""
    with np.errstate(over="ignore", invalid="ignore"):
        plain, std = np.exp(mean + variance / 2), np.sqrt(np.maximum(variance, 1e-300))
        room, top = (ceiling - mean) / std, np.exp(ceiling)
        # The moments of order 0, 1 and 2 of the excess over the ceiling.
        above = special.ndtr(-room)
        excess = std * np.exp(-(room**2) / 2) / np.sqrt(2 * np.pi) + (mean - ceiling) * above
        square = (mean - ceiling) * excess + variance * above
        first, second = (
            np.exp(k * mean + k**2 * variance / 2 + special.log_ndtr(room - k * std))
            for k in (1, 2)
        )
        first, second = (
            first + top * (above + excess),
            second + top**2 * (above + 2 * excess + square),
        )
        is_clear = room - 2 * std > _SURE
        return (
            np.where(is_clear, plain, first),
            np.where(is_clear, plain**2 * np.expm1(variance), np.maximum(second - first**2, 0)),
        )
