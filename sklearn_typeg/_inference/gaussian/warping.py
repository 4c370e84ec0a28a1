"""Choosing each output's warp, and guessing its censored values, by the survey's likelihood.

The warp, the guesses and the survey's covariance each depend on the other two, so they are
improved in turn: a stochastic EM algorithm (Celeux and Diebolt 1985).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ..._description.matern import MaternField
from ..._description.parameters import Survey
from ..._distribution import Warp
from ..._typing import Array
from ..data import Data
from ..problem import Problem
from .criterion import overdispersion, penalty
from .preparation import anisotropy_of, surveyor_of, to_survey
from .survey import Surveyor
from .whitening import Whitening

_GAPS = 2.0 ** np.arange(-5, 4.5, 0.5)
"""From the most extreme value to the pole, in mean absolute deviations."""
_TAIL = 0.02
"""The share of the values, in the long tail, that the warp leaves on its straight line. Were it to
bend up to the most extreme one, that one's slope would magnify every heavy tail into the mean."""
_FEWEST_VALUES = 20
"""Distinct ones. Fewer do not show the shape of a distribution."""
_ROUNDS, _CENSORED_ROUNDS = 2, 5
_LOG_BELOW, _LOG_ABOVE = 1e-100, 4.0
"""A logarithm that was asked for goes straight beyond these multiples of the extreme values."""
_LEAST_SPREAD = 0.1
"""Of the normal scores, which have none if every value is at one of two bounds."""


@dataclass
class Output:
    """One output in the user's units, by row of the data, with the search's present state."""

    wish: str | bool
    """ "auto", "log" or False."""
    y: Array
    """Clipped to the bounds."""
    errors: Array
    offset: Array
    """The base trend, of which only any held coefficients matter."""
    low: float
    high: float

    def __post_init__(self) -> None:
        self.values = self.y[~np.isnan(self.y)]
        self.varies = bool(np.ptp(self.values) > 0)
        self.side = (1 * (self.y >= self.high) - (self.y <= self.low)) * self.varies
        self.is_censored = bool(self.side.any())
        self.depth = np.zeros(len(self.y))
        """How far each censored value lies beyond its bound, in multiples of `unit`."""
        self.gain = 0.0
        """In log-likelihood, of the best warp over none."""
        self.warp = self.candidates[0]

    @cached_property
    def candidates(self) -> list[Warp]:
        """The first is the one that needs no evidence."""
        least, centre, most = np.quantile(self.values, [0, 0.5, 1])

        def warp(pole: float, first: float, last: float, low: float = self.low) -> Warp:
            return Warp(*map(np.asarray, (centre, pole, first, last, low, self.high)))

        if self.wish == "log":
            return [warp(0.0, _LOG_BELOW * least, _LOG_ABOVE * most, max(self.low, 0.0))]
        deviation = np.abs(self.values - centre).mean()
        straight = warp(
            centre - max(deviation, abs(centre)) if self.varies else centre - 1 - abs(centre),
            centre,
            centre,
        )
        if not self.wish or len(np.unique(self.values)) < _FEWEST_VALUES:
            return [straight]
        lower, upper = np.quantile(self.values, [_TAIL, 1 - _TAIL])
        warps = [warp(least - deviation * gap, least, upper) for gap in _GAPS]
        warps += [warp(most + deviation * gap, lower, most) for gap in _GAPS]
        return [straight, *(one for one in warps if not one.first <= one.pole <= one.last)]

    def unit(self, warp: Warp) -> float:
        """The standard deviation of the warped values, had they been normal and not censored."""
        return float(warp(self.values).std() / max(self._scores.std(), _LEAST_SPREAD))

    def latent(self, warp: Warp) -> Array:
        beyond = self.side * self.depth * self.unit(warp) if self.is_censored else 0
        return warp(self.y) + beyond

    def errors_of(self, warp: Warp, whitening: Whitening) -> Array:
        return whitening.errors(self.latent(warp) - self.offset)

    def log_likelihood(self, warp: Warp, whitening: Whitening) -> float:
        """Up to a constant, with the trend and the overall variance at their best."""
        errors, rows = self.errors_of(warp, whitening), whitening.rows
        slopes = warp.slope(self.y[rows])
        if self.is_censored:
            slopes[self.side[rows] != 0] = self.unit(warp)
        return float(np.log(slopes).sum() + whitening.log_det + _fit(errors))

    def choose(self, whitening: Whitening) -> float:
        """Take the likeliest warp, and give its log-likelihood."""
        each = [self.log_likelihood(warp, whitening) for warp in self.candidates]
        self.warp = self.candidates[np.argmax(each)]
        return max(each)

    def guess(self, rng: np.random.Generator) -> None:
        """Start the depths as if the values were independent."""
        uniforms = 1 - rng.random(len(self.y))
        for side in (-1, 1):
            own = self.side == side
            share = own.sum() / len(self.values)
            self.depth[own] = special.ndtri(share) - special.ndtri(share * uniforms[own])

    @cached_property
    def _scores(self) -> Array:
        """Those of a normal sample that is censored as often."""
        n, below, above = len(self.values), (self.side < 0).sum(), (self.side > 0).sum()
        return special.ndtri(np.clip(np.arange(n) + 0.5, below, n - above) / n)


def _fit(errors: Array) -> float:
    return -len(errors) * np.log(max(errors @ errors / len(errors), 1e-300)) / 2


class WarpSearch:
    """Leaves each of the `outputs` with its warp and its depths."""

    def __init__(self, problem: Problem[MaternField], outputs: list[Output]) -> None:
        self._problem, self._outputs, self._rng = problem, outputs, np.random.default_rng(0)
        self._censored = any(one.is_censored for one in outputs)

    def run(self) -> Survey | None:
        """Gives the survey under those, if it needed one."""
        outputs, anisotropy = self._outputs, anisotropy_of(self._problem)
        free = {k: one for k, one in enumerate(outputs) if len(one.candidates) > 1}
        if not (free or self._censored):
            return None
        for k, one in enumerate(outputs):
            one.guess(self._rng)
            one.choose(Whitening.independent(self._problem.data, k))
        # The first guesses are white noise, which would pass for a nugget.
        data, _ = self._data()
        enough = (data.observed & ~self._guessed).sum(axis=0) >= _FEWEST_VALUES
        exact = replace(data, y=np.where(self._guessed & enough, np.nan, data.y))
        survey = self._surveyor(exact).run(
            to_survey(anisotropy), anisotropy.metric, settle_nu=False
        )
        for round_ in range(_CENSORED_ROUNDS if self._censored else _ROUNDS):
            data, scales = self._data()
            survey = self._surveyor(data).again(survey) if round_ else survey
            before, best = [one.warp for one in outputs], {}
            for k, one in enumerate(outputs):
                whitening = Whitening.of(data, k, survey, every=one.is_censored)
                if one.is_censored:
                    unit = one.unit(one.warp) / scales[k]
                    depth = whitening.imputed(data.y[:, k], one.side, unit * one.depth, self._rng)
                    one.depth = depth / unit
                best[k] = one.choose(whitening), overdispersion(one.errors_of(one.warp, whitening))
            if not self._censored and all(one.warp is x for one, x in zip(outputs, before)):
                break
        self._keep_if_it_pays({k: best[k] for k, one in free.items() if one.warp.bends}, survey)
        return survey

    def _keep_if_it_pays(self, best: dict[int, tuple[float, float]], survey: Survey) -> None:
        """By the Bayesian information criterion, against no warp with its own covariance."""
        if not best:
            return
        chosen = {k: self._outputs[k].warp for k in best}
        for k in best:
            self._outputs[k].warp = self._outputs[k].candidates[0]
        data, _ = self._data()
        survey = self._surveyor(data).again(survey)
        for k, (value, inflation) in best.items():
            one = self._outputs[k]
            whitening = Whitening.of(data, k, survey, every=one.is_censored)
            one.gain = value - one.log_likelihood(one.warp, whitening)
            if one.gain > inflation * penalty(1, len(whitening.rows)):
                one.warp = chosen[k]

    @property
    def _guessed(self) -> Array:
        return np.column_stack([one.side != 0 for one in self._outputs])

    def _surveyor(self, data: Data) -> Surveyor:
        return surveyor_of(self._problem, data)

    def _data(self) -> tuple[Data, Array]:
        """At the present warps and depths, centred and scaled; and the scales."""
        data, ys, errors = self._problem.data, [], []
        for k, one in enumerate(self._outputs):
            residuals = Whitening.independent(data, k).residuals(one.latent(one.warp) - one.offset)
            ys.append(np.where(data.observed[:, k], residuals, np.nan))
            errors.append(np.nan_to_num(one.errors * one.warp.slope(one.y)))
        scales = np.sqrt(np.nanmean(np.square(ys), axis=1))
        scales = np.where(scales > 0, scales, 1.0)
        y, known = np.transpose(ys) / scales, (np.transpose(errors) / scales) ** 2
        return replace(data, y=y, known=known), scales
