"""How the pilot turns each output into Gaussian data, under a warp or under a link.

The warp, the effects, the outliers, the imputed values and the covariance depend on each other, so
they are improved in turn: a stochastic EM algorithm (Celeux and Diebolt 1985).

The sites, the effects and the covariance depend on each other, so they are improved in turn.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._arrays import row_numbers
from ..._distribution.sites import LawOf, Site
from ..._mesh import rows_of
from ..._model.choice import accept
from ..._model.parameters import FEW_VALUES
from ..._typing import Array, Values
from ..data import Data
from ..outliers import Outliers, winsorised, without_wild
from ..propagation import DAMPING
from .output import Output, noise_factors
from .vecchia import Vecchia
from .whitening import Whitening

_CENSORED_ROUNDS = 5
_ROUNDS = 5


class PilotValues(ABC):
    """Improves the state of the `outputs` and the covariance in turn.

    If `robust`, the covariance is fitted to winsorised values. A `heavy_tailed` nugget will take
    the lone outliers for errors of measurement, so they are left out.
    """

    def __init__(
        self,
        data: Data,
        outputs: Sequence[Output],
        robust: bool = False,
        heavy_tailed: bool = False,
    ) -> None:
        self._given, self.outputs = data, outputs
        self._robust, self._heavy_tailed = robust, heavy_tailed
        self._left_out = np.zeros(data.y.shape, bool)

    @property
    @abstractmethod
    def is_needed(self) -> bool:
        """Whether the outputs have anything to settle."""

    @abstractmethod
    def start(self) -> Data:
        """The data for a first fit of the covariance."""

    @abstractmethod
    def run(self, fit: Vecchia) -> tuple[Data, Vecchia]:
        """From a fit to the `start`, the settled data and the latest fit."""

    @abstractmethod
    def _independent(self, k: int) -> Whitening:
        """Output k's, before anything is known of the covariance."""

    def rescaled(self, fixed: Values) -> Values:
        """Held parameters, in the units of the data under the present warps."""
        if "nugget_std" not in fixed:
            return fixed
        factors = np.array([one.scale for one in self.outputs]) / self.data()[1]
        return fixed | {"nugget_std": factors * fixed["nugget_std"]}

    def gain(self, larger: Vecchia, smaller: Vecchia) -> float:
        """What the larger of two models of these values adds to their log-likelihood."""
        return larger.likelihood.value - smaller.likelihood.value

    def _without_lone(self, data: Data) -> Data:
        return replace(data, y=np.where(self._left_out, np.nan, data.y))

    def refit(self, fit: Vecchia, data: Data) -> Vecchia:
        return fit.on(self.calmed(data, fit))

    def calmed(self, data: Data, fit: Vecchia) -> Data:
        """The values that a covariance is fitted to."""
        return winsorised(data, fit.metric) if self._robust else data

    def data(self) -> tuple[Data, Array]:
        """At the present warps and depths, centred and scaled; and the scales."""
        data, ys, known, scales = self._given, [], [], []
        for k, one in enumerate(self.outputs):
            fitted, variance = (one.effects.fitted, one.effects.variance) if one.effects else (0, 0)
            latent = one.latent(one.warp) - fitted
            bulk = without_wild(latent) if self._heavy_tailed else latent
            residuals = self._independent(k).residuals(bulk - one.offset)
            scales.append(np.sqrt(np.mean(residuals[data.observed[:, k]] ** 2)) or 1.0)
            ys.append((residuals + (latent - bulk)) / scales[k])
            error = np.nan_to_num(one.errors * one.warp.slope(one.y))
            known.append((error / scales[k]) ** 2 + variance / scales[k] ** 2)
        sites = replace(data.sites, noise=noise_factors([one.noise for one in self.outputs]))
        data = replace(data, sites=sites, y=np.transpose(ys), known=np.transpose(known))
        return self._without_lone(data), np.array(scales)


def changes_in_time(data: Data) -> Data:
    """In time, and if most sites are revisited: each value less its site's last one, over sqrt(2).

    What lasts would otherwise count anew at every step, and its accidents would pass for
    anisotropy. The changes have the moving field's shape in space, and are nearly independent.
    """
    sites = data.sites
    if sites.time is None:
        return data
    site, known = row_numbers(np.c_[sites.points, sites.replicate]), data.known.copy()
    order, changes = np.lexsort((sites.time, site)), np.full(data.y.shape, np.nan)
    for k, y in enumerate(data.y.T):
        rows = order[data.observed[order, k]]
        again = site[rows[1:]] == site[rows[:-1]]
        if 2 * again.sum() < len(rows):
            return data
        changes[rows[1:][again], k] = np.diff(y[rows])[again] / np.sqrt(2)
        known[rows[1:], k] = (known[rows[1:], k] + known[rows[:-1], k]) / 2
    return replace(data, y=changes, known=known)


class WarpedValues(PilotValues):
    """Leaves each of the `outputs` with its warp and its depths."""

    def __init__(self, data: Data, outputs: Sequence[Output], heavy_tailed: bool) -> None:
        super().__init__(data, outputs, robust=True, heavy_tailed=heavy_tailed)
        self._censored, self._rng = any(x.is_censored for x in outputs), np.random.default_rng(0)

    @property
    def is_needed(self) -> bool:
        return any(x.needs_every_row or len(x.candidates) > 1 or x.warp.bends for x in self.outputs)

    def start(self) -> Data:
        """Under the warps that suit independent values.

        The censored ones are left out, since as white noise they would pass for a nugget.
        """
        if not self.is_needed:
            return self._given
        for k, one in enumerate(self.outputs):
            one.impute_independently(self._rng)
            one.choose(self._independent(k))
        data, censored = self.data()[0], np.transpose([x.side != 0 for x in self.outputs])
        enough = (data.observed & ~censored).sum(axis=0) >= FEW_VALUES
        return replace(data, y=np.where(censored & enough, np.nan, data.y))

    def run(self, fit: Vecchia) -> tuple[Data, Vecchia]:
        outputs = self.outputs
        if self._heavy_tailed:
            exact = np.transpose([one.side == 0 for one in outputs])
            self._left_out = (Outliers.of(self._given.in_metric(fit.metric)).lone != 0) & exact
        if not self.is_needed:
            return self._without_lone(self.start()), fit
        for round_ in range(_CENSORED_ROUNDS if self._censored else 1):
            data, scales = self.data()
            fit = self.refit(fit, data) if round_ or not self._censored else fit
            best = []
            whitenings = [
                Whitening.of(data, k, fit, one.needs_every_row) for k, one in enumerate(outputs)
            ]
            for one, whitening, y, scale in zip(outputs, whitenings, data.y.T, scales):
                if one.is_censored:
                    unit = one.unit(one.warp) / scale
                    one.depth = whitening.imputed(y, one.side, unit * one.depth, self._rng) / unit
                best.append(one.choose(whitening))
        self._judge(best, whitenings, fit)
        return self.data()[0], fit

    def _judge(self, best: list[float], whitenings: list[Whitening], fit: Vecchia) -> None:
        """Each warp that bends against none, which gets effects and a covariance of its own."""
        bent = {
            k: one for k, one in enumerate(self.outputs) if one.wish == "auto" and one.warp.bends
        }
        chosen = {k: (one.warp, one.effects) for k, one in bent.items()}
        for k, one in bent.items():
            one.warp = one.candidates[0]
            one.regress(whitenings[k])
        data = self.data()[0]
        fit = self.refit(fit, data) if bent else fit
        for k, one in bent.items():
            model = one.regress(Whitening.of(data, k, fit, one.needs_every_row))
            gain = best[k] - one.log_likelihood(one.warp, model, robust=True)
            one.decision = accept(gain, 1, len(model.rows))
            if one.decision.kept:
                one.warp, one.effects = chosen[k]

    def gain(self, larger: Vecchia, smaller: Vecchia) -> float:
        return robust_gain(larger, smaller)

    def _independent(self, k: int) -> Whitening:
        return Whitening.independent(self._given, k)


def robust_gain(larger: Vecchia, smaller: Vecchia) -> float:
    """What a larger model gains under Student's t law, so that no few values can decide."""
    return larger.likelihood.robust_value - smaller.likelihood.robust_value


class PropagatedValues(PilotValues):
    """Leaves each output with working values and their errors. None is warped or winsorised."""

    def __init__(self, data: Data, outputs: Sequence[Output], law: LawOf) -> None:
        """The `law` is the family's with no nugget of its own, since the pilot's is normal."""
        super().__init__(data, outputs)
        self._law = law

    @property
    def is_needed(self) -> bool:
        return True

    def start(self) -> Data:
        for k, one in enumerate(self.outputs):
            one.regress(self._independent(k))
        return self.data()[0]

    def run(self, fit: Vecchia) -> tuple[Data, Vecchia]:
        data, scales = self.data()
        for _ in range(_ROUNDS):
            for k, one in enumerate(self.outputs):
                whitening = Whitening.of(data, k, fit, every=True)
                one.regress(whitening)
                self._renew(k, whitening, scales[k])
            data, scales = self.data()
            fit = fit.on(data)
        for k, one in enumerate(self.outputs):
            if one.basis:
                one.regress(Whitening.of(data, k, fit, every=True))
        return self.data()[0], fit

    def _renew(self, k: int, whitening: Whitening, scale: float) -> None:
        """From cavities that include the nugget, which here is always normal."""
        one, responses = self.outputs[k], self._given.responses
        assert responses is not None
        errors = whitening.errors(one.y - one.offset - (one.effects.fitted if one.effects else 0))
        rows = np.sort(whitening.rows)
        columns, y, noise = whitening.matrix[:, rows], one.y[rows], one.errors[rows] ** 2
        precision = columns.power(2).sum(axis=0)
        mean, variance = y - errors @ columns / precision, scale**2 / precision - noise
        law = self._law(mean, variance.clip(0), responses.exposure[rows, 0], 0.0)
        site = Site(y, noise, 0 * y).towards(law.site(responses.y[rows, k]), DAMPING)
        one.y[rows], one.errors[rows] = site.value, np.sqrt(site.variance)

    def _independent(self, k: int) -> Whitening:
        """Working values differ widely in weight. The field is taken to add a variance of one."""
        rows = np.flatnonzero(self._given.observed[:, k])[:, None]
        weights = (1 + self.outputs[k].errors[rows] ** 2) ** -0.5
        matrix = rows_of(weights, rows, len(self._given.y))
        return Whitening(matrix, rows[:, 0], self._given.sites.design[:, k])
