"""Integrals of a count's likelihood against a normal predictor t.

Up to a constant, the log-likelihood is l(t) = y t - n log(1 + e^t), or y t - e^t if n is infinite.
It is concave, so the integrand has one mode. The trapezoidal rule runs outwards from there, which
is as accurate for a count of a million as for a zero.
"""

import math
from typing import NamedTuple

import numpy as np

from .._kernels import kernel
from .._typing import Array
from .mixture import by_rows

_DEPTH = 25.0
"""How far below its value at the mode the logarithm of the integrand is followed."""
_FINEST_BEND = 0.5
"""The longest step of the trapezoidal rule in t."""
_WIDEST = 200.0
"""The largest standard deviation of t. A wider normal is scaled about zero to this width, since at
either width the likelihood is in effect a sharp step."""
_PER_CALL = 4000
"""How many integrals one call of the kernel computes."""
_ITERATIONS = 200
"""The most Newton steps in the search for the integrand's mode."""
_MOST_STEPS = 10_000
"""The most steps of the trapezoidal rule on each side of the mode."""


class Tilted(NamedTuple):
    """Moments of the tilted distribution: the normal density of t times the likelihood."""

    log_total: Array
    """The logarithm of the integral of the normal density times exp(l(t))."""
    mean: Array
    """The tilted mean of t."""
    slope: Array
    """The tilted mean of the log-likelihood's derivative l'(t)."""
    precision: Array
    """The tilted precision of t minus the normal's. By Stein's lemma that is minus the slope of the
    regression of l'(t) on t, which avoids subtracting the two precisions."""


def tilted(y: Array | float, n: Array | float, mean: Array, variance: Array) -> Tilted:
    """The tilted moments for counts y of n trials, where t has this normal `mean` and `variance`.

    The arguments broadcast to one dimension. An infinite n gives the Poisson likelihood.
    """
    std = np.sqrt(np.maximum(variance, 1e-12))
    mean, std = mean * np.minimum(_WIDEST / std, 1), np.minimum(std, _WIDEST)
    arrays = [np.asarray(x, float) for x in np.broadcast_arrays(y, n, mean, std)]
    return Tilted(*by_rows(_integrals, arrays, _PER_CALL).T)


@kernel
def _likelihood(y: float, n: float, t: float) -> tuple[float, float, float]:
    """The log-likelihood l(t), its derivative l'(t), and minus its second derivative."""
    if math.isinf(n):
        rate = math.exp(min(t, 300.0))
        return y * t - rate, y - rate, rate
    odds = math.exp(-abs(t))
    rarer, against = odds / (1 + odds), y if t < 0 else y - n
    slope = against - n * rarer if t < 0 else against + n * rarer
    return against * t - n * math.log1p(odds), slope, n * rarer * (1 - rarer)


@kernel
def _mode(y: float, n: float, mean: float, std: float) -> float:
    """The integrand's mode minus the normal's mean, by Newton's method within a bracket.

    Far from the mean, a step at most doubles the distance.
    """
    low, high, gap = -np.inf, np.inf, 0.0
    if math.isinf(n):  # Start near the mode: down an exponential, Newton steps have length one.
        gap = min(math.log(y + 1 + max(mean, 0.0) / std**2) - mean, 0.0)
    for _ in range(_ITERATIONS):
        _, slope, bend = _likelihood(y, n, mean + gap)
        slope, bend, reach = slope - gap / std**2, bend + 1 / std**2, max(abs(gap), 2.0)
        if not slope**2 / bend > 1e-6:
            break
        low, high = (gap, high) if slope > 0 else (low, gap)
        gap += min(max(slope / bend, -reach), reach)
        gap = gap if low < gap < high else (low + high) / 2
    return gap


@kernel
def _integrals(y: Array, n: Array, mean: Array, std: Array) -> Array:
    """The four fields of `Tilted` for each count, shape (len(y), 4), by the trapezoidal rule."""
    found = np.full((len(y), 4), np.nan)
    for i in range(len(y)):
        if not math.isfinite(y[i] + mean[i] + std[i]):
            continue
        gap = _mode(y[i], n[i], mean[i], std[i])
        top, top_slope, bend = _likelihood(y[i], n[i], mean[i] + gap)
        step = 1 / math.sqrt(bend + 1 / std[i] ** 2 + 1 / _FINEST_BEND**2)
        total, first, second, pull, product = 1.0, 0.0, 0.0, 0.0, 0.0
        for side in (-step, step):
            for count in range(1, _MOST_STEPS):
                u = count * side
                value, slope, _ = _likelihood(y[i], n[i], mean[i] + gap + u)
                depth = top - value + u * (gap + u / 2) / std[i] ** 2
                weight, change = math.exp(-depth), slope - top_slope
                total, first, second = total + weight, first + weight * u, second + weight * u * u
                pull, product = pull + weight * change, product + weight * change * u
                if not depth < _DEPTH:
                    break
        normal = -((gap / std[i]) ** 2) / 2 - math.log(math.sqrt(2 * math.pi) * std[i])
        found[i, 0] = top + normal + math.log(step * total)
        found[i, 1], found[i, 2] = mean[i] + gap + first / total, top_slope + pull / total
        found[i, 3] = (pull * first - product * total) / (second * total - first**2)
    return found
