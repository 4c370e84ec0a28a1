"""The Matérn correlation function."""

import math
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from .._kernels import kernel
from .._typing import Array

_LOWEST, _STEP, _KNOTS = -30.0, 0.02, 1800
"""The table covers log x from -30 to 6."""


def matern(x: Array, nu: float) -> Array:
    """2^(1 - nu) x^nu K_nu(x) / Gamma(nu), at x = kappa times distance."""
    x = np.clip(x, 10 ** (-250 / max(nu, 1)), 1e4)  # K_nu overflows below this.
    log_front = (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(x) - x
    return np.minimum(np.exp(log_front + np.log(special.kve(nu, x))), 1.0)


def matern_of_log(log_distances: Array, kappa: float, nu: float) -> Array:
    """The same to about 1e-9, from a spline; for large matrices it is far faster."""
    flat = _evaluate(log_distances.ravel(), math.log(kappa) - _LOWEST, _spline(float(nu)))
    return flat.reshape(log_distances.shape)


@lru_cache(32)
def _spline(nu: float) -> Array:
    knots = np.arange(_KNOTS + 1.0)
    return CubicSpline(knots, matern(np.exp(_LOWEST + _STEP * knots), nu)).c.T.copy()


@kernel
def _evaluate(log_distances: Array, offset: float, pieces: Array) -> Array:
    """A cubic spline with even knots, at shifted logarithms."""
    out = np.zeros(len(log_distances))
    for i in range(len(out)):
        position = (log_distances[i] + offset) / _STEP
        if position < 0:
            out[i] = 1.0
        elif position < _KNOTS:
            k = int(position)
            t = position - k
            out[i] = ((pieces[k, 0] * t + pieces[k, 1]) * t + pieces[k, 2]) * t + pieces[k, 3]
    return out
