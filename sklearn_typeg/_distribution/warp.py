"""A monotone transform between measurements y and the scale z on which the field lives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._typing import Array

_SURE = 8.0
"""Standard deviations beyond which a normal has no mass to speak of."""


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

    def measured(self, z: Array) -> Array:
        """What is recorded where the field and its noise come to z."""
        return np.clip(self.inverse(z), self.low, self.high)

    def moments(self, mean: Array, std: Array) -> tuple[Array, Array]:
        """The mean and variance of what is `measured` of a normal z.

        In t = (z - mean) / std it has five pieces: constant, straight, exponential, straight and
        constant. Each has closed forms, which are taken about the median to spare their rounding.
        """
        median = self.measured(mean)
        with np.errstate(over="ignore"):
            low, high = ((self(y) - mean) / std for y in (self.low, self.high))
            first, last = (np.clip((self(y) - mean) / std, low, high) for y in self._knots)
        pieces = [self._curved(mean, std, median, first, last)]
        for knot, start, end in zip(self._knots, (low, last), (first, high)):
            level = knot - median + (mean - self(knot)) / self.slope(knot)
            pieces.append(_straight(level, std / self.slope(knot), start, end))
        for bound, t in ((self.low, low), (self.high, -high)):
            if np.isfinite(bound).any():
                gap, mass = np.where(np.isfinite(bound), bound - median, 0), special.ndtr(t)
                pieces.append((gap * mass, gap**2 * mass))
        shift, square = (sum(each) for each in zip(*pieces))
        return np.clip(median + shift, self.low, self.high), np.maximum(square - shift**2, 0)

    def distance(self, mean: Array, std: Array, y: Array) -> Array:
        """E max(Y - y, 0), for the Y that is `measured` of a normal z."""
        floor = np.clip(y, self.low, self.high)
        return replace(self, low=floor).moments(mean, std)[0] - np.minimum(y, self.high)

    @property
    def _knots(self) -> tuple[Array, Array]:
        return self.first, self.last

    def _curved(
        self, mean: Array, std: Array, median: Array, start: Array, end: Array
    ) -> tuple[Array, Array]:
        """E x and E x^2 over start < t < end, of x = pole - median + reach exp(level + rate t)."""
        reach, gap = self.centre - self.pole, self.pole - median
        level, rate = (mean - self.centre) / reach, std / reach

        def power(k: int) -> Array:
            mass = _log_mass(start - k * rate, end - k * rate)
            return reach**k * np.exp(k * level + (k * rate) ** 2 / 2 + mass)

        mass, one, two = map(power, range(3))
        shift, square = gap * mass + one, gap**2 * mass + 2 * gap * one + two
        # A narrow component would lose its digits above, but is then simply lognormal.
        whole = (start < -_SURE) & (end > _SURE) & (np.abs(rate) < 1 / _SURE)
        half, double = (np.expm1(k * np.where(whole, rate, 0) ** 2) for k in (0.5, 2))
        return (
            np.where(whole, -gap * half, shift),
            np.where(whole, gap**2 * (double - 2 * half), square),
        )


def _straight(level: Array, slope: Array, start: Array, end: Array) -> tuple[Array, Array]:
    """E x and E x^2 over start < t < end, of x = level + slope t for a standard normal t."""
    a, b = (np.clip(t, -5 * _SURE, 5 * _SURE) for t in (start, end))
    at_a, at_b = (np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi) for t in (a, b))
    side = np.where(a > 0, -1, 1)
    mass = side * (special.ndtr(side * b) - special.ndtr(side * a))
    one, two = at_a - at_b, mass + a * at_a - b * at_b
    return level * mass + slope * one, level**2 * mass + 2 * level * slope * one + slope**2 * two


def _log_mass(start: Array, end: Array) -> Array:
    """log P(start < t < end), from whichever tail keeps its digits."""
    side, limit = np.where(start > 0, -1, 1), 1e100
    a, b = (special.log_ndtr(side * np.clip(t, -limit, limit)) for t in (start, end))
    with np.errstate(divide="ignore"):
        return np.maximum(a, b) + np.log(-np.expm1(-np.abs(a - b)))
