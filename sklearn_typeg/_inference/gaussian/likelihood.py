"""The exact likelihood of a Gaussian field."""

import numpy as np

from ..._model.field import Field, FieldModel
from ..._model.parameters import Space
from ..._runtime import Mapper
from ..._typing import Array
from ..observations import Observations
from ..posterior import Posterior, Weights
from ..score import Score, Tangents
from ..trend import generalised_least_squares


class GaussianLikelihood:
    """The log-likelihood at x, with beta at its generalised least-squares estimate."""

    def __init__(
        self,
        model: FieldModel,
        replicates: list[Observations],
        space: Space,
        x: Array,
        mapper: Mapper = map,
    ) -> None:
        self._field, self._probe, self._map = Field(model, space.values(x)), space.probe(x), mapper
        self._posteriors = list(mapper(lambda seen: Posterior(self._field, seen), replicates))
        self.beta = generalised_least_squares(
            [(one.observations.design, one.solved_design) for one in self._posteriors],
            [seen.y for seen in replicates],
        )
        self._means = [posterior.mean(self.beta) for posterior in self._posteriors]
        self.value = sum(map(Posterior.log_likelihood, self._posteriors, self._means))

    def derivatives(self) -> tuple[Array, Array]:
        tangents = Tangents(self._field, self._probe)

        def share(posterior: Posterior, mean: Weights) -> tuple[Array, Array]:
            score = Score(posterior, mean, tangents)
            return score.gradient(), score.information()

        gradients, informations = zip(*self._map(share, self._posteriors, self._means))
        return np.sum(gradients, axis=0), np.sum(informations, axis=0)
