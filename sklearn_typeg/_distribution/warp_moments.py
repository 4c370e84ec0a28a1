"""The mean and the variance of a normal z that is seen through a `Warp`.

In t = (z - mean) / std the result has five pieces: constant, straight, exponential, straight and
constant. Each has closed forms, which are taken about the median to spare their rounding.
"""

import math

import numpy as np

from .._kernels import kernel
from .._typing import Array
from .normal import density, mills

_SURE = 8.5
"""Standard deviations beyond which a normal has no mass to speak of."""
_FAR = 40.0
"""Beyond so many, its density is zero."""


@kernel
def warped_moments(warps: Array, which: Array, means: Array, stds: Array) -> Array:
    """Shape (2, n). A warp's row has the centre, the pole, four ends of pieces in y, and in z."""
    found = np.empty((2, len(means)))
    for i in range(len(means)):
        k, mean, std = which[i], means[i], stds[i]
        centre, pole, low, high = warps[k, 0], warps[k, 1], warps[k, 2], warps[k, 5]
        reach, inner = centre - pole, min(max(mean, warps[k, 7]), warps[k, 8])
        ratio, rate = math.exp((inner - centre) / reach), std / reach
        median = min(max(pole + (reach + mean - inner) * ratio, low), high)
        t_low, t_high = (warps[k, 6] - mean) / std, (warps[k, 9] - mean) / std
        first = min(max((warps[k, 7] - mean) / std, t_low), t_high)
        last = min(max((warps[k, 8] - mean) / std, t_low), t_high)

        # The exponential piece, x = gap + reach exp(level + rate t), as if it had no ends.
        gap, level, curved = pole - median, (mean - centre) / reach, first < last
        mass, one, two, shift, square = 1.0 * (first < 0 <= last), 0.0, 0.0, 0.0, 0.0
        if first < rate <= last:
            one = reach * math.exp(level + rate**2 / 2)
        if first < 2 * rate <= last:
            two = reach**2 * math.exp(2 * (level + rate**2))
        for upper in range(2):
            sign, knot, bound = 2 * upper - 1, warps[k, 3 + upper], high if upper else low
            t, end = (last, t_high) if upper else (first, t_low)
            if sign * t > _SURE + 2 * abs(rate):
                continue
            at_t, height = density(t), min(max(knot, low), high) - pole
            if curved:
                mass -= sign * at_t * mills(t)
                one -= sign * at_t * height * mills(t - rate)
                two -= sign * at_t * height**2 * mills(t - 2 * rate)
            steepness = (knot - pole) / reach
            start = knot - median + (mean - warps[k, 7 + upper]) * steepness
            rest = _beyond(
                start, sign * std * steepness, bound - median, sign * t, at_t, sign * end
            )
            shift, square = shift + rest[0], square + rest[1]
        if first < -_SURE and last > _SURE and abs(rate) < 1 / _SURE:
            # A narrow component would lose its digits below, but is simply lognormal.
            half = math.expm1(rate**2 / 2)
            shift, square = -gap * half, gap**2 * (math.expm1(2 * rate**2) - 2 * half)
        else:
            shift, square = shift + gap * mass + one, square + gap * (gap * mass + 2 * one) + two
        known = not (math.isnan(mean) or math.isnan(std))
        found[0, i] = min(max(median + shift, low), high) if known else np.nan
        found[1, i] = max(square - shift**2, 0.0) if known else np.nan
    return found


@kernel
def _beyond(
    level: float, slope: float, bound: float, start: float, at_start: float, end: float
) -> tuple[float, float]:
    """E x and E x^2 over t > start, of x = level + slope t up to the `end`, then `bound`."""
    start, at_end, after = max(start, -_FAR), 0.0, 0.0
    end = min(max(end, -_FAR), _FAR)
    if end < _FAR:
        at_end = density(end)
        after = at_end * mills(end)
    else:
        bound = 0.0  # It may be infinite.
    mass = (start < 0 <= end) + at_start * mills(start) - after
    one, two, after = at_start - at_end, mass + start * at_start - end * at_end, after + (end < 0)
    square = level**2 * mass + 2 * level * slope * one + slope**2 * two
    return level * mass + slope * one + bound * after, square + bound**2 * after
