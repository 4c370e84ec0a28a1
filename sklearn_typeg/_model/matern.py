"""The Matérn correlation function, exactly and from a fast spline in log distance."""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special
from scipy.interpolate import make_interp_spline

from .._kernels import kernel
from .._typing import Array

_LOWEST = -30.0
"""The first knot of a `spline`, in log x. The knots cover log x from -30 to 6."""
STEP = 0.03
"""The distance between the knots of a `spline`, in log x."""
_KNOTS = 1200
"""The number of pieces of a `spline`."""
_DEGREE = 22
"""The degree of the Chebyshev interpolation in log nu, which makes it as exact as the spline."""


def usual_nu(dimension: int) -> float:
    """The usual smoothness, 2 - d / 2, whose operator is of second order and so the cheapest."""
    return 2 - dimension / 2


def matern(x: Array, nu: float) -> Array:
    """The Matérn correlation 2^(1 - nu) x^nu K_nu(x) / Gamma(nu), at x = kappa times distance."""
    x = np.clip(x, 10 ** (-250 / max(nu, 1)), 1e4)  # K_nu overflows at smaller x.
    log_front = (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(x) - x
    return np.minimum(np.exp(log_front + np.log(special.kve(nu, x))), 1.0)


def matern_of_log(log_distances: Array, kappa: float, nu: float) -> Array:
    """The Matérn correlation at log distances, from a spline that is exact to about 1e-11.

    For large matrices it is far faster than `matern`.
    """
    flat = _evaluate(log_distances.ravel(), math.log(kappa) - _LOWEST, spline(float(nu)))
    return flat.reshape(log_distances.shape)


@lru_cache(32)
def spline(nu: float) -> Array:
    """The Matérn correlation as a quintic spline in log x, for `position` and `horner`.

    Each row has the six coefficients of one piece, the highest power first.
    """
    knots = np.arange(_KNOTS + 1.0)
    curve = make_interp_spline(knots, matern(np.exp(_LOWEST + STEP * knots), nu), k=5)
    return np.column_stack([curve(knots[:-1], n) / math.factorial(n) for n in range(5, -1, -1)])


def spline_and_slope(nu: float, lowest: float, highest: float) -> tuple[Array, Array]:
    """The `spline` at nu and its derivative in log nu, for nu from `lowest` to `highest`.

    Both are interpolated in log nu, which for many values of nu is far quicker than `spline`.
    """
    low, high = math.log(lowest), math.log(highest)
    basis = chebyshev.chebvander((2 * math.log(nu) - low - high) / (high - low), _DEGREE)[0]
    value, slope = (basis @ _expansion(low, high)).reshape(2, _KNOTS, -1)
    return value, slope * (2 / (high - low))


@lru_cache(8)
def _expansion(low: float, high: float) -> Array:
    """The Chebyshev series in log nu, from `low` to `high`, of a `spline` and its derivative."""
    nodes = chebyshev.chebpts1(_DEGREE + 1)
    pieces = [spline(math.exp((low + high + t * (high - low)) / 2)).ravel() for t in nodes]
    series = np.linalg.solve(chebyshev.chebvander(nodes, _DEGREE), pieces)
    return np.array([series, np.pad(chebyshev.chebder(series), ((0, 1), (0, 0)))])


@kernel
def position(log_x: float) -> tuple[int, float]:
    """The piece of a `spline` that holds log x, and how far along it, clipped to the spline."""
    place = min(max((log_x - _LOWEST) / STEP, 0.0), _KNOTS - 1e-9)
    return int(place), place - int(place)


@kernel
def horner(pieces: Array, k: int, t: float) -> tuple[float, float]:
    """The value of piece k of a `spline` at the fraction t along it, and its derivative in t."""
    value, slope = pieces[k, 0], 0.0
    for power in range(1, 6):
        value, slope = value * t + pieces[k, power], slope * t + value
    return value, slope


@kernel
def _evaluate(log_distances: Array, offset: float, pieces: Array) -> Array:
    """Evaluate a `spline` at log distances plus `offset`: one before its knots, zero beyond."""
    out = np.zeros(len(log_distances))
    for i in range(len(out)):
        place = (log_distances[i] + offset) / STEP
        if place < 0:
            out[i] = 1.0
        elif place < _KNOTS:
            out[i] = horner(pieces, int(place), place - int(place))[0]
    return out
