"""The likelihood of data that are not normal, by expectation propagation (Minka 2001).

Each value is replaced by a *site*: a working value with a known variance, which Gaussian inference
takes as it takes any data. The posterior without a row's own site is its *cavity*, and the site is
renewed so that it moves the cavity's mean and variance as the value would. Once the sites have
settled, the gradient in the field's parameters is that of the working data.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from .._distribution.sites import LawOf, PseudoObservation
from .._model.field import FieldModel
from .._model.parameters import Space, tangent
from .._model.units import is_optional_std
from .._runtime import Mapper
from .._typing import Array, Values
from .data import Data
from .likelihood import GaussianLikelihood
from .observations import Observations
from .posterior import Posterior, Weights

DAMPING = 0.8
"""The largest share of a full update that the sites take. The share halves when they oscillate."""
_RECOVERY = 1.2
"""The factor by which the sites' share of an update grows back in each round, up to `DAMPING`."""
_MOST_ROUNDS = 60
"""The most updates of the sites in one evaluation of the likelihood."""
_SETTLED = 3
"""The sites have settled when their `_distance` is below this many times the tolerance."""
_STEP = 1e-3
"""The step in the log of the nugget's standard deviation, for its central difference."""


class PropagatedLikelihood(GaussianLikelihood):
    """The `Likelihood` of a non-normal family by expectation propagation, to within about `tol`.

    Beta is always integrated out. The sites start from the working values in `data`.
    """

    def __init__(
        self,
        model: FieldModel,
        replicates: list[Observations],
        space: Space,
        x: Array,
        *,
        law: LawOf,
        data: Data,
        tol: float,
        mapper: Mapper = map,
    ) -> None:
        assert data.responses is not None
        self._data, self._responses, self._values = data, data.responses, space.values(x)
        self._site = partial(data.responses.site, law)
        self._nugget = self._values["nugget_std"]
        # A negative binomial's `known` may be negative, and so outweigh a nugget that has shrunk.
        variance = np.maximum(data.known + self._nugget**2, self._nugget**2 / 10)
        site = PseudoObservation(data.y, variance, 0 * data.y)
        super().__init__(model, self._with(site, replicates), space, x, data, True, mapper)

        damping, last = DAMPING, np.inf
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            self._cavity = self._cavities()
            renewed = self._site(*self._cavity, self._nugget)
            distance = _distance(site, renewed, *self._cavity)
            damping = damping / 2 if distance > last else min(_RECOVERY * damping, DAMPING)
            if not np.isfinite(distance):
                raise np.linalg.LinAlgError("The data are impossible at these parameters.")
            self.settled = distance < _SETTLED * tol
            if self.settled or not rounds_left:
                break
            site, last = site.towards(renewed, damping), distance
            self.condition(self._with(site, replicates))

        self._ahead, self.working = site.towards(renewed, damping), self._at(site)
        spread, gap = self._cavity[1] + site.variance, site.value - self._cavity[0]
        working = -(gap**2 / spread + np.log(2 * np.pi * spread)) / 2
        correction = float((renewed.log_mass - working)[data.observed].sum())
        self.plain += correction
        self.value += correction - float(self._penalty(self._values))

    @property
    def ahead(self) -> Data:
        """The working data after one more update of the sites."""
        return self._at(self._ahead)

    def _at(self, site: PseudoObservation) -> Data:
        return replace(self.working, y=site.value, known=site.variance - self._nugget**2)

    def derivatives(self) -> tuple[Array, Array]:
        """The gradient and the information of the working data, with the penalty's gradient.

        The nugget belongs to the family's law, so its slope is that of each value's log probability
        under its cavity.
        """
        gradient, information = super().derivatives()
        if (moves := tangent(np.log(self._probe["nugget_std"]))).any():
            less, more = (
                self._site(*self._cavity, self._nugget * np.exp(step)).log_mass
                for step in (-_STEP, _STEP)
            )
            slopes = np.where(self._data.observed, more - less, 0).sum(axis=0) / (2 * _STEP)
            gradient = np.where(moves.any(axis=1), moves @ slopes, gradient)
        return gradient - tangent(self._penalty(self._probe)), information

    def _penalty(self, values: Values) -> Array:
        """Minus the log of a half-Cauchy prior on each standard deviation, on the link's scale.

        Without it, a sharp border between presence and absence would make the field infinite.
        """
        names = [x for x in values if x in ("sigma", "nugget_std") or is_optional_std(x)]
        stds = np.array([values[name] * self._responses.scale for name in names])
        return np.log(1 + stds**2).sum(axis=(0, -1))

    def _with(self, site: PseudoObservation, replicates: list[Observations]) -> list[Observations]:
        """The `replicates` with the sites' working values and variances as their data.

        The Gaussian model adds the nugget variance, which a site already has, so it is taken off.
        """
        known = site.variance - self._nugget**2
        return [
            replace(seen, y=site.value[seen.index].ravel(), known=known[seen.index])
            for seen in replicates
        ]

    def _cavities(self) -> tuple[Array, Array]:
        """The mean and the variance of each row's predictor, given all the other sites."""
        mean, variance = np.zeros((2, *self._data.y.shape))

        def fill(posterior: Posterior, weights: Weights) -> None:
            seen, site_variance = posterior.observations, posterior.working.covariance.ravel()
            lever = (seen.design - seen.projector @ posterior.gain) @ self._root
            given_all = seen.covariances(posterior.covariance).ravel() + (lever**2).sum(axis=1)
            left = np.maximum(1 - given_all / site_variance, 1e-12)
            mean[seen.index] = (seen.y - weights.residual / left)[:, None]
            variance[seen.index] = (given_all / left)[:, None]

        list(self._map(fill, self.posteriors, self.means))
        return mean, variance


def _distance(
    old: PseudoObservation, new: PseudoObservation, mean: Array, variance: Array
) -> float:
    """The size of an update of the sites: about twice the most log-likelihood that it is worth.

    It compares the slope and the curvature that the `old` and the `new` site give the marginal
    likelihood of each cavity, which has this `mean` and `variance`.
    """
    measured = ~np.isnan(old.value)
    before, after = (1 / (site.variance + variance) for site in (old, new))
    slopes = after * (new.value - mean) - before * (old.value - mean)
    each = slopes**2 / (before + after) + variance * (after - before) ** 2 / (before + after) / 2
    return float(each[measured].sum())
