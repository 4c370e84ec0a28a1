"""Integrals of a value's likelihood against a normal predictor t.

The log-likelihood l(t) is that of a count, an amount or a share, up to a constant. It is concave,
or for a share nearly so, and the integrand has one mode. The trapezoidal rule runs outwards from
there, which is as accurate for a count of a million as for a zero.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._kernels import kernel
from .._typing import Array
from .mixture import by_rows

COUNT, AMOUNT, SHARE = range(3)
"""The kinds of likelihood; see `_of_count`, `_of_amount` and `_of_share` for their numbers."""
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
    return tilted_by(COUNT, (y, n), mean, variance, np.inf)


def tilted_by(
    kind: int, numbers: tuple[Any, ...], mean: Array, variance: Array, ceiling: Any
) -> Tilted:
    """The tilted moments for a `kind` of likelihood with these `numbers`, in one dimension.

    Above the `ceiling`, the likelihood is taken at the `bent` predictor.
    """
    std = np.sqrt(np.maximum(variance, 1e-12))
    mean, std = mean * np.minimum(_WIDEST / std, 1), np.minimum(std, _WIDEST)
    mean, std, *table = np.broadcast_arrays(mean, std, kind, ceiling, *numbers)
    arrays = [np.asarray(x, float) for x in (np.column_stack(table), mean, std)]
    return Tilted(*by_rows(_integrals, arrays, _PER_CALL).T)


@kernel
def _likelihood(row: Array, t: float) -> tuple[float, float, float]:
    """The log-likelihood l(t), its derivative l'(t), and about minus its second derivative.

    The `row` has the kind of likelihood, the ceiling, and then the likelihood's numbers.
    """
    if row[0] == SHARE:
        return _of_share(row[2], row[3], row[4], row[5], t)
    stretch = 1.0
    if t > row[1]:
        t, stretch = row[1] + math.log1p(t - row[1]), 1 + t - row[1]
    if row[0] == COUNT:
        value, slope, bend = _of_count(row[2], row[3], t)
    else:
        value, slope, bend = _of_amount(row[2], row[3], row[4], t)
    if stretch > 1:
        return value, slope / stretch, max(bend + slope, 0.0) / stretch**2
    return value, slope, bend


@kernel
def _of_amount(
    log_y: float, dispersion: float, power: float, t: float
) -> tuple[float, float, float]:
    """Minus half the scaled deviance of a Tweedie amount of mean e^t. A power of 2 is a gamma."""
    fall, rise = 1 - power, 2 - power
    if math.isinf(log_y):
        slope = -math.exp(min(rise * t, 300.0)) / dispersion
        return slope / rise, slope, -rise * slope
    size, gap = math.exp(rise * log_y) / dispersion, t - log_y
    low, high = math.expm1(min(fall * gap, 300.0)), math.expm1(min(rise * gap, 300.0))
    value = low / fall - (high / rise if rise else gap)
    return size * value, size * (low - high), size * (rise * (high + 1) - fall * (low + 1))


@kernel
def _of_share(
    u: float, precision: float, lower: float, upper: float, t: float
) -> tuple[float, float, float]:
    """The log density of u = logit(y) under an ordered beta law, or the log probability of an end.

    y is zero with the probability expit(lower - t), and one with the probability expit(t - upper).
    """
    if math.isinf(u):
        return _of_count(1.0, 1.0, t - upper) if u > 0 else _of_count(0.0, 1.0, t - lower)
    t = min(max(t, -300.0), 300.0)
    mean, rest = 1 / (1 + math.exp(-t)), 1 / (1 + math.exp(t))
    a, b, reach = precision * mean, precision * rest, precision * mean * rest
    value = a * _of_count(1.0, 1.0, u)[0] + b * _of_count(0.0, 1.0, u)[0]
    value += math.lgamma(precision) - math.lgamma(a) - math.lgamma(b)
    slope = reach * (u - _digamma(a) + _digamma(b))
    bend = reach + mean**2 + rest**2  # The expected information, with trigamma(x) as 1/x + 1/x^2.
    not_zero, not_one = _of_count(1.0, 1.0, t - lower), _of_count(0.0, 1.0, t - upper)
    value += not_zero[0] + not_one[0] + math.log(-math.expm1(lower - upper))
    return value, slope + not_zero[1] + not_one[1], bend + not_zero[2] + not_one[2]


@kernel
def _digamma(x: float) -> float:
    """The digamma function of a positive x, by its recurrence and its asymptotic series."""
    total = 0.0
    while x < 10:
        total, x = total - 1 / x, x + 1
    square = 1 / x**2
    return total + math.log(x) - 0.5 / x - square * (1 / 12 - square * (1 / 120 - square / 252))


@kernel
def _of_count(y: float, n: float, t: float) -> tuple[float, float, float]:
    """The log-likelihood y t - n log(1 + e^t) of a count, or y t - e^t if n is infinite."""
    if math.isinf(n):
        rate = math.exp(min(t, 300.0))
        return y * t - rate, y - rate, rate
    odds = math.exp(-abs(t))
    rarer, against = odds / (1 + odds), y if t < 0 else y - n
    slope = against - n * rarer if t < 0 else against + n * rarer
    return against * t - n * math.log1p(odds), slope, n * rarer * (1 - rarer)


@kernel
def _mode(row: Array, mean: float, std: float) -> float:
    """The integrand's mode minus the normal's mean, by Newton's method within a bracket.

    Far from the mean, a step at most doubles the distance.
    """
    low, high, gap = -np.inf, np.inf, 0.0
    # Start near the mode: down an exponential, Newton steps have length one.
    if row[0] == COUNT and math.isinf(row[3]):
        gap = min(math.log(row[2] + 1 + max(mean, 0.0) / std**2) - mean, 0.0)
    elif row[0] != COUNT and math.isfinite(row[2]):
        gap = row[2] - mean
    for _ in range(_ITERATIONS):
        _, slope, bend = _likelihood(row, mean + gap)
        slope, bend, reach = slope - gap / std**2, bend + 1 / std**2, max(abs(gap), 2.0)
        if not slope**2 / bend > 1e-6:
            break
        low, high = (gap, high) if slope > 0 else (low, gap)
        gap += min(max(slope / bend, -reach), reach)
        gap = gap if low < gap < high else (low + high) / 2
    return gap


@kernel
def _integrals(rows: Array, mean: Array, std: Array) -> Array:
    """The four fields of `Tilted` for each of the `rows` of `_likelihood`, by the trapezoidal
    rule."""
    found = np.full((len(rows), 4), np.nan)
    for i, row in enumerate(rows):
        if math.isnan(row[2]) or not math.isfinite(mean[i] + std[i]):
            continue
        gap = _mode(row, mean[i], std[i])
        top, top_slope, bend = _likelihood(row, mean[i] + gap)
        step = 1 / math.sqrt(bend + 1 / std[i] ** 2 + 1 / _FINEST_BEND**2)
        total, first, second, pull, product = 1.0, 0.0, 0.0, 0.0, 0.0
        for side in (-step, step):
            for count in range(1, _MOST_STEPS):
                u = count * side
                value, slope, _ = _likelihood(row, mean[i] + gap + u)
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
