"""Which choices an estimator's arguments leave to the data.

Each argument decides its own choice and no other. `specification="plain"` says no to all that they
leave open, and a held parameter rules out the choices that would change its meaning.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.bounds import bounds_of
from .._data.targets import Targets
from .._description.parts import Anisotropy, LocalScale, Smoothness
from .._description.units import TREND, is_optional_std
from .._typing import Array
from .._warnings import collecting
from .piloting import WarpWish

_RANGES = ("range", "kappa")
_OTHER_RANGES = ("long_kappa", "lasting_kappa")
_IN_UNITS_OF_Y = ("sigma", "nugget_std", *TREND)

PLAIN = "the specification is plain"
RANGE_HELD = "a range is held"
_VALUE_HELD = "a value in y's units is held"
_TIED = "too many values are tied"


@dataclass(frozen=True)
class Held:
    """The argument `fixed`, before its values are checked."""

    fixed: Mapping[str, Any] | None
    n_outputs: int

    def of(self, *names: str, but_zero: bool = False) -> Array:
        """For each output, whether any of these parameters is held."""
        held = np.zeros(self.n_outputs, bool)
        for name in (self.fixed or {}).keys() & names:
            entries = np.asarray((self.fixed or {})[name], dtype=object)
            given = [x is not None and x == x and not (but_zero and x == 0) for x in entries.flat]
            by_output = entries.ndim == 1 + (name == "coef") and len(entries) == len(held)
            held |= np.reshape(given, (len(held), -1)).any(axis=1) if by_output else any(given)
        return held

    @property
    def anything(self) -> bool:
        return bool(self.of(*self.fixed or ()).any())

    @property
    def range(self) -> Array:
        return self.of(*_RANGES)

    @property
    def covariance(self) -> bool:
        return bool((self.range & self.of("sigma")).any())

    def anisotropy(self, argument: bool | str) -> Anisotropy:
        """A range that is given as one number is meant to hold in every direction."""
        part = Anisotropy.asked(argument)
        if self.covariance:
            return part.settled(False, "range and sigma are held")
        ranges = self.of(*_RANGES, *_OTHER_RANGES)
        return part.settled(False, RANGE_HELD) if ranges.any() else part


@dataclass(frozen=True)
class MaternChoices:
    """The arguments of the two Matérn estimators, with nothing left to a default."""

    plain: bool
    """Whether every choice that the arguments leave open is refused."""
    held: Held
    warps: list[WarpWish]
    local_scale: LocalScale
    anisotropy: Anisotropy
    smoothness: Smoothness | None = None
    """That of an earlier fit to the same data, if it is to stay."""

    @classmethod
    def of(cls, estimator: Any, n_outputs: int, discrete: Array | bool = False) -> "MaternChoices":
        """A local scale is not tried on `discrete` outputs, since it would shrink on to a tie."""
        held = Held(estimator.fixed, n_outputs)
        plain = is_plain(estimator)
        optional = filter(is_optional_std, map(str, estimator.fixed or ()))
        free = (not plain) & ~held.of(*_IN_UNITS_OF_Y, *optional, but_zero=True)
        obstacle = PLAIN if plain else _VALUE_HELD

        warps = [WarpWish(estimator.warp)] * n_outputs
        if estimator.warp is None:
            warps = [WarpWish("auto") if one else WarpWish(False, obstacle) for one in free]
        scale = LocalScale.asked("auto" if estimator.local_scale is None else estimator.local_scale)
        if estimator.local_scale is None:
            tried, why_not = free & ~np.asarray(discrete), _TIED if free.any() else obstacle
            scale = replace(scale, outputs=tried) if tried.any() else scale.settled(False, why_not)
        anisotropy = held.anisotropy(estimator.anisotropy)
        anisotropy = anisotropy.settled(False, PLAIN) if plain else anisotropy
        return cls(plain, held, warps, scale, anisotropy)

    @property
    def seeks_cycles(self) -> bool:
        """Whether a drift and cycles are tried unasked. They would add to a held covariance."""
        return not (self.plain or self.held.covariance)


def is_plain(estimator: Any) -> bool:
    """Whether an estimator says no to every choice that its arguments leave open."""
    return bool(estimator.specification == "plain")


def bounds_for(estimator: Any, targets: Targets) -> Array:
    """The lower and upper bounds of y, with shape (2, p), and infinite where there is none."""
    return bounds_of(
        estimator.bounds, targets, estimator.bounds is None and not is_plain(estimator)
    )


def positive_values(estimator: Any, targets: Targets) -> Array:
    """y within its bounds, or an error if it has no logarithm."""
    with collecting():
        values = np.clip(targets.by_output, *bounds_for(estimator, targets))
    for k in np.flatnonzero((values <= 0).any(axis=0)).tolist():
        name = targets.describe(k)
        raise ValueError(
            f"warp='log' needs positive y, but {name} has {(values[:, k] <= 0).sum()} value(s) at "
            f"or below zero, down to {np.nanmin(values[:, k]):.6g}. Use warp='auto', which shifts "
            "y first. For values below a detection limit, TypeGFieldRegressor takes "
            "bounds=(limit, None)."
        )
    return values
