"""The warp: a monotone transform between measurements y and the scale on which the field lives.

For a normal z on the warped scale, y as a function of t = (z - mean) / std has five pieces:
constant, straight, exponential, straight and constant. Each piece's moments have closed forms,
which are taken about the median of y to limit rounding error.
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
"""The number of standard deviations beyond which a normal's probability is negligible."""
_FAR = 40.0
"""The number of standard deviations beyond which a normal's density underflows to zero."""


@kernel
def warped_moments(warps: Array, which: Array, means: Array, stds: Array) -> Array:
    """The mean and variance of y, shape (2, n), for normals z with these `means` and `stds`.

    `which` is each normal's row of `warps`. A row has the centre, the pole, then low, first, last
    and high in the units of y, and then those four on the warped scale.
    """
    moments = np.empty((2, len(means)))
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
        mass, moment1, moment2, shift, square = 1.0 * (first < 0 <= last), 0.0, 0.0, 0.0, 0.0
        if first < rate <= last:
            moment1 = reach * math.exp(level + rate**2 / 2)
        if first < 2 * rate <= last:
            moment2 = reach**2 * math.exp(2 * (level + rate**2))
        for upper in range(2):
            sign, knot, bound = 2 * upper - 1, warps[k, 3 + upper], high if upper else low
            t, end = (last, t_high) if upper else (first, t_low)
            if sign * t > _SURE + 2 * abs(rate):
                continue
            at_t, height = density(t), min(max(knot, low), high) - pole
            if curved:
                mass -= sign * at_t * mills(t)
                moment1 -= sign * at_t * height * mills(t - rate)
                moment2 -= sign * at_t * height**2 * mills(t - 2 * rate)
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
            shift, square = (
                shift + gap * mass + moment1,
                square + gap * (gap * mass + 2 * moment1) + moment2,
            )
        known = not (math.isnan(mean) or math.isnan(std))
        moments[0, i] = min(max(median + shift, low), high) if known else np.nan
        moments[1, i] = max(square - shift**2, 0.0) if known else np.nan
    return moments


@kernel
def _beyond(
    level: float, slope: float, bound: float, start: float, at_start: float, end: float
) -> tuple[float, float]:
    """The parts of E x and E x^2 that come from t > `start`, for a standard normal t.

    Here x = level + slope t up to t = `end`, and x = `bound` after. `at_start` is the normal
    density at `start`.
    """
    start, at_end, after = max(start, -_FAR), 0.0, 0.0
    end = min(max(end, -_FAR), _FAR)
    if end < _FAR:
        at_end = density(end)
        after = at_end * mills(end)
    else:
        bound = 0.0  # The bound may be infinite, and has no probability here.
    mass = (start < 0 <= end) + at_start * mills(start) - after
    moment1, moment2, after = (
        at_start - at_end,
        mass + start * at_start - end * at_end,
        after + (end < 0),
    )
    square = level**2 * mass + 2 * level * slope * moment1 + slope**2 * moment2
    return level * mass + slope * moment1 + bound * after, square + bound**2 * after


@dataclass(frozen=True)
class Warp:
    """A shifted logarithm that takes measurements y to the scale z on which the field lives.

    From y = `first` to `last`, z = centre + d log((y - pole) / d), with d = centre - pole.
    The warp leaves the centre fixed, with slope one. A pole below the data draws in a long right
    tail, and a pole above them a long left tail. Beyond `first` and `last` the warp is a straight
    line, which keeps all moments finite. A measurement is then clipped to `low` and `high`.

    All six fields are in the units of y, and broadcast against it.
    """

    centre: Array
    pole: Array
    first: Array
    last: Array
    low: Array
    high: Array

    @classmethod
    def identity(cls, shape: tuple[int, ...] = ()) -> "Warp":
        """The warp z = y, which has no curved piece and no bounds."""
        return cls(*(np.full(shape, x) for x in (0.0, -1.0, 0.0, 0.0, -np.inf, np.inf)))

    @classmethod
    def joined(cls, warps: Sequence["Warp"], join: Callable[[list[Array]], Array]) -> "Warp":
        """Combine several warps into one, by applying `join` to each of their six arrays."""
        return cls(*(join(list(arrays)) for arrays in zip(*(warp.numbers for warp in warps))))

    @property
    def numbers(self) -> list[Array]:
        """The warp's six arrays: centre, pole, first, last, low and high."""
        return [getattr(self, field.name) for field in fields(self)]

    @property
    def bends(self) -> Array:
        """Whether each entry of the warp has a curved piece."""
        return self.first < self.last

    def map(self, function: Callable[[Array], Array]) -> "Warp":
        """Apply a function, such as a shift or a reshape, to all six of the warp's arrays."""
        return Warp(*map(function, self.numbers))

    def __getitem__(self, index: Any) -> "Warp":
        return self.map(lambda numbers: numbers[index])

    def __call__(self, y: ArrayLike) -> Array:
        """The warped value z of each y."""
        y, reach = np.asarray(y, dtype=float), self.centre - self.pole
        inner = np.clip(y, self.first, self.last)
        ratio = (inner - self.pole) / reach
        return self.centre + reach * np.log(ratio) + (y - inner) / ratio

    def inverse(self, z: ArrayLike) -> Array:
        """The y of each warped value z, without clipping to the bounds."""
        z, reach = np.asarray(z, dtype=float), self.centre - self.pole
        inner = np.clip(z, self(self.first), self(self.last))
        ratio = np.exp((inner - self.centre) / reach)
        return self.pole + reach * ratio + (z - inner) * ratio

    def slope(self, y: Array) -> Array:
        """The warp's derivative dz / dy at y."""
        return (self.centre - self.pole) / (np.clip(y, self.first, self.last) - self.pole)

    def bending(self, y: Array, t: float) -> tuple[Array, Array]:
        """The derivatives in t of z and log(dz / dy), for a warp with t times this curvature."""
        reach, step = self.centre - self.pole, 1e-4
        more, less = (replace(self, pole=self.centre - reach / x) for x in (t + step, t - step))
        changes = more(y) - less(y), np.log(more.slope(y) / less.slope(y))
        return changes[0] / (2 * step), changes[1] / (2 * step)

    def measured(self, z: Array) -> Array:
        """The y that is recorded for a warped value z: the inverse warp, clipped to the bounds."""
        return np.clip(self.inverse(z), self.low, self.high)

    def moments(self, mean: Array, std: Array) -> tuple[Array, Array]:
        """The mean and variance of ``measured(z)``, for a normal z with this `mean` and `std`.

        The arguments broadcast against the warp's arrays.
        """
        ends = [self.low, self.first, self.last, self.high]
        table = np.stack(np.broadcast_arrays(self.centre, self.pole, *ends, *map(self, ends)), -1)
        which = np.arange(table[..., 0].size).reshape(table.shape[:-1])
        which, mean, std = np.broadcast_arrays(
            which, np.asarray(mean, float), np.asarray(std, float)
        )
        flat = (x.flatten() for x in (which, mean, std))
        moments = warped_moments(table.reshape(-1, table.shape[-1]), *flat)
        return moments[0].reshape(mean.shape), moments[1].reshape(mean.shape)

    def distance(self, mean: Array, std: Array, y: Array) -> Array:
        """The expected excess E max(Y - y, 0), where Y = ``measured(z)`` for a normal z."""
        floor = np.clip(y, self.low, self.high)
        return replace(self, low=floor).moments(mean, std)[0] - np.minimum(y, self.high)


@dataclass(frozen=True)
class Transform:
    """A fit's transform of y: each output's warp and bounds, and their part in the likelihood."""

    warp: Warp
    """The warp, whose arrays have one entry for each output."""
    bounds: Array
    """The lower and upper bounds at which y is censored, shape (2, p); infinite if absent."""
    n_estimated: int
    """The number of warp parameters that were estimated, which the AIC counts."""
    log_slopes: float
    """The log Jacobian, the sum of log(dz / dy) over the training values. Adding it to the
    log-likelihood of z gives that of y."""

    @classmethod
    def plain(cls, n_outputs: int) -> "Transform":
        """The transform with no warp and no bounds."""
        warp = Warp.identity((n_outputs,))
        return cls(warp, np.array([warp.low, warp.high]), 0, 0.0)

    @classmethod
    def joined(cls, transforms: Sequence["Transform"]) -> "Transform":
        """Concatenate the transforms of separately fitted outputs into one."""
        return cls(
            warp=Warp.joined([transform.warp for transform in transforms], np.concatenate),
            bounds=np.hstack([transform.bounds for transform in transforms]),
            n_estimated=sum(transform.n_estimated for transform in transforms),
            log_slopes=sum(transform.log_slopes for transform in transforms),
        )

    @property
    def warp_if_any(self) -> Warp | None:
        """The warp, or None if y is neither warped nor bounded."""
        return None if self.is_plain else self.warp

    @property
    def is_plain(self) -> bool:
        """Whether no output is warped or bounded."""
        return not (self.warp.bends.any() or np.isfinite(self.bounds).any())
