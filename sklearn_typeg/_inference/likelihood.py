"""The exact likelihood of a Gaussian field."""

from functools import partial

import numpy as np

from .._model.field import Field, FieldModel
from .._model.parameters import Space
from .._runtime import Mapper
from .._threads import together
from .._typing import Array
from .data import Data
from .observations import Observations
from .posterior import Posterior, Weights, trend_of
from .score import Score, Tangents
from .trend import without_trend


class GaussianLikelihood:
    """The log-likelihood at x, plain or `restricted`, with beta at its best estimate."""

    settled = True
    """Whether any iteration for working data has converged."""
    working: Data | None = None
    """The working data at x, if they depend on the parameters."""
    ahead: Data | None = None
    """The working data after one more update, from which the next evaluation may start."""

    def __init__(
        self,
        model: FieldModel,
        replicates: list[Observations],
        space: Space,
        x: Array,
        restricted: bool = False,
        mapper: Mapper = map,
    ) -> None:
        self._field, self._probe, self._map = Field(model, space.values(x)), space.probe(x), mapper
        self.posteriors: list[Posterior]
        self._size, self._restricted = len(x), restricted
        self.condition(replicates)

    def condition(self, replicates: list[Observations]) -> None:
        """Compute the posteriors, beta and the log-likelihood for new data, at the same x."""
        self.posteriors, restricted = [], self._restricted  # The last factorisations are large.
        self.posteriors, _ = together(
            lambda: list(self._map(partial(Posterior, self._field), replicates)),
            lambda: self._field.prior,
            worthwhile=self._field.model.operator.is_large,
        )
        trend = trend_of(self.posteriors)
        self.beta, self._root = trend.beta, trend.root if restricted else None
        self.means = [posterior.mean(self.beta) for posterior in self.posteriors]
        self.plain = sum(map(Posterior.log_likelihood, self.posteriors, self.means))
        precision, centre = replicates[0].prior
        self.value = self.plain + (trend.restriction if restricted else 0.0)
        self.value -= precision @ (self.beta - centre) ** 2 / 2
        self._precision = np.append(np.zeros(self._size), precision if restricted else [])

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient in x and the average information, summed over the replicates."""
        tangents = Tangents(self._field, self._probe)

        def share(posterior: Posterior, mean: Weights) -> tuple[Array, Array]:
            score = Score(posterior, mean, tangents)
            gradient, information, _ = together(
                lambda: score.gradient(score.slopes(self._root)),
                lambda: score.information(self._root is not None),
                lambda: tangents.log_det,
                worthwhile=self._field.model.operator.is_large,
            )
            return gradient, information

        gradients, informations = zip(*self._map(share, self.posteriors, self.means))
        information = np.sum(informations, axis=0) + np.diag(self._precision)
        return np.sum(gradients, axis=0), without_trend(information, self._size)
