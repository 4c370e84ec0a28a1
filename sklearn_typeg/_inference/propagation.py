"""The likelihood of data that are not normal, by expectation propagation (Minka 2001).

Each value is replaced by a *site*: a working value with a known variance, which Gaussian inference
takes as it takes any data. The posterior without a row's own site is its *cavity*, and the site is
renewed so that it moves the cavity's mean and variance as the value would. Once the sites have
settled, the gradient in the field's parameters is that of the working data.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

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
"""The step of a central difference in a parameter of the law, on the optimiser's scale."""


class Laws(NamedTuple):
    """A family's law at any parameter values."""

    at: Callable[[Values], LawOf]
    shapes: tuple[str, ...]
    """The names of the law's parameters besides the nugget, such as a Tweedie law's power."""
    has_dispersion: bool
    """Whether the nugget multiplies the law's variance, and does not add to the predictor's."""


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
        laws: Laws,
        data: Data,
        tol: float,
        mapper: Mapper = map,
    ) -> None:
        assert data.responses is not None
        self._data, self._responses, self._values = data, data.responses, space.values(x)
        self._laws, self._space, self._x = laws, space, x
        self._nugget = self._values["nugget_std"]
        # A negative binomial's `known` may be negative, and so outweigh a nugget that has shrunk.
        variance = np.maximum(data.known + self._nugget**2, self._nugget**2 / 10)
        site = PseudoObservation(data.y, variance, 0 * data.y)
        super().__init__(model, self._with(site, replicates), space, x, data, True, mapper)

        damping, last = DAMPING, np.inf
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            self._cavity = self._cavities()
            renewed = self._site(self._values)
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

        The nugget and the shapes belong to the family's law, so their slopes are those of each
        value's log probability under its cavity.
        """
        gradient, information = super().derivatives()
        scores = np.zeros((*self._data.y.shape, len(self._x)))
        for name in ("nugget_std", *self._laws.shapes):
            places, outputs = np.nonzero(tangent(self._probe[name]))
            if len(places):
                step = _STEP * np.isin(np.arange(len(self._x)), places)
                less, more = (
                    self._site(self._space.values(self._x + x)).log_mass for x in (-step, step)
                )
                slopes = np.where(self._data.observed, more - less, 0) / (2 * _STEP)
                scores[:, outputs, places] = slopes[:, outputs]
                gradient[places] = slopes[:, outputs].sum(axis=0)
        if self._laws.has_dispersion:
            is_nugget = np.asarray(tangent(self._probe["nugget_std"]).any(axis=1))
            information = _with_scores(information, np.concatenate(scores), is_nugget)
        return gradient - tangent(self._penalty(self._probe)), information

    def _site(self, values: Values) -> PseudoObservation:
        """The sites that the law at these parameter values gives to the present cavities."""
        return self._responses.site(self._laws.at(values), *self._cavity, values["nugget_std"])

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


def _with_scores(information: Array, scores: Array, is_nugget: Array) -> Array:
    """The `information`, with the law's own block taken from the products of the values' `scores`.

    Each of the law's parameters keeps the nugget's correlation with the field's parameters, as far
    as its scores go with the nugget's.
    """
    products, mapping = scores.T @ scores, np.diag(1.0 * ~is_nugget)
    own = np.sqrt(products.diagonal()[is_nugget, None] + 1e-300)
    along = products[is_nugget] / own
    mapping[is_nugget] = along / np.sqrt(np.abs(information.diagonal()[is_nugget, None]) + 1e-300)
    return np.asarray(mapping.T @ information @ mapping + products - along.T @ along)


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
