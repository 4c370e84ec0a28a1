"""Choosing each output's warp, and imputing its censored values, by the pilot's likelihood.

The warp, the outliers, the imputed values and the covariance each depend on the others, so they are
improved in turn: a stochastic EM algorithm (Celeux and Diebolt 1985).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ..._description.parameters import FEW_VALUES
from ..._description.rule import Decision, accept
from ..._distribution import Warp
from ..._typing import Array, Values
from ..data import Data
from ..outliers import Outliers, winsorised, without_wild
from . import student
from .vecchia import Vecchia
from .whitening import Whitening

_GAPS = 2.0 ** np.arange(-5, 4.5, 0.5)
"""From the most extreme value to the pole, in mean absolute deviations."""
_TAIL = 0.02
"""The share of the values, in the long tail, that the warp leaves on its straight line. Were it to
bend up to the most extreme one, that one's slope would magnify every heavy tail into the mean."""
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
    scale: float
    """The user's value of one unit of the problem's own data."""
    low: float
    high: float

    def __post_init__(self) -> None:
        self.values = self.y[~np.isnan(self.y)]
        self.varies = bool(np.ptp(self.values) > 0)
        self.side = (1 * (self.y >= self.high) - (self.y <= self.low)) * self.varies
        self.is_censored = bool(self.side.any())
        self.depth = np.zeros(len(self.y))
        """How far each censored value lies beyond its bound, in multiples of `unit`."""
        self.decision: Decision | None = None
        """On the best warp, against none."""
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
        if not self.wish or len(np.unique(self.values)) < FEW_VALUES:
            return [straight]
        lower, upper = np.quantile(self.values, [_TAIL, 1 - _TAIL])
        warps = [warp(least - deviation * gap, least, upper) for gap in _GAPS]
        warps += [warp(most + deviation * gap, lower, most) for gap in _GAPS]
        return [straight, *(one for one in warps if not one.first <= one.pole <= one.last)]

    def unit(self, warp: Warp) -> float:
        """The standard deviation of the warped values, had they been normal and not censored."""
        return float(warp(self.values).std() / max(self._scores.std(), _LEAST_SPREAD))

    def latent(self, warp: Warp) -> Array:
        """The warped values, with the censored ones imputed."""
        beyond = self.side * self.depth * self.unit(warp) if self.is_censored else 0
        return warp(self.y) + beyond

    def log_likelihood(self, warp: Warp, whitening: Whitening, robust: bool = False) -> float:
        """Up to a constant, with the trend and the overall variance at their best."""
        errors, rows = whitening.errors(self.latent(warp) - self.offset), whitening.rows
        slopes = warp.slope(self.y[rows])
        if self.is_censored:
            slopes[self.side[rows] != 0] = self.unit(warp)
        normal = -len(errors) * np.log(max(errors @ errors / len(errors), 1e-300)) / 2
        fit = student.log_likelihood(errors) if robust else normal
        return float(np.log(slopes * whitening.diagonal).sum() + fit)

    def choose(self, whitening: Whitening) -> None:
        """Take the likeliest warp."""
        self.warp = max(self.candidates, key=lambda warp: self.log_likelihood(warp, whitening))

    def impute_independently(self, rng: np.random.Generator) -> None:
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


class WarpSearch:
    """Leaves each of the `outputs` with its warp and its depths.

    If `robust`, the covariance is fitted to winsorised values. A `heavy_tailed` nugget will take
    the lone outliers for errors of measurement, so they are left out.
    """

    def __init__(
        self, data: Data, outputs: Sequence[Output], robust: bool, heavy_tailed: bool
    ) -> None:
        self._given, self._outputs = data, outputs
        self._robust, self._heavy_tailed = robust, heavy_tailed
        self._censored, self._rng = any(x.is_censored for x in outputs), np.random.default_rng(0)
        self.is_needed = self._censored or any(len(one.candidates) > 1 for one in outputs)
        self._left_out = np.zeros(data.y.shape, bool)

    def start(self) -> Data:
        """Under the warps that suit independent values.

        The censored ones are left out, since as white noise they would pass for a nugget.
        """
        if not self._outputs:
            return self._given
        for k, one in enumerate(self._outputs):
            one.impute_independently(self._rng)
            one.choose(Whitening.independent(self._given, k))
        data, censored = self._data()[0], np.transpose([x.side != 0 for x in self._outputs])
        enough = (data.observed & ~censored).sum(axis=0) >= FEW_VALUES
        return replace(data, y=np.where(censored & enough, np.nan, data.y))

    def rescaled(self, fixed: Values) -> Values:
        """Held parameters, in the units of the data under the present warps."""
        if not (self._outputs and "nugget_std" in fixed):
            return fixed
        factors = np.array([one.scale for one in self._outputs]) / self._data()[1]
        return fixed | {"nugget_std": factors * fixed["nugget_std"]}

    def run(self, fit: Vecchia) -> tuple[Data, Vecchia]:
        """From a fit to the `start`, the data under the chosen warps and the latest fit."""
        outputs = self._outputs
        if self._heavy_tailed:
            exact = np.transpose([one.side == 0 for one in outputs]) if outputs else True
            self._left_out = (Outliers.of(self._given.in_metric(fit.metric)).lone != 0) & exact
        if not self.is_needed:
            return self._without_lone(self.start()), fit
        for round_ in range(_CENSORED_ROUNDS if self._censored else _ROUNDS):
            data, scales = self._data()
            fit = self._refit(fit, data) if round_ or not self._censored else fit
            before = [one.warp for one in outputs]
            whitenings = [Whitening.of(data, k, fit, x.is_censored) for k, x in enumerate(outputs)]
            for one, whitening, y, scale in zip(outputs, whitenings, data.y.T, scales):
                if one.is_censored:
                    unit = one.unit(one.warp) / scale
                    one.depth = whitening.imputed(y, one.side, unit * one.depth, self._rng) / unit
                one.choose(whitening)
            if not self._censored and all(one.warp is x for one, x in zip(outputs, before)):
                break
        self._judge(whitenings, fit)
        return self._data()[0], fit

    def _judge(self, whitenings: list[Whitening], fit: Vecchia) -> None:
        """Each warp that bends against none, which gets a covariance of its own."""
        each = enumerate(self._outputs)
        best = {k: one.warp for k, one in each if one.warp is not one.candidates[0]}
        for k in best:
            self._outputs[k].warp = self._outputs[k].candidates[0]
        data = self._data()[0]
        fit = self._refit(fit, data) if best else fit
        for k, warp in best.items():
            one = self._outputs[k]
            whitening = Whitening.of(data, k, fit, one.is_censored)
            gain = one.log_likelihood(warp, whitenings[k], robust=True)
            gain -= one.log_likelihood(one.warp, whitening, robust=True)
            one.decision = accept(gain, 1, len(whitening.rows))
            one.warp = warp if one.decision.kept else one.warp

    def _without_lone(self, data: Data) -> Data:
        return replace(data, y=np.where(self._left_out, np.nan, data.y))

    def _refit(self, fit: Vecchia, data: Data) -> Vecchia:
        return fit.on(winsorised(data, fit.metric) if self._robust else data)

    def _data(self) -> tuple[Data, Array]:
        """At the present warps and depths, centred and scaled; and the scales."""
        data, ys, errors, scales = self._given, [], [], []
        for k, one in enumerate(self._outputs):
            latent = one.latent(one.warp)
            bulk = without_wild(latent) if self._heavy_tailed else latent
            residuals = Whitening.independent(data, k).residuals(bulk - one.offset)
            scales.append(np.sqrt(np.mean(residuals[data.observed[:, k]] ** 2)) or 1.0)
            ys.append((residuals + (latent - bulk)) / scales[k])
            errors.append(np.nan_to_num(one.errors * one.warp.slope(one.y)) / scales[k])
        data = replace(data, y=np.transpose(ys), known=np.transpose(errors) ** 2)
        return self._without_lone(data), np.array(scales)
