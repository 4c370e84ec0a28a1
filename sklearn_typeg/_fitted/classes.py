"""The probabilities of three or more classes, each of which was fitted against the rest.

At each row one constant is added to all the logits, so that the probabilities sum to one. A class's
fit does not know where another class is nearly certain, so the logits' means may also be multiplied
by one factor (temperature scaling), if that predicts left-out labels better.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import special
from scipy.optimize import minimize_scalar

from .._data.table import Table
from .._distribution import PredictiveDistribution
from .._distribution.tilted import tilted
from .._families.counts import Binomial
from .._families.linked import Linked, RateDistribution
from .._inference.prediction.latent import Latent
from .._model.choice import AS_SPECIFIED, BY_BIC, accept, grounds
from .._model.nugget import Nugget
from .._runtime import our_threads
from .._specification import SpecificationByOutput
from .._typing import Array
from .._warnings import warn_unconverged
from .forecast import Marginals
from .outputs import OutputModels

_MOST_STEPS = 50
"""The most Newton steps in making the probabilities sum to one."""
_LONGEST_STEP = 4.0
"""The limit on the first Newton step, in logits. It doubles with each step."""
_TOLERANCE = 1e-10
"""How near zero the logarithm of the probabilities' sum must come."""
_FACTORS = (0.5, 2.0)
"""The least and the greatest factor on the logits."""
_JUDGED = 1000
"""The most training rows from which the factor on the logits is estimated."""


@dataclass(frozen=True, kw_only=True)
class Classes(OutputModels):
    """The models of three classes or more, whose `outputs` are the labels."""

    factor: float
    """The factor on the logits' means (temperature scaling); one if there is none."""

    @classmethod
    def of(cls, fits: OutputModels, names: Sequence[str], scales: bool | None) -> "Classes":
        """Combine the fits of each class against the rest, and estimate the factor on the logits.

        The factor minimises the leave-one-out log loss. `scales` says whether to use it, and None
        leaves that to the BIC.
        """
        wanted, labels = fits.models[0].sample_of_rows(_JUDGED), fits.training_values()
        cavities = [
            cast(Linked, model.family).cavities(model.solution, *model.left_out(True, wanted))[:2]
            for model in fits.models
        ]
        mean, variance = (np.hstack(x) for x in zip(*cavities))

        def loss(factor: float) -> float:
            of_true_class = (_probabilities(factor * mean, variance).mean() * labels[wanted]).sum(
                axis=1
            )
            return -float(np.log(of_true_class + 1e-300).sum())

        best = minimize_scalar(loss, bounds=_FACTORS, options={"xatol": 0.02})
        why = grounds(AS_SPECIFIED)
        if scales is None:
            decision = accept(loss(1.0) - best.fun, 1, len(mean))
            evidence = decision.about("the best factor", "leave-one-out log probability")
            scales, why = decision.kept, grounds(BY_BIC, evidence)
        factor = float(best.x) if scales else 1.0
        notes = (f"The classes' logits are multiplied by a factor of {factor:.3g}{why}.",)
        return cls(fits.models, list(names), fits.aliasing, notes=notes, factor=factor)

    @property
    def specification(self) -> SpecificationByOutput:
        classes = tuple(self.outputs)
        return replace(super().specification, classes=classes, scales_logits=self.factor != 1)

    def at(self, table: Table) -> "ClassForecast":
        return ClassForecast([model.latent_at(table) for model in self.models], self.factor)


@dataclass(frozen=True)
class ClassForecast(Marginals):
    """The predictions of each class's probability at some rows. `noisy` has no effect on them."""

    each: list[Latent]
    """The predictions of each class's logit against the rest."""
    factor: float

    @property
    def n_outside(self) -> int:
        return max(latent.n_outside for latent in self.each)

    def logits(self) -> tuple[Array, Array]:
        """The mean and the variance of each class's logit against the rest, shape (n, classes)."""
        means, variances = zip(*(latent.moments(False) for latent in self.each))
        return np.hstack(means), np.hstack(variances)

    def distribution(self, noisy: bool) -> PredictiveDistribution:
        mean, variance = self.logits()
        return _probabilities(self.factor * mean, variance)

    def mean(self, noisy: bool) -> Array:
        return self.distribution(noisy).mean()

    def draws(self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool) -> Array:
        """Joint draws of the probabilities, whose means sum to one; shape (n, classes, count)."""
        logits = np.hstack([latent.draws(count, rng, False, conditional) for latent in self.each])
        return special.expit(logits + self._shifts[..., None])

    @cached_property
    def _shifts(self) -> Array:
        """How far the factor and the normalisation move each logit."""
        mean, variance = self.logits()
        return _normalised(self.factor * mean, variance) - mean


def _probabilities(mean: Array, variance: Array) -> RateDistribution:
    """The distributions of the classes' probabilities, whose means sum to one in each row."""
    return RateDistribution(
        Binomial.asked(Nugget(1)), _normalised(mean, variance), variance, np.ones(1)
    )


def _normalised(mean: Array, variance: Array) -> Array:
    """The logits' means, shifted in each row so that the mean probabilities sum to one.

    The shift is found by Newton's method on the logarithm of that sum.
    """
    mean, rows = mean.copy(), np.arange(len(mean))
    with our_threads():
        for step in range(_MOST_STEPS):
            integrals = tilted(1, 1, mean[rows].ravel(), variance[rows].ravel())
            logs, slopes = (
                x.reshape(len(rows), -1) for x in (integrals.log_total, integrals.slope)
            )
            total = np.logaddexp.reduce(logs, axis=1, keepdims=True)
            slope = np.maximum((np.exp(logs - total) * slopes).sum(axis=1, keepdims=True), 1e-300)
            reach = _LONGEST_STEP * 2**step
            mean[rows] -= np.clip(total / slope, -reach, reach)
            if not len(rows := rows[np.abs(total[:, 0]) > _TOLERANCE]):
                break
        else:
            warn_unconverged("The scaling of the classes' probabilities", "Merge the rare classes.")
    return mean
