"""Families that give only the law of y at a known mean. Quadrature does all the rest."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._distribution.ceiling import bent
from .._distribution.discrete import DiscreteDistribution
from .._distribution.single import ContinuousDistribution
from .._distribution.sites import LinkedLaw, PseudoObservation
from .._typing import Array
from .linked import Linked

_SCORES = np.linspace(-8, 8, 161)
"""The trapezoidal rule's points, in standard deviations of the predictor."""
_WEIGHTS = special.softmax(-(_SCORES**2) / 2)
_TILTED_SCORES = _SCORES[::4]
"""The points of the coarser rule over the predictor given y, in its standard deviations."""
_ZOOMS = 8
"""How often the rule over the predictor given y is centred and scaled anew."""
_LEAST_VARIANCE = 1e-6
"""The least variance of the predictor. Below it, the precision of an expectation propagation site
would be the difference of two huge precisions."""
_PILOT_NUGGET = 0.1
"""The least dispersion of the law that the pilot uses."""


@dataclass(frozen=True, kw_only=True)
class ByQuadrature(Linked):
    """The base of a new family, which need only define `given_mean`."""

    @abstractmethod
    def given_mean(self, mean: Array, nugget: Array) -> Any:
        """The law of y at a known `mean`, as a frozen SciPy distribution. The arguments broadcast.

        The `nugget` is the dispersion, and should act like a standard deviation of the predictor.
        """

    def law(self, mean: Array, variance: Any, exposure: Array, nugget: Any) -> LinkedLaw:
        kind = _DiscreteLaw if self.is_discrete else _ContinuousLaw
        return kind(self, mean, variance, exposure, nugget)

    def pilot_law(self, mean: Array, variance: Any, exposure: Array, nugget: Any) -> LinkedLaw:
        return self.law(mean, variance, exposure, np.maximum(nugget, _PILOT_NUGGET))


class _Law(LinkedLaw):
    """The law of y under a normal predictor, by quadrature over the family's `given_mean`."""

    def __init__(
        self, family: ByQuadrature, mean: Array, variance: Any, exposure: Array, nugget: Any
    ) -> None:
        arrays = np.broadcast_arrays(mean, np.sqrt(variance), exposure, nugget)
        super().__init__(arrays[0].shape)
        self._family = family
        self._mean, self._std, self._exposure, self._nugget = (x.reshape(-1, 1) for x in arrays)
        self._ceiling = np.broadcast_to(family.ceiling, self._shape).reshape(-1, 1)

    def site(self, y: Array) -> PseudoObservation:
        mean, variance, log_mass = self._tilted(self._all, y.ravel())
        before = np.maximum(self._std[:, 0] ** 2, _LEAST_VARIANCE)
        slope, precision = (mean - self._mean[:, 0]) / before, 1 / variance - 1 / before
        return PseudoObservation(
            *(
                x.reshape(self._shape)
                for x in PseudoObservation.of(mean, slope, precision, log_mass)
            )
        )

    def sample(self, rng: np.random.Generator) -> Array:
        draws = self._given(self._all, rng.normal(self._mean, self._std)).rvs(random_state=rng)
        return np.reshape(draws, self._shape).astype(float)

    def _given(self, index: Array, predictor: Array) -> Any:
        """The family's law at values of the `predictor`, which has a row for each `index`."""
        rate = replace(self._family, ceilings=()).rate(bent(predictor, self._ceiling[index]))
        return self._family.given_mean(self._exposure[index] * rate, self._nugget[index])

    def _at_scores(self, index: Array) -> Any:
        return self._given(index, self._mean[index] + self._std[index] * _SCORES)

    def _moments(self) -> tuple[Array, Array]:
        given = self._at_scores(self._all)
        mean = given.mean() @ _WEIGHTS
        return mean, (given.var() + (given.mean() - mean[:, None]) ** 2) @ _WEIGHTS

    def _cdf(self, index: Array, k: Array) -> Array:
        return np.minimum(self._at_scores(index).cdf(k[:, None]) @ _WEIGHTS, 1)

    def _log_mass(self, index: Array, k: Array) -> Array:
        return self._tilted(index, k)[2]

    def _tilted(self, index: Array, y: Array) -> tuple[Array, Array, Array]:
        """The predictor's mean and variance given y, and the log-likelihood of y."""
        prior_mean, prior_std = (
            self._mean[index],
            np.maximum(self._std[index], _LEAST_VARIANCE**0.5),
        )
        mean, std, step = prior_mean, prior_std, np.diff(_TILTED_SCORES)[0]
        for _ in range(_ZOOMS):
            points = mean + std * _TILTED_SCORES
            given = self._given(index, points)
            logs = (given.logpmf if self._family.is_discrete else given.logpdf)(y[:, None])
            logs = np.maximum(logs, -1e300) - ((points - prior_mean) / prior_std) ** 2 / 2
            width = step * std / (np.sqrt(2 * np.pi) * prior_std)
            log_mass = special.logsumexp(logs, axis=1) + np.log(width[:, 0])
            weights = special.softmax(logs, axis=1)
            mean = (weights * points).sum(axis=1, keepdims=True)
            variance = (weights * (points - mean) ** 2).sum(axis=1, keepdims=True)
            std = np.maximum(np.sqrt(variance), step * std / 2)
        return (
            mean[:, 0],
            np.maximum(variance[:, 0], 1e-300),
            np.where(log_mass < -1e299, -np.inf, log_mass),
        )


class _DiscreteLaw(_Law, DiscreteDistribution):
    """The law by quadrature of a family of whole numbers."""

    pass


class _ContinuousLaw(_Law, ContinuousDistribution):
    """The law by quadrature of a family with a density."""

    def cdf(self, y: ArrayLike) -> Array:
        index, y, shape = self._paired(self._per_value(y, "y"))
        return self._cdf(index, y).reshape(shape)

    def logpdf(self, y: ArrayLike) -> Array:
        index, y, shape = self._paired(self._per_value(y, "y"))
        return self._log_mass(index, y).reshape(shape)
