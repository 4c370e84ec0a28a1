"""Choosing each output's warp, and imputing its censored values, by the pilot's likelihood.

The warp, the effects, the outliers, the imputed values and the covariance depend on each other, so
they are improved in turn: a stochastic EM algorithm (Celeux and Diebolt 1985).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._model.rule import accept
from ..._model.starts import FEW_VALUES
from ..data import Data
from ..outliers import Outliers
from .output import Output
from .values import PilotValues
from .vecchia import Vecchia
from .whitening import Whitening

_CENSORED_ROUNDS = 5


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
