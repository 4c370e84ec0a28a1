"""The pilot's state for each output: its warp, its shrunken effects and its imputed values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ..._distribution import Warp
from ..._model.choice import Decision
from ..._model.parameters import FEW_VALUES
from ..._typing import Array
from ..outliers import without_wild
from . import student
from .regression import Basis, Estimate, Regressed, Regression
from .whitening import Whitening

_GAPS = 2.0 ** np.arange(-5, 4.5, 0.5)
"""The candidate distances from the extreme value to a warp's pole, in mean absolute deviations."""
_TAIL = 0.02
"""The share of the values, in the long tail, that has no say in where the warp goes straight. Were
it to bend up to any outlier, its slope there would magnify every heavy tail into the mean."""
_LOG_BELOW = 1e-100
"""A logarithm that the user asked for goes straight below this multiple of the smallest value."""
_LOG_ABOVE = 4.0
"""A logarithm that the user asked for goes straight above this multiple of the largest value."""
_LEAST_SPREAD = 0.1
"""The floor on the normal scores' standard deviation, which is zero if all values are at bounds."""


@dataclass(frozen=True)
class Noise:
    """A model of the nugget's size: its log factor is `level` plus an effect of each covariate."""

    estimates: list[Estimate]
    level: float
    factor: Array
    """The factor on the nugget at each row of the data, with a root mean square of one."""
    freedom: float
    """The effective number of parameters of the effects."""


def noise_factors(each: list[Noise | None]) -> Array | None:
    """The factors on the nuggets of all outputs, shape (n, p); None if no output has any."""
    found = [noise.factor for noise in each if noise]
    return np.transpose([x.factor if x else 1 + 0 * found[0] for x in each]) if found else None


@dataclass
class Output:
    """The values of one output, with the pilot's present warp, effects and imputed values.

    Arrays are in the user's units, by row of the data.
    """

    number: int
    wish: str | Warp
    """The kind of warp that was asked for, as `WarpChoice` names them, or a warp that is held."""
    y: Array
    """The values, clipped to the censoring bounds `low` and `high`."""
    errors: Array
    """The known standard deviation of each value's measurement error."""
    offset: Array
    """The base trend, of which only any held coefficients matter."""
    scale: float
    """The size of one internal unit of y, in the user's units."""
    low: float
    high: float
    censored: Array
    """The side, -1 or 1, in each row that is censored at a limit of its own; 0 elsewhere."""
    basis: Basis
    """The columns of the shrunken effects, which all outputs share."""

    def __post_init__(self) -> None:
        self.values = self.y[~np.isnan(self.y)]
        self.varies = bool(np.ptp(self.values) > 0)
        self.side = (1 * (self.y >= self.high) - (self.y <= self.low)) * self.varies
        self.side = np.where(self.censored * ~np.isnan(self.y), self.censored, self.side)
        self.effects: Regressed | None = None
        self.noise: Noise | None = None
        self.is_censored = bool(self.side.any())
        self.depth = np.zeros(len(self.y))
        """How far each censored value lies beyond its bound, in multiples of `unit`."""
        self.decision: Decision | None = None
        """The rule's decision between the best warp and no warp."""
        self.warp = self.candidates[0]

    @cached_property
    def candidates(self) -> list[Warp]:
        """The warps to choose among. In an open choice the first is straight: the default."""
        least, centre, most = np.quantile(self.values, [0, 0.5, 1])

        def warp(pole: float, first: float, last: float, low: float = self.low) -> Warp:
            return Warp(*map(np.asarray, (centre, pole, first, last, low, self.high)))

        if isinstance(self.wish, Warp):
            return [
                replace(
                    self.wish, low=np.maximum(self.wish.low, self.low), high=np.asarray(self.high)
                )
            ]
        if self.wish == "log":
            return [warp(0.0, _LOG_BELOW * least, _LOG_ABOVE * most, max(self.low, 0.0))]
        deviation = np.abs(self.values - centre).mean()
        straight = warp(
            centre - max(deviation, abs(centre)) if self.varies else centre - 1 - abs(centre),
            centre,
            centre,
        )
        if self.wish == "none" or len(np.unique(self.values)) < FEW_VALUES:
            return [straight]
        lower, upper = np.quantile(self.values, [_TAIL, 1 - _TAIL])
        power = max(special.ndtri(1 / len(self.values)) / special.ndtri(_TAIL), 1)

        def end(pole: float, quantile: float) -> float:
            """The extreme of a lognormal sample with this pole, median and quantile at `_TAIL`."""
            expected = pole + (centre - pole) * ((quantile - pole) / (centre - pole)) ** power
            return float(np.clip(expected, least, most))

        poles = least - deviation * _GAPS
        # Positive values that span many orders of magnitude may need the plain logarithm.
        poles = np.append(0.0, poles) if poles[0] < 0 < least else poles
        tails = {
            "right": [warp(x, least, end(x, upper)) for x in poles],
            "left": [warp(x, end(x, lower), most) for x in most + deviation * _GAPS],
        }
        warps = [
            bent for side, each in tails.items() if self.wish in (side, "auto") for bent in each
        ]
        warps = [bent for bent in warps if not bent.first <= bent.pole <= bent.last]
        return [straight, *warps] if self.wish == "auto" or not warps else warps

    def unit(self, warp: Warp) -> float:
        """The standard deviation of the warped values, had they been normal and not censored."""
        return float(warp(self.values).std() / max(self._scores.std(), _LEAST_SPREAD))

    def latent(self, warp: Warp) -> Array:
        """The warped values, with the censored ones imputed."""
        beyond = self.side * self.depth * self.unit(warp) if self.is_censored else 0
        return warp(self.y) + beyond

    @property
    def needs_every_row(self) -> bool:
        """Whether the whitening must cover every value, as imputation and effects need."""
        return self.is_censored or bool(self.basis)

    def regress(self, whitening: Whitening) -> Whitening | Regression:
        """Estimate any shrunken effects under the present warp."""
        if not self.basis:
            return whitening
        regression = Regression(whitening, self.basis)
        self.effects = regression.fit(
            without_wild(self.latent(self.warp) - self.offset), self.number, self.effects
        )
        return regression

    def log_likelihood(
        self, warp: Warp, model: Whitening | Regression, robust: bool = False
    ) -> float:
        """The log-likelihood under `warp`, up to a constant, with the warp's Jacobian.

        The trend and the overall variance are profiled out. `robust` errors follow Student's t.
        """
        (errors, log_det), rows = model.marginal(self.latent(warp) - self.offset), model.rows
        slopes = warp.slope(self.y[rows])
        if self.is_censored:
            slopes[self.side[rows] != 0] = self.unit(warp)
        normal = -len(errors) * np.log(max(errors @ errors / len(errors), 1e-300)) / 2
        fit = student.log_likelihood(errors) if robust else normal
        return float(np.log(slopes).sum() + log_det + fit)

    def choose(self, whitening: Whitening) -> float:
        """Take the likeliest warp and its effects, and give their robust log-likelihood."""
        model, before = self.regress(whitening), self.warp
        self.warp = max(self.candidates, key=lambda warp: self.log_likelihood(warp, model))
        model = model if self.warp is before else self.regress(whitening)
        return self.log_likelihood(self.warp, model, robust=True)

    def impute_independently(self, rng: np.random.Generator) -> None:
        """Draw each censored value's first `depth`, as if the values were independent normals."""
        uniforms = 1 - rng.random(len(self.y))
        for side in (-1, 1):
            on_side = self.side == side
            share = on_side.sum() / len(self.values)
            self.depth[on_side] = special.ndtri(share) - special.ndtri(share * uniforms[on_side])

    @cached_property
    def _scores(self) -> Array:
        """The normal scores of a sample of this size that is censored as often on each side."""
        n, below, above = len(self.values), (self.side < 0).sum(), (self.side > 0).sum()
        return special.ndtri(np.clip(np.arange(n) + 0.5, below, n - above) / n)


@dataclass(frozen=True)
class Measurements:
    """All outputs in the user's units, by row of the pilot's data; shape (n, p)."""

    y: Array
    errors: Array
    sides: Array
    offset: Array
    scale: Array
    basis: Basis

    def outputs(self, wishes: Sequence[str | Warp], bounds: Array) -> list[Output]:
        """An `Output` for each column, with its warp in `wishes` and its censoring `bounds`."""
        y, errors, offset, sides = (
            np.clip(self.y, *bounds).T,
            self.errors.T,
            self.offset.T,
            self.sides.T,
        )
        return [
            Output(k, wish, y[k], errors[k], offset[k], scale, low, high, sides[k], self.basis)
            for k, (wish, scale, low, high) in enumerate(zip(wishes, self.scale, *bounds))
        ]
