"""What a censored value tells, as a normal observation: its site in expectation propagation.

An imputed value counts as much as a measured one. But if the other values already put it far beyond
its bound, the bound tells nothing, and effects that rest on such values would seem certain.
"""

import numpy as np
from scipy import special

from .._typing import Array

_LEAST_LEARNT = 1e-8
"""The least share of a value's variance that its bound removes, which keeps the site finite."""


def censored_site(depth: Array, variance: Array) -> tuple[Array, Array]:
    """The depth beyond its bound and the error variance of the observation that stands for a value.

    Given all the other values, it has the mean `depth` beyond its bound, and this `variance`.
    """
    score = depth / np.sqrt(variance)
    mills = np.exp(-(score**2) / 2 - special.log_ndtr(score)) / np.sqrt(2 * np.pi)
    learnt = np.clip(mills * (mills + score), _LEAST_LEARNT, 1)
    return depth + np.sqrt(variance) * mills / learnt, variance * (1 - learnt) / learnt
