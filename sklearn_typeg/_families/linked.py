"""Families whose mean is the exposure times a function of the linear predictor.

Their likelihood is found by expectation propagation. Their nugget is a row's own dispersion, on the
scale of the link. Arrays have the outputs on their last axis, unless there is only one output.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._data.targets import Targets
from .._distribution import PredictiveDistribution
from .._distribution.ceiling import bent, bent_moments
from .._distribution.single import SingleComponent
from .._distribution.sites import LinkedLaw
from .._distribution.warped import covariance_through
from .._inference.data import Data, Responses
from .._inference.pilot.output import Measurements, Output
from .._inference.pilot.values import PilotValues, PropagatedValues
from .._inference.prediction.latent import Latent
from .._inference.propagation import Laws, PropagatedLikelihood
from .._inference.solution import Solution
from .._model.choice import estimate
from .._model.held import Held
from .._model.parameters import LARGEST_STD, LEAST_START, SMALLEST_STD, Parameter, Parameters
from .._model.units import TAILS
from .._typing import Array
from .expected import Expectation
from .family import Family, Faults, LikelihoodOf, MeansAndVariances, Settled, refuse_faults

_PRIOR_STD = 5.0
"""The prior standard deviation, on the link's scale, of the intercept, of each standardised
combination of covariates and of each fixed level. The prior hardly moves what the data can tell,
and keeps an effect finite where a covariate separates the outcomes."""
_NODES, _WEIGHTS = special.roots_legendre(96)

_TAIL = 8.0
"""How far the quadrature of a rate reaches to each side, in standard deviations of the
predictor."""
_FARTHEST = 40.0
"""The z-score beyond which a normal's density underflows to zero."""
_BISECTIONS = 52
"""The bisections that find a z-score to the precision of a float."""
_SLOPE_STEP = 1e-4
"""The step in the predictor for the central difference of a rate."""


@dataclass(frozen=True, kw_only=True)
class Linked(Family):
    """A family with a link. A subclass gives its `law`, and by default the link is a logarithm."""

    link_name = "log"
    is_propagated = True
    alternative: ClassVar[str] = "normal"
    """The family to suggest if this one does not keep the total of its data."""
    allowed: ClassVar[Mapping[str, tuple[Any, ...]]] = {
        "nugget": ("independent",),
        "bounds": (None, False),
        "dependence": (None, "diagonal", "triangular"),
        "warp": (None, False),
        "local_scale": (None, False),
        "noise": ("nig", "normal"),
    }

    ceilings: tuple[float, ...] = estimate(())
    """Each output's predictor above which a log link goes straight in predictions; see `bent`."""
    rough_nuggets: tuple[float, ...] = estimate(())
    """Each output's nugget for the pilot and as a start, if the law cannot do without one."""

    @abstractmethod
    def law(self, mean: Array, variance: Any, exposure: Array, nugget: Any) -> LinkedLaw:
        """The law of y, if the predictor is normal with this mean and variance."""

    def pilot_law(self, mean: Array, variance: Any, exposure: Array, nugget: Any) -> LinkedLaw:
        """The law of y with little of its dispersion. The pilot takes the rest for a normal
        nugget."""
        return self.law(mean, variance, exposure, np.maximum(nugget, self.rough_nuggets or 0))

    def with_rough(self, nuggets: Array) -> Self:
        """The family with these `rough_nuggets`, or with the least that is allowed."""
        return replace(self, rough_nuggets=tuple(np.maximum(nuggets, LEAST_START).tolist()))

    def parameters(self, data: Data) -> Parameters:
        if not self.rough_nuggets:
            return {}
        scale = _responses(data).scale
        return {
            "nugget_std": Parameter(self.rough_nuggets / scale, SMALLEST_STD / scale, LARGEST_STD)
        }

    def of_output(self, k: int) -> Self:
        """The family of output k alone, with its entry of each estimate."""
        each = {x.name: getattr(self, x.name) for x in fields(self)}
        own: dict[str, Any] = {
            name: x[k : k + 1] for name, x in each.items() if isinstance(x, tuple) and x[1:]
        }
        return replace(super().of_output(k), **own)

    @property
    def ceiling(self) -> Array:
        """The `ceilings` as an array. During the fit they are infinite."""
        return np.array(self.ceilings or np.inf)

    def link(self, rate: Array) -> Array:
        """The linear predictor at which the expected value of y is `rate` times the exposure."""
        return np.log(rate)

    def rate(self, predictor: Array) -> Array:
        """The expected value of y per unit of exposure at this predictor: the inverse of `link`."""
        return np.exp(bent(predictor, self.ceiling))

    def response(self, predictor: Array) -> Array:
        return self.rate(predictor)

    def rate_slope(self, rate: Array) -> Array:
        """The derivative of the rate with respect to the predictor, at this value of the rate."""
        return rate

    def rate_moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and the variance of the rate, if the predictor is normal."""
        return bent_moments(mean, variance, self.ceiling)

    def nugget_variance(self, nugget: Array) -> Array:
        """The variance that a normal nugget adds to the predictor; zero for any other nugget."""
        return 0 * nugget

    def expected_rate(self, predictor: Array, nugget: Array) -> Array:
        """The mean of y per unit of exposure, given the predictor but not the nugget."""
        return self.rate(predictor)

    def level(self, responses: Responses) -> Array:
        """The linear predictor that gives each output's pooled rate, shape (p,)."""
        exposure = (responses.exposure * ~np.isnan(responses.y)).sum(axis=0) + self.has_trials
        # Half a count keeps the predictor finite.
        return self.link((np.nansum(responses.y, axis=0) + self.is_discrete / 2) / exposure)

    def recentring(self, data: Data, variance: Array) -> Array:
        """The shift that keeps the pooled rate. Under a plain log link it is -variance / 2."""
        variances, row = np.unique(variance, axis=0, return_inverse=True)
        level, shift, width = self.level(_responses(data)), 0 * variances, variances / 2
        for _ in range(_BISECTIONS):
            width = width / 2
            excess = self.rate_moments(level + shift, variances)[0] - self.rate(level)
            shift -= width * np.sign(excess)
        return shift[row.ravel()]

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
        return PropagatedValues(
            data, outputs, [self.of_output(k).pilot_law for k in range(data.n_outputs)]
        )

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
        laws = Laws(lambda values: self.at(values).law, self.shape_names, bool(self.rough_nuggets))
        return partial(PropagatedLikelihood, laws=laws, data=data, tol=tol)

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
        arrays = np.broadcast_arrays(*latent.moments(False), latent.exposure)
        mean, variance, exposure = map(latent.units.like_y, arrays)
        law = self.law if noisy else partial(RateDistribution, self)
        return law(mean, variance, exposure, _nugget(latent))

    def mean_and_covariance(self, latent: Latent, noisy: bool) -> tuple[Array, Array]:
        """The mean of y and its covariance between rows. Rows are independent given the rates."""
        centre, covariance = latent.mean_and_covariance(False)
        (mean, spread), rows = self.moments(latent, False, True), np.arange(len(latent))
        covariance = covariance_through(covariance, centre, self.expectation(latent), spread)
        covariance[rows, rows] = self.moments(latent, noisy, True)[1] ** 2
        return mean, covariance

    def expectation(self, latent: Latent) -> Expectation:
        exposure, nugget = latent.exposure[..., None], _nugget(latent)
        return lambda t: exposure * self.expected_rate(t.swapaxes(1, 2), nugget).swapaxes(1, 2)

    def measurements(
        self, latent: Latent, count: int, rng: np.random.Generator, conditional: bool
    ) -> Array:
        draws = latent.draws(count, rng, False, conditional).swapaxes(1, 2)
        law = self.law(draws, 0.0, latent.exposure[..., None], _nugget(latent))
        return law.sample(rng).swapaxes(1, 2)

    def limits_of_mean(self, exposure: Array) -> tuple[Array, Array]:
        return 0 * exposure, exposure * (1 if self.link_name == "logit" else np.inf)

    def fallback_distribution(
        self, mean: Array, std: Array, exposure: Array, noisy: bool
    ) -> PredictiveDistribution:
        """A rough law from a normal predictor, whose rate has about this `mean` and `std`."""
        rate = np.clip(mean, 1e-9, 1 - 1e-9 if self.link_name == "logit" else np.inf)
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
    """The exposure times a family's `expected_rate` at a normal predictor."""

    def __init__(
        self, family: Linked, mean: Array, variance: Array, exposure: Array, nugget: Any = 0.0
    ) -> None:
        self._family, self._nugget = family, np.asarray(nugget)
        std = np.sqrt(np.maximum(variance, 1e-24))
        self._mean, self._std, self._exposure = np.broadcast_arrays(mean, std, exposure)
        super().__init__(self._mean.shape)

    def _moments(self) -> tuple[Array, Array]:
        family, variance = self._family, self._std**2
        if not np.any(family.nugget_variance(self._nugget)):
            mean, variance = family.rate_moments(self._mean, variance)
            return self._exposure * mean, self._exposure**2 * variance
        mean = family.law(self._mean, variance, self._exposure, self._nugget).mean()
        return mean, self._average_of(lambda score: (self._at(score) - mean) ** 2)

    def cdf(self, y: ArrayLike) -> Array:
        return special.ndtr(self._score(y))

    def logpdf(self, y: ArrayLike) -> Array:
        score, step = self._score(y), _SLOPE_STEP / np.maximum(self._std, _SLOPE_STEP)
        finite = np.nan_to_num(score, posinf=0, neginf=0)
        slope = (self._at(finite + step) - self._at(finite - step)) / (2 * step)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = -(score**2) / 2 - np.log(np.sqrt(2 * np.pi) * slope)
        return np.where(np.isinf(score), -np.inf, logs)

    def _score(self, y: ArrayLike) -> Array:
        """The z-score of the predictor at which the expected value is y, by bisection."""
        at, _ = np.broadcast_arrays(self._per_value(y, "y"), self._mean)
        score, width = np.zeros(at.shape), _FARTHEST
        for _ in range(_BISECTIONS):
            width /= 2
            score += width * np.sign(np.nan_to_num(at - self._at(score)))
        least, most = self._family.limits_of_mean(self._exposure)
        return np.select([np.isnan(at), at <= least, at >= most], [np.nan, -np.inf, np.inf], score)

    def _quantile(self, q: Array) -> Array:
        least, most = self._family.limits_of_mean(self._exposure)
        inside = self._at(np.nan_to_num(special.ndtri(q), posinf=0, neginf=0))
        return np.select([np.isnan(q), q == 0, q == 1], [np.nan, least, most], inside)

    def _at(self, score: Array) -> Array:
        """The expected value of y, at this z-score of the predictor."""
        with np.errstate(over="ignore"):
            return self._exposure * self._family.expected_rate(
                self._mean + self._std * score, self._nugget
            )

    def _average_of(self, function: Callable[[Array], Array]) -> Array:
        """The expectation of a function of the predictor's z-score."""
        nodes = zip(_TAIL * _NODES, _TAIL * _WEIGHTS)
        return np.asarray(
            sum(weight * _density(score) * function(score) for score, weight in nodes)
        )

    def _error(self, y: ArrayLike) -> Array:
        """E|X - y| = E X - y + 2 E max(y - X, 0)."""
        at, short = self._per_value(y, "y"), 0.0
        width = np.clip(np.nan_to_num(self._score(y)), -_TAIL, _TAIL) + _TAIL
        for node, weight in zip((_NODES + 1) / 2, _WEIGHTS / 2):
            score = node * width - _TAIL
            short += weight * width * _density(score) * (at - self._at(score))
        return np.maximum(self.mean() - at + 2 * short, 0)

    def _dispersion(self) -> Array:
        """E|X - X'| = 2 E X - 2 E min(X, X'), for independent X and X'."""
        least = self._average_of(lambda score: 2 * special.ndtr(-score) * self._at(score))
        return np.maximum(2 * (self.mean() - least), 1e-150)


def _density(score: Array) -> Array:
    return np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
