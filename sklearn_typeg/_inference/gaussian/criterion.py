"""The evidence that a larger model needs."""

import numpy as np

from ..._typing import Array

_FEWEST_VALUES = 30
"""With fewer, the penalty would all but vanish."""


def penalty(n_parameters: int, n_values: int) -> float:
    """That of the Bayesian information criterion, in log-likelihood."""
    return float(n_parameters * np.log(max(n_values, _FEWEST_VALUES)) / 2)


def overdispersion(errors: Array) -> float:
    """How much heavy tails inflate likelihood ratios: half the variance of squared errors."""
    squares = errors**2
    return max(1.0, float(squares.var() / (2 * squares.mean() ** 2))) if squares.any() else 1.0
