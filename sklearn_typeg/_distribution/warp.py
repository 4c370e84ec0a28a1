"""A monotone transform between measurements y and the scale z on which the field lives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._typing import Array
from .warp_moments import warped_moments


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
