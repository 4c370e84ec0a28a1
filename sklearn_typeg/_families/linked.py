"""Families whose mean is the exposure times a function of the linear predictor.

Their likelihood is found by expectation propagation. Their nugget is a row's own dispersion, on the
scale of the link.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from .._data.targets import Targets
from .._distribution import Components, PredictiveDistribution
from .._distribution.single import SingleComponent
from .._distribution.sites import LinkedLaw
from .._distribution.warped import warp_covariance
from .._inference.data import Data, Responses
from .._inference.pilot.output import Measurements, Output
from .._inference.pilot.values import PilotValues, PropagatedValues
from .._inference.prediction.latent import Latent
from .._inference.propagation import PropagatedLikelihood
from .._inference.solution import Solution
from .._model.held import Held
from .._model.units import TAILS
from .._typing import Array
from .averages import Rates, scaled_averages
from .family import Family, Faults, LikelihoodOf, MeansAndVariances, Settled, refuse_faults

_PRIOR_STD = 5.0
"""The prior standard deviation, on the link's scale, of the intercept, of each standardised
combination of covariates and of each fixed level. The prior hardly moves what the data can tell,
and keeps an effect finite where a covariate separates the outcomes."""
_NODES, _WEIGHTS = special.roots_legendre(96)

_TAIL = 8.0
"""How far the quadrature of a rate reaches to each side, in standard deviations of the
predictor."""


@dataclass(frozen=True, kw_only=True)
class Linked(Family):
    """A family with a link. A subclass gives its `law`, and by default the link is a logarithm."""

    link_name = "log"
    is_propagated = True
    allowed: ClassVar[Mapping[str, tuple[Any, ...]]] = {
        "nugget": ("independent",),
        "bounds": (None, False),
        "dependence": (None, "diagonal", "triangular"),
        "warp": (None, False),
        "local_scale": (None, False),
        "noise": ("nig", "normal"),
    }

    @abstractmethod
    def law(self, mean: Array, variance: Any, exposure: Array, nugget: Any) -> LinkedLaw:
        """The law of y, if the predictor is normal with this mean and variance."""

    @abstractmethod
    def pilot_law(self, mean: Array, variance: Any, exposure: Array, nugget: Any) -> LinkedLaw:
        """The law of y without its dispersion, which the pilot treats as a normal nugget."""

    def link(self, rate: Array) -> Array:
        """The linear predictor at which the expected value of y is `rate` times the exposure."""
        return np.log(rate)

    def rate(self, predictor: Array) -> Array:
        """The expected value of y per unit of exposure at this predictor: the inverse of `link`."""
        return np.exp(predictor)

    def response(self, predictor: Array) -> Array:
        return self.rate(predictor)

    def rate_slope(self, rate: Array) -> Array:
        """The derivative of the rate with respect to the predictor, at this value of the rate."""
        return rate

    def rate_moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and the variance of the rate, if the predictor is normal."""
        with np.errstate(over="ignore"):
            rate = np.exp(mean + variance / 2)
            return rate, rate**2 * np.expm1(variance)

    def nugget_variance(self, nugget: Array) -> Array:
        """The variance that a normal nugget adds to the predictor; zero for any other nugget."""
        return 0 * nugget

    def expected_rate(self, predictor: Array, nugget: Array) -> Array:
        """The mean of y per unit of exposure, at values of the predictor of shape (n, p, m)."""
        return self.rate(predictor)

    def level(self, responses: Responses) -> Array:
        """The linear predictor that gives each output's pooled rate, shape (p,)."""
        exposure = (responses.exposure * ~np.isnan(responses.y)).sum(axis=0) + self.has_trials
        # Half a count keeps the predictor finite.
        return self.link((np.nansum(responses.y, axis=0) + self.is_discrete / 2) / exposure)

    def shows_nugget(self, responses: Responses) -> Array:
        """Whether each output's values can identify a nugget, which single trials cannot."""
        single = ((responses.exposure == 1) | np.isnan(responses.y)).all(axis=0)
        return np.asarray(~(single & self.has_trials))

    @classmethod
    def check_held(cls, fixed: Mapping[str, Any]) -> None:
        if Held(fixed, 1).of(*TAILS).any():
            raise ValueError(
                f"family={cls.name!r} has Gaussian noise, so fixed cannot hold its tails."
            )

    @classmethod
    def check(cls, targets: Targets, exposure: Array) -> None:
        refuse_faults(cls.name, targets, lambda y: cls.faults(y, exposure[:, 0]))

    @classmethod
    def faults(cls, y: Array, exposure: Array) -> Faults:
        """The ways in which one output's values may be impossible."""
        return []

    def equation(self, y: str, predictor: str) -> str:
        return f"{y} is {self.name.replace('_', ' ')}, with {self.link_name}(rate) = {predictor}"

    def working(self, targets: Targets, exposure: Array) -> tuple[Targets, Responses]:
        """The first working values, as if each row's predictor varied about the pooled level.

        Single trials get no such variation. They cannot show it, so it would pass for a field of no
        range.
        """
        responses = Responses.of(targets.by_output, exposure)
        variance = 1.0 * self.shows_nugget(responses)
        site = self.pilot_law(self.level(responses), variance, exposure, 0.0).site(responses.y)
        return targets.with_values(site.value, np.sqrt(site.variance)), responses

    def pilot_values(self, data: Data, measured: Measurements) -> PilotValues:
        outputs = measured.outputs(["none"] * data.n_outputs, self.transform.bounds)
        return PropagatedValues(data, outputs, self.pilot_law)

    def settled(self, outputs: Sequence[Output], targets: Targets) -> Settled:
        values, errors = np.transpose([(output.y, output.errors) for output in outputs], (1, 2, 0))
        return Settled(self, (values, errors))

    def held(self, data: Data) -> dict[str, Any]:
        shown = self.shows_nugget(_responses(data))
        return {} if shown.all() else {"nugget_std": np.where(shown, np.nan, 0)}

    def with_prior(self, data: Data, offset: Array, scale: Array, plain: Array) -> Data:
        """The data with a wide prior on each unshrunken coefficient, or Firth's for single trials.

        There, a wide prior would make the slopes too large. They and the field could even grow
        without bound together, since single trials hardly show the predictor's scale. Near zero,
        the prior of Firth (1993) on q standardised coefficients is normal with the variance 4 / q.
        Its tails are heavy, so a coefficient whose first estimate is larger gets a wider prior.
        """
        responses = replace(_responses(data), offset=offset, scale=scale)
        prior, design = data.trend_prior.copy(), data.sites.design[data.observed][:, plain]
        to_level = ((self.level(responses) - offset) / scale)[data.observed]
        prior[1, plain] = to_level @ design / (design**2).sum(axis=0)
        units = np.zeros(len(plain))
        for group in data.shrinkage.groups if data.shrinkage else ():
            prior[1, group.columns], units[group.columns] = group.centre, group.unit
        for k, is_single in enumerate(~self.shows_nugget(responses)):
            columns = data.sites.design[:, k]
            flat = columns.any(axis=0) & data.is_flat
            stds = _PRIOR_STD * np.where(units, scale[k] * units, 1)
            if is_single:
                varies, firth = np.ptp(columns, axis=0) > 1e-9, 2 / np.sqrt(max(flat.sum(), 1))
                stds[varies] = np.clip(np.abs(scale[k] * prior[1, varies]), firth, stds[varies])
            prior[0, flat] = (scale[k] / stds[flat]) ** 2
        return replace(data, responses=responses, prior=prior)

    def likelihood(self, data: Data, restricted: bool, tol: float) -> LikelihoodOf:
        return partial(PropagatedLikelihood, law=self.law, data=data, tol=tol)

    def typical_noise(self, data: Data, nugget: Array) -> Array:
        """Each output's typical error standard deviation, from the mean precision of its values.

        Precisions are averaged, and not variances, since most values may tell next to nothing.
        """
        precision = np.divide(1, nugget**2 + data.known, out=0 * data.known, where=data.observed)
        return np.sqrt(data.observed.sum(axis=0) / precision.sum(axis=0))

    def independent_values(self, data: Data) -> Array:
        """y per unit of exposure, since working values borrow from their neighbours."""
        return _responses(data).y / _responses(data).exposure

    def log_jacobian(self, data: Data, scale: Array) -> float:
        """Zero, since expectation propagation gives the likelihood of y itself."""
        return 0.0

    def left_out(
        self, at: Latent, rows: Array, normals: MeansAndVariances
    ) -> PredictiveDistribution:
        return self.law(*map(at.units.like_y, self.cavities(at.solution, rows, normals)))

    def cavities(self, solution: Solution, rows: Array, normals: MeansAndVariances) -> list[Array]:
        """The arguments of `law` in some `rows` of the data, given all other rows.

        They are the predictor's mean and variance, the exposure and the nugget, each of shape
        (rows, p).
        """
        data, nugget, (mean, variance) = solution.data, solution.values["nugget_std"], normals
        variance = np.maximum(variance[..., 0] - data.known[rows] - nugget**2, 0)
        arguments = _responses(data)[rows].law_arguments(mean[..., 0], variance, nugget)
        return list(np.broadcast_arrays(*arguments))

    def distribution(self, latent: Latent, noisy: bool) -> PredictiveDistribution:
        arrays = np.broadcast_arrays(*latent.moments(False), latent.exposure, _nugget(latent))
        mean, variance, exposure, nugget = map(latent.units.like_y, arrays)
        if noisy:
            return self.law(mean, variance, exposure, nugget)
        return RateDistribution(self, mean, variance, exposure)

    def mean_and_covariance(self, latent: Latent, noisy: bool) -> tuple[Array, Array]:
        """The mean of y and its covariance between rows. Rows are independent given the rates."""
        centre, covariance = latent.mean_and_covariance(False)
        (mean, std), rows = self.moments(latent, noisy, True), np.arange(len(latent))
        covariance[rows, rows] += noisy * self.nugget_variance(_nugget(latent))
        # Without its own noise, a row's spread is to its mean as that of its rate is.
        rate, variance = self.rate_moments(centre, covariance[rows, rows])
        spread = mean * np.sqrt(variance) / np.maximum(rate, 1e-300)
        for k in range(mean.shape[1]):
            warp_covariance(covariance[..., k], centre[:, k], self.rate, spread[:, k])
        covariance[rows, rows] = std**2
        return mean, covariance

    def draws(
        self, latent: Latent, count: int, rng: np.random.Generator, noisy: bool, conditional: bool
    ) -> Array:
        draws, exposure = latent.draws(count, rng, False, conditional), latent.exposure[..., None]
        if noisy:
            return self.law(draws, 0.0, exposure, _nugget(latent)[:, None]).sample(rng)
        return exposure * self.rate(draws)

    def averages(self, latent: Latent, weights: sparse.csr_array, noisy: bool) -> Components:
        rng, nugget = np.random.default_rng(0), _nugget(latent)

        def draws(points: Array, count: int) -> Array:
            predictor = latent[points].draws(count, rng, False, True)
            rate = self.expected_rate(predictor, nugget) if noisy else self.rate(predictor)
            return latent.exposure[points, None] * rate

        mean = weights @ self.moments(latent, noisy, False)[0]
        most = weights @ latent.exposure if self.has_trials else np.inf
        return scaled_averages(draws, weights, mean, most)

    def rates(self, latent: Latent) -> Rates:
        return Rates(
            latent,
            lambda: self.moments(latent, True, False)[0] / latent.exposure,
            lambda _, predictor: self.expected_rate(predictor, _nugget(latent)),
            1.0 if self.has_trials else np.inf,
        )

    def fallback_distribution(
        self, mean: Array, std: Array, exposure: Array, noisy: bool
    ) -> PredictiveDistribution:
        """A rough law from a normal predictor, whose rate has about this `mean` and `std`."""
        rate = np.clip(mean, 1e-9, 1 - 1e-9 if self.has_trials else np.inf)
        centre, variance = self.link(rate), np.log1p((std / self.rate_slope(rate)) ** 2)
        centre += centre - self.link(self.rate_moments(centre, variance)[0])
        if noisy:
            return self.pilot_law(centre, variance, exposure, 0.0)
        return RateDistribution(self, centre, variance, exposure)


def _responses(data: Data) -> Responses:
    assert data.responses is not None
    return data.responses


def _nugget(latent: Latent) -> Array:
    """Each output's nugget on the link's scale, inflated to allow for the estimated parameters."""
    solution = latent.solution
    return np.sqrt(solution.inflation) * (solution.values["nugget_std"] * latent.units.scale)


class RateDistribution(SingleComponent):
    """The exposure times a family's rate at a normal predictor: lognormal, or logit-normal."""

    def __init__(self, family: Linked, mean: Array, variance: Array, exposure: Array) -> None:
        self._family, std = family, np.sqrt(np.maximum(variance, 1e-24))
        self._mean, self._std, self._exposure = np.broadcast_arrays(mean, std, exposure)
        super().__init__(self._mean.shape)

    def _moments(self) -> tuple[Array, Array]:
        mean, variance = self._family.rate_moments(self._mean, self._std**2)
        return self._exposure * mean, self._exposure**2 * variance

    def cdf(self, y: ArrayLike) -> Array:
        return special.ndtr(self._score(y))

    def logpdf(self, y: ArrayLike) -> Array:
        score, rate = self._score(y), self._per_value(y, "y") / self._exposure
        slope = self._exposure * self._family.rate_slope(rate)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = -(score**2) / 2 - np.log(np.sqrt(2 * np.pi) * self._std * slope)
        return np.where(np.isinf(score), -np.inf, logs)

    def _score(self, y: ArrayLike) -> Array:
        """The z-score of the predictor at which the exposure times the rate is y."""
        most = 1 if self._family.has_trials else np.inf
        with np.errstate(divide="ignore"):
            predictor = self._family.link(
                np.clip(self._per_value(y, "y") / self._exposure, 0, most)
            )
        return (predictor - self._mean) / self._std

    def _quantile(self, q: Array) -> Array:
        return self._at(special.ndtri(q))

    def _at(self, score: Array) -> Array:
        """The exposure times the rate, at this z-score of the predictor."""
        return self._exposure * self._family.rate(self._mean + self._std * score)

    def _error(self, y: ArrayLike) -> Array:
        """E|X - y| = E X - y + 2 E max(y - X, 0)."""
        at, short = self._per_value(y, "y"), 0.0
        width = np.clip(self._score(y), -_TAIL, _TAIL) + _TAIL
        for node, weight in zip((_NODES + 1) / 2, _WEIGHTS / 2):
            score = node * width - _TAIL
            short += weight * width * _density(score) * (at - self._at(score))
        return np.maximum(self.mean() - at + 2 * short, 0)

    def _dispersion(self) -> Array:
        """E|X - X'| = 2 E X - 2 E min(X, X'), for independent X and X'."""
        terms = (
            weight * _density(score) * 2 * special.ndtr(-score) * self._at(score)
            for score, weight in zip(_TAIL * _NODES, _TAIL * _WEIGHTS)
        )
        return np.maximum(2 * (self.mean() - sum(terms)), 1e-150)


def _density(score: Array) -> Array:
    return np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
