"""Student's t law, by which the pilot weighs evidence, so that no few values can decide."""

import numpy as np

from ..._typing import Array

_DEGREES = 4
"""The degrees of freedom of the t law."""


def scoring_step(errors: Array, log_scales: Array | float) -> Array:
    """The logarithm of each error's scale, after one step of Fisher scoring on that error alone."""
    squares = (errors * np.exp(-log_scales)) ** 2
    share = squares / (_DEGREES + squares)
    information = 2 * _DEGREES / (_DEGREES + 3)
    return log_scales + ((_DEGREES + 1) * share - 1) / information


def log_scale(errors: Array, n_steps: int = 12) -> float:
    """The log of the maximum likelihood scale that all the errors share under Student's t."""
    level = np.log(max(float(np.median(np.abs(errors))), 1e-9))
    for _ in range(n_steps):
        level = scoring_step(errors, level).mean()
    return float(level)


def log_likelihood(errors: Array) -> float:
    """The errors' log-likelihood under Student's t at its best scale, up to a constant."""
    level = log_scale(errors)
    misfit = np.log1p((errors * np.exp(-level)) ** 2 / _DEGREES).sum()
    return float(-len(errors) * level - (_DEGREES + 1) * misfit / 2)
