"""How the pilot turns each output into Gaussian data, under a warp or under a link.

Under a warp (`WarpedValues`), the warp, the effects, the outliers, the imputed values and the
covariance depend on each other, so they are improved in turn: a stochastic EM algorithm (Celeux and
Diebolt 1985).

Under a link (`PropagatedValues`), the working values of expectation propagation, the effects and
the covariance are likewise improved in turn.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._arrays import row_numbers
from ..._distribution.sites import LawOf, PseudoObservation
from ..._mesh import rows_of
from ..._model.choice import accept
from ..._model.parameters import FEW_VALUES
from ..._typing import Array, Values
from ..censored import censored_site
from ..data import Data
from ..outliers import Outliers, winsorised, without_wild
from ..propagation import DAMPING
from . import student
from .output import Output, noise_factors
from .vecchia import Vecchia
from .whitening import Whitening

_CENSORED_ROUNDS = 5
"""The rounds of imputing and refitting that `WarpedValues` takes if any value is censored."""
_ROUNDS = 5
"""The rounds of updating the working values and refitting that `PropagatedValues` takes."""
_BESIDE_ERRORS = 2
"""How many times a warp's parameter counts in the BIC penalty if y has gross errors. Any that were
not left out can pass for skewness."""
_FARTHEST = 2.5
"""The multiple of the errors' robust scale to which a larger error is weighted down."""


class PilotValues(ABC):
    """The pilot's loop, which improves the state of the `outputs` and the covariance in turn.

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
        """Whether any output has a warp, effects, censored values or working values to estimate."""

    @abstractmethod
    def start(self) -> Data:
        """The data for a first fit of the covariance."""

    @abstractmethod
    def run(self, fit: Vecchia) -> tuple[Data, Vecchia]:
        """Iterate from a `fit` to the `start` data, and give the final data and the latest fit."""

    @abstractmethod
    def _independent(self, k: int) -> Whitening:
        """Output k's whitening for independent values, before the covariance is known."""

    def rescaled(self, fixed: Values) -> Values:
        """The `fixed` parameters, with any nugget in the units of the presently warped data."""
        if "nugget_std" not in fixed:
            return fixed
        factors = np.array([output.scale for output in self.outputs]) / self.data()[1]
        return fixed | {"nugget_std": factors * fixed["nugget_std"]}

    def gain(self, larger: Vecchia, smaller: Vecchia) -> float:
        """The log-likelihood that the `larger` of two fits to these values gains over the other."""
        return larger.likelihood.value - smaller.likelihood.value

    def _without_lone(self, data: Data) -> Data:
        return replace(data, y=np.where(self._left_out, np.nan, data.y))

    def refit(self, fit: Vecchia, data: Data) -> Vecchia:
        return fit.on(self.winsorised(data, fit))

    def winsorised(self, data: Data, fit: Vecchia) -> Data:
        """The data to fit a covariance to: winsorised if the pilot is robust."""
        return winsorised(data, fit.metric) if self._robust else data

    def weights(self, errors: Array) -> Array:
        """The factors on whitened `errors` that bring outliers in, if the pilot is robust.

        Under a link the rare large errors balance the many small ones, so all keep their weight.
        """
        if not self._robust:
            return np.ones(len(errors))
        reach = _FARTHEST * np.exp(student.log_scale(errors))
        return np.asarray(reach / np.maximum(np.abs(errors), reach))

    def data(self) -> tuple[Data, Array]:
        """The data under the present warps, effects and imputations, and each output's scale.

        The values are centred about the trend and divided by that scale.
        """
        data, ys, known, scales = self._given, [], [], []
        for k, output in enumerate(self.outputs):
            fitted, variance = (
                (output.effects.fitted, output.effects.variance) if output.effects else (0, 0)
            )
            latent = output.latent(output.warp) - fitted
            bulk = without_wild(latent) if self._heavy_tailed else latent
            residuals = self._independent(k).residuals(bulk - output.offset)
            scales.append(np.sqrt(np.mean(residuals[data.observed[:, k]] ** 2)) or 1.0)
            ys.append((residuals + (latent - bulk)) / scales[k])
            error = np.nan_to_num(output.errors * output.warp.slope(output.y))
            known.append((error / scales[k]) ** 2 + variance / scales[k] ** 2)
        sites = replace(data.sites, noise=noise_factors([output.noise for output in self.outputs]))
        data = replace(data, sites=sites, y=np.transpose(ys), known=np.transpose(known))
        return self._without_lone(data), np.array(scales)


def changes_in_time(data: Data) -> Data:
    """The data as changes in time: each value less its site's previous one, over sqrt(2).

    Data without time, or in which most values do not revisit a site, are returned as they are. The
    spatial field would otherwise count anew at every time step, and its chance patterns would pass
    for anisotropy. The changes have the spatial correlation of the spatio-temporal field, and are
    nearly independent.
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
    """The pilot's loop for a normal family: it chooses warps and imputes censored values."""

    def __init__(self, data: Data, outputs: Sequence[Output], heavy_tailed: bool) -> None:
        super().__init__(data, outputs, robust=True, heavy_tailed=heavy_tailed)
        self._censored, self._rng = any(x.is_censored for x in outputs), np.random.default_rng(0)

    @property
    def is_needed(self) -> bool:
        return any(x.needs_every_row or len(x.candidates) > 1 or x.warp.bends for x in self.outputs)

    def start(self) -> Data:
        """The data for a first fit of the covariance, under warps that suit independent values.

        Censored values are left out, since as white noise they would pass for a nugget.
        """
        if not self.is_needed:
            return self._given
        for k, output in enumerate(self.outputs):
            output.impute_independently(self._rng)
            output.choose(self._independent(k))
        data, censored = self.data()[0], np.transpose([x.side != 0 for x in self.outputs])
        enough = (data.observed & ~censored).sum(axis=0) >= FEW_VALUES
        return replace(data, y=np.where(censored & enough, np.nan, data.y))

    def run(self, fit: Vecchia) -> tuple[Data, Vecchia]:
        outputs = self.outputs
        if self._heavy_tailed:
            exact = np.transpose([output.side == 0 for output in outputs])
            self._left_out = (Outliers.of(self._given.in_metric(fit.metric)).lone != 0) & exact
        if not self.is_needed:
            return self._without_lone(self.start()), fit
        for round_ in range(_CENSORED_ROUNDS if self._censored else 1):
            data, scales = self.data()
            fit = self.refit(fit, data) if round_ or not self._censored else fit
            best = []
            whitenings = [
                Whitening.of(data, k, fit, output.needs_every_row)
                for k, output in enumerate(outputs)
            ]
            for output, whitening, y, scale in zip(outputs, whitenings, data.y.T, scales):
                self._impute(output, whitening, y, scale)
                best.append(output.choose(whitening))
        self._judge(best, whitenings, fit)
        for k, output in enumerate(outputs):
            # Without any exact value nothing sets the scale, and effects would grow without bound.
            has_scale = (np.isfinite(output.y) & (output.side == 0)).any()
            for _ in range(
                _CENSORED_ROUNDS * (output.is_censored and bool(output.basis)) * has_scale
            ):
                self._regress_on_bounds(k, fit)
        return self.data()[0], fit

    def _impute(self, output: Output, whitening: Whitening, y: Array, scale: float) -> None:
        """Draw any censored values of an output anew. `y` holds its data, in units of `scale`."""
        if output.is_censored:
            unit = output.unit(output.warp) / scale
            output.depth = whitening.imputed(y, output.side, unit * output.depth, self._rng) / unit

    def _regress_on_bounds(self, k: int, fit: Vecchia) -> None:
        """Estimate output k's effects from what its bounds tell, and impute under those effects.

        Where all values are censored, the imputed ones would hold an effect wherever it started.
        """
        (data, scales), output = self.data(), self.outputs[k]
        whitening, rows = Whitening.of(data, k, fit, every=True), np.flatnonzero(output.side)
        columns, unit = whitening.matrix[:, rows], output.unit(output.warp) / scales[k]
        variance, imputed = 1 / columns.power(2).sum(axis=0), output.depth.copy()
        excess = variance * (whitening.errors(data.y[:, k]) @ columns)
        depth, further = censored_site(unit * imputed[rows] - output.side[rows] * excess, variance)
        known = data.known.copy()
        output.depth[rows], known[rows, k] = depth / unit, known[rows, k] + further
        output.regress(Whitening.of(replace(data, known=known), k, fit, every=True))
        output.depth = imputed
        data, scales = self.data()
        self._impute(output, Whitening.of(data, k, fit, every=True), data.y[:, k], scales[k])

    def _judge(self, best: list[float], whitenings: list[Whitening], fit: Vecchia) -> None:
        """Keep each automatically chosen warp only if the rule prefers it to no warp.

        `best` has the warped outputs' log-likelihoods. The unwarped rival gets its own effects and
        covariance.
        """
        bent = {
            k: output
            for k, output in enumerate(self.outputs)
            if output.wish == "auto" and output.warp.bends
        }
        chosen = {k: (output.warp, output.effects) for k, output in bent.items()}
        for k, output in bent.items():
            output.warp = output.candidates[0]
            output.regress(whitenings[k])
        data = self.data()[0]
        fit = self.refit(fit, data) if bent else fit
        for k, output in bent.items():
            model = output.regress(Whitening.of(data, k, fit, output.needs_every_row))
            gain = best[k] - output.log_likelihood(output.warp, model, robust=True)
            output.decision = accept(
                gain, _BESIDE_ERRORS if self._left_out[:, k].any() else 1, len(model.rows)
            )
            if output.decision.kept:
                output.warp, output.effects = chosen[k]

    def gain(self, larger: Vecchia, smaller: Vecchia) -> float:
        return robust_gain(larger, smaller)

    def _independent(self, k: int) -> Whitening:
        return Whitening.independent(self._given, k)


def robust_gain(larger: Vecchia, smaller: Vecchia) -> float:
    """The log-likelihood that a larger model gains under Student's t, so no few values decide."""
    return larger.likelihood.robust_value - smaller.likelihood.robust_value


class PropagatedValues(PilotValues):
    """The pilot's loop for a family with a link, by expectation propagation.

    It leaves each output with working values and their errors. None is warped or winsorised.
    """

    def __init__(self, data: Data, outputs: Sequence[Output], laws: Sequence[LawOf]) -> None:
        """`laws` has the law of each output's y given its predictor."""
        super().__init__(data, outputs)
        self._laws = laws

    @property
    def is_needed(self) -> bool:
        return True

    def start(self) -> Data:
        for k, output in enumerate(self.outputs):
            output.regress(self._independent(k))
        return self.data()[0]

    def run(self, fit: Vecchia) -> tuple[Data, Vecchia]:
        data, scales = self.data()
        for _ in range(_ROUNDS):
            for k, output in enumerate(self.outputs):
                whitening = Whitening.of(data, k, fit, every=True)
                output.regress(whitening)
                self._renew(k, whitening, scales[k])
            data, scales = self.data()
            fit = fit.on(data)
        for k, output in enumerate(self.outputs):
            if output.basis:
                output.regress(Whitening.of(data, k, fit, every=True))
        return self.data()[0], fit

    def _renew(self, k: int, whitening: Whitening, scale: float) -> None:
        """Update output k's working values and errors by a damped expectation-propagation step.

        The cavities include the nugget, which in the pilot is always normal.
        """
        output, responses = self.outputs[k], self._given.responses
        assert responses is not None
        errors = whitening.errors(
            output.y - output.offset - (output.effects.fitted if output.effects else 0)
        )
        rows = np.sort(whitening.rows)
        columns, y, noise = whitening.matrix[:, rows], output.y[rows], output.errors[rows] ** 2
        precision = columns.power(2).sum(axis=0)
        mean, variance = y - errors @ columns / precision, scale**2 / precision - noise
        law = self._laws[k](mean, variance.clip(0), responses.exposure[rows, 0], 0.0)
        site = PseudoObservation(y, noise, 0 * y).towards(law.site(responses.y[rows, k]), DAMPING)
        output.y[rows], output.errors[rows] = site.value, np.sqrt(site.variance)

    def _independent(self, k: int) -> Whitening:
        """Output k's whitening for independent values, weighted by their unequal precisions.

        The field is taken to add a variance of one to each working value's error.
        """
        rows = np.flatnonzero(self._given.observed[:, k])[:, None]
        weights = (1 + self.outputs[k].errors[rows] ** 2) ** -0.5
        matrix = rows_of(weights, rows, len(self._given.y))
        return Whitening(matrix, rows[:, 0], self._given.sites.design[:, k])
