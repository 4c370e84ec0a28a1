"""Sharp interactions: products of steps or ramps in two covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.labels import Label, Labels
from .._model.choice import estimate
from .._typing import Array
from .effects import Effect, Learnt


@dataclass(frozen=True)
class Hinge:
    """A step or a ramp in one covariate, or one level of a category. It is zero in any gap."""

    covariate: int
    lower: float = 0.0
    upper: float = 0.0
    direction: int = 0
    """The hinge's shape. With 0 it is one in (lower, upper], and zero elsewhere. With 1 it rises
    from zero to one over that interval, and with -1 it falls from one to zero."""
    level: Label | None = None
    """The level of a category at which the hinge is one. If given, `lower` and `upper` are
    unused."""

    def __call__(self, x: Array, levels: Sequence[Label] = ()) -> Array:
        """The hinge's value at x. For a category, x holds indices into `levels`."""
        if self.level is not None:
            place = self.place_among(levels)
            return 1.0 * (x == place) * (place < len(levels))
        if not self.direction:
            return np.where((self.lower < x) & (x <= self.upper), 1.0, 0.0)
        ends = [0.0, 1.0][:: self.direction]
        return np.nan_to_num(np.interp(x, [self.lower, self.upper], ends))

    def place_among(self, levels: Sequence[Label]) -> int:
        """The index of the hinge's level in `levels`, or `len(levels)` if it is not among them."""
        return int(Labels.of(np.array([self.level], object), "A level").codes(list(levels))[0])

    def describe(self, name: str) -> str:
        """The hinge in words, for a covariate of this name."""
        lower, upper = f"{self.lower:.6g}", f"{self.upper:.6g}"
        if self.level is not None:
            return f"({name} is {self.level!r})"
        if self.direction:
            return "(a ramp in {} from {} to {})".format(name, *[lower, upper][:: self.direction])
        return f"({name} > {lower})" if np.isfinite(self.lower) else f"({name} <= {upper})"


@dataclass(frozen=True, kw_only=True)
class HingeProduct(Effect):
    """The product of two hinges, as in Friedman's (1991) adaptive regression splines."""

    name = "interaction"

    hinges: tuple[Hinge, ...]
    covariate: int = -1
    evidence: str = estimate("")

    @property
    def label(self) -> str:
        return self.column

    @property
    def factors(self) -> tuple[int, ...]:
        return tuple(hinge.covariate for hinge in self.hinges)

    @property
    def meaning(self) -> str:
        return "a sharp interaction"

    def __call__(self, values: Array, covariates: Sequence[Learnt]) -> Array:
        """The product of the hinges in each row of `values`, which has a column for each
        covariate."""
        factors = [x(values[:, x.covariate], covariates[x.covariate].levels) for x in self.hinges]
        return np.prod(factors, axis=0)

    def columns(self, covariate: Learnt, x: Array, points: Array) -> list[Any]:
        return [x[:, None]]
