"""The warp: a monotone transform between measurements y and the scale on which the field lives.

In t = (z - mean) / std the result has five pieces: constant, straight, exponential, straight and
constant. Each has closed forms, which are taken about the median to spare their rounding.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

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


@dataclass(frozen=True)
class Warp:
    """z = centre + d log((y - pole) / d) with d = centre - pole, from y = `first` to `last`.

    It leaves the centre fixed, with slope one. A pole below the data draws in a long right tail,
    and one above them a long left tail. Beyond `first` and `last` it goes on as a straight line,
    which keeps all moments finite. A measurement is then clipped to `low` and `high`.

    All six are in the units of y, and broadcast against it.
    """

    centre: Array
    pole: Array
    first: Array
    last: Array
    low: Array
    high: Array

    @classmethod
    def identity(cls, shape: tuple[int, ...] = ()) -> "Warp":
        """The two straight lines alone."""
        return cls(*(np.full(shape, x) for x in (0.0, -1.0, 0.0, 0.0, -np.inf, np.inf)))

    @classmethod
    def joined(cls, warps: Sequence["Warp"], join: Callable[[list[Array]], Array]) -> "Warp":
        return cls(*(join(list(each)) for each in zip(*(warp.numbers for warp in warps))))

    @property
    def numbers(self) -> list[Array]:
        return [getattr(self, one.name) for one in fields(self)]

    @property
    def bends(self) -> Array:
        return self.first < self.last

    def map(self, function: Callable[[Array], Array]) -> "Warp":
        """With a function, such as a shift or a new shape, applied to all six."""
        return Warp(*map(function, self.numbers))

    def __getitem__(self, index: Any) -> "Warp":
        return self.map(lambda numbers: numbers[index])

    def __call__(self, y: ArrayLike) -> Array:
        y, reach = np.asarray(y, dtype=float), self.centre - self.pole
        inner = np.clip(y, self.first, self.last)
        ratio = (inner - self.pole) / reach
        return self.centre + reach * np.log(ratio) + (y - inner) / ratio

    def inverse(self, z: ArrayLike) -> Array:
        """The y of each z, whatever the bounds."""
        z, reach = np.asarray(z, dtype=float), self.centre - self.pole
        inner = np.clip(z, self(self.first), self(self.last))
        ratio = np.exp((inner - self.centre) / reach)
        return self.pole + reach * ratio + (z - inner) * ratio

    def slope(self, y: Array) -> Array:
        """dz / dy."""
        return (self.centre - self.pole) / (np.clip(y, self.first, self.last) - self.pole)

    def bending(self, y: Array, t: float) -> tuple[Array, Array]:
        """How z and log(dz / dy) change with t, in a warp that has t times this one's curvature."""
        reach, step = self.centre - self.pole, 1e-4
        more, less = (replace(self, pole=self.centre - reach / x) for x in (t + step, t - step))
        changes = more(y) - less(y), np.log(more.slope(y) / less.slope(y))
        return changes[0] / (2 * step), changes[1] / (2 * step)

    def measured(self, z: Array) -> Array:
        """What is recorded where the field and its noise come to z."""
        return np.clip(self.inverse(z), self.low, self.high)

    def moments(self, mean: Array, std: Array) -> tuple[Array, Array]:
        """The mean and variance of what is `measured` of a normal z.

        The arguments broadcast against the warp's own numbers.
        """
        ends = [self.low, self.first, self.last, self.high]
        table = np.stack(np.broadcast_arrays(self.centre, self.pole, *ends, *map(self, ends)), -1)
        which = np.arange(table[..., 0].size).reshape(table.shape[:-1])
        which, mean, std = np.broadcast_arrays(
            which, np.asarray(mean, float), np.asarray(std, float)
        )
        flat = (x.flatten() for x in (which, mean, std))
        found = warped_moments(table.reshape(-1, table.shape[-1]), *flat)
        return found[0].reshape(mean.shape), found[1].reshape(mean.shape)

    def distance(self, mean: Array, std: Array, y: Array) -> Array:
        """E max(Y - y, 0), for the Y that is `measured` of a normal z."""
        floor = np.clip(y, self.low, self.high)
        return replace(self, low=floor).moments(mean, std)[0] - np.minimum(y, self.high)


@dataclass(frozen=True)
class Transform:
    warp: Warp
    """With an entry for each output."""
    bounds: Array
    """Those at which y is censored, shape (2, p); infinite where there is none."""
    n_estimated: int
    log_slopes: float
    """The sum of log dz / dy over the values, which makes a likelihood of z one of y."""

    @classmethod
    def plain(cls, n_outputs: int) -> "Transform":
        warp = Warp.identity((n_outputs,))
        return cls(warp, np.array([warp.low, warp.high]), 0, 0.0)

    @classmethod
    def joined(cls, transforms: Sequence["Transform"]) -> "Transform":
        """That of separate outputs."""
        return cls(
            warp=Warp.joined([transform.warp for transform in transforms], np.concatenate),
            bounds=np.hstack([transform.bounds for transform in transforms]),
            n_estimated=sum(transform.n_estimated for transform in transforms),
            log_slopes=sum(transform.log_slopes for transform in transforms),
        )

    @property
    def warp_if_any(self) -> Warp | None:
        """None if y is neither warped nor bounded."""
        return None if self.is_plain else self.warp

    @property
    def is_plain(self) -> bool:
        return not (self.warp.bends.any() or np.isfinite(self.bounds).any())
