"""The Matérn correlation function."""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special
from scipy.interpolate import make_interp_spline

from .._kernels import kernel
from .._typing import Array

_LOWEST, STEP, _KNOTS = -30.0, 0.03, 1200
"""The table covers log x from -30 to 6."""
_DEGREE = 22
"""Of the interpolation in log nu, which is then as exact as the spline itself."""


def matern(x: Array, nu: float) -> Array:
    """2^(1 - nu) x^nu K_nu(x) / Gamma(nu), at x = kappa times distance."""
    x = np.clip(x, 10 ** (-250 / max(nu, 1)), 1e4)  # K_nu overflows below this.
    log_front = (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(x) - x
    return np.minimum(np.exp(log_front + np.log(special.kve(nu, x))), 1.0)


def matern_of_log(log_distances: Array, kappa: float, nu: float) -> Array:
    """The same to about 1e-11, from a spline; for large matrices it is far faster."""
    flat = _evaluate(log_distances.ravel(), math.log(kappa) - _LOWEST, spline(float(nu)))
    return flat.reshape(log_distances.shape)


@lru_cache(32)
def spline(nu: float) -> Array:
    """The quintic pieces of the correlation in `position`."""
    knots = np.arange(_KNOTS + 1.0)
    curve = make_interp_spline(knots, matern(np.exp(_LOWEST + STEP * knots), nu), k=5)
    return np.column_stack([curve(knots[:-1], n) / math.factorial(n) for n in range(5, -1, -1)])


def spline_and_slope(nu: float, lowest: float, highest: float) -> tuple[Array, Array]:
    """`spline` and its derivative in log nu, interpolated between limits. Far quicker for many."""
    low, high = math.log(lowest), math.log(highest)
    basis = chebyshev.chebvander((2 * math.log(nu) - low - high) / (high - low), _DEGREE)[0]
    value, slope = (basis @ _expansion(low, high)).reshape(2, _KNOTS, -1)
    return value, slope * (2 / (high - low))


@lru_cache(8)
def _expansion(low: float, high: float) -> Array:
    """The Chebyshev series of the pieces, and of their derivative, over an interval of log nu."""
    nodes = chebyshev.chebpts1(_DEGREE + 1)
    pieces = [spline(math.exp((low + high + t * (high - low)) / 2)).ravel() for t in nodes]
    series = np.linalg.solve(chebyshev.chebvander(nodes, _DEGREE), pieces)
    return np.array([series, np.pad(chebyshev.chebder(series), ((0, 1), (0, 0)))])


@kernel
def position(log_x: float) -> tuple[int, float]:
    """The piece of a `spline` that holds log x, and how far along it; beyond them, their ends."""
    place = min(max((log_x - _LOWEST) / STEP, 0.0), _KNOTS - 1e-9)
    return int(place), place - int(place)


@kernel
def horner(pieces: Array, k: int, t: float) -> tuple[float, float]:
    """The value and the slope of piece k."""
    value, slope = pieces[k, 0], 0.0
    for power in range(1, 6):
        value, slope = value * t + pieces[k, power], slope * t + value
    return value, slope


@kernel
def _evaluate(log_distances: Array, offset: float, pieces: Array) -> Array:
    """A spline with even knots, at shifted logarithms."""
    out = np.zeros(len(log_distances))
    for i in range(len(out)):
        place = (log_distances[i] + offset) / STEP
        if place < 0:
            out[i] = 1.0
        elif place < _KNOTS:
            out[i] = horner(pieces, int(place), place - int(place))[0]
    return out
