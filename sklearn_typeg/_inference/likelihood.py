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
from .posterior import Posterior, Weights, trend_terms
from .score import Score, Tangents
from .trend import Trend, without_trend


class GaussianLikelihood:
    """The log-likelihood at x, plain or `restricted`, with beta at its best estimate.

    Any prior variances of beta are at their best estimates too.
    """

    settled = True
    """Whether any iteration for working data has converged."""
    working: Data
    """The data at x: with the estimated prior, and any working values that depend on x."""

    def __init__(
        self,
        model: FieldModel,
        replicates: list[Observations],
        space: Space,
        x: Array,
        data: Data,
        restricted: bool = False,
        mapper: Mapper = map,
    ) -> None:
        self._field, self._probe, self._map = Field(model, space.values(x)), space.probe(x), mapper
        self.posteriors: list[Posterior]
        self._size, self._restricted, self.working = len(x), restricted, data
        self._prior_slope, self._log_prior = space.prior_slope, float(space.prior_slope @ x)
        self.condition(replicates)

    @property
    def ahead(self) -> Data:
        """The data from which the next evaluation may start."""
        return self.working

    def condition(self, replicates: list[Observations]) -> None:
        """Compute the posteriors, beta and the log-likelihood for new data, at the same x."""
        self.posteriors, restricted = [], self._restricted  # The last factorisations are large.
        self.posteriors, _ = together(
            lambda: list(self._map(partial(Posterior, self._field), replicates)),
            lambda: self._field.prior,
            worthwhile=self._field.model.operator.is_large,
        )
        terms = trend_terms(self.posteriors)
        self.working = self.working.with_estimated_prior(*terms)
        trend = Trend.under(self.working.trend_prior, *terms)
        self.beta, self._root = trend.beta, trend.root if restricted else None
        self.means = [posterior.mean(self.beta) for posterior in self.posteriors]
        self.plain = sum(map(Posterior.log_likelihood, self.posteriors, self.means))
        precision, centre = self.working.trend_prior
        self.value = self.plain + self._log_prior + (trend.restriction if restricted else 0.0)
        self.value -= precision @ (self.beta - centre) ** 2 / 2
        self.value += self.working.shrinkage.log_prior if self.working.shrinkage else 0.0
        self._precision = np.append(np.zeros(self._size), precision if restricted else [])

    @property
    def trend_freedom(self) -> Array:
        """Each coefficient's effective degrees of freedom under the restricted likelihood."""
        assert self._root is not None
        return np.asarray(1 - self.working.trend_prior[0] * (self._root**2).sum(axis=1))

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
        return np.sum(gradients, axis=0) + self._prior_slope, without_trend(information, self._size)
