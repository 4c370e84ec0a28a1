"""The Poisson, negative binomial and binomial families, and the law of their counts.

Each has a nugget, which is a row's own departure from the linear predictor m. In all three, the
likelihood has the form of `tilted` in a normal variable t, which is m plus a shift and any normal
nugget. The count is at most k if t is below a random threshold T_k. That makes these families far
quicker than general quadrature.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from .._arrays import row_numbers
from .._distribution.ceiling import bent, unbent
from .._distribution.discrete import LARGEST_COUNT, DiscreteDistribution
from .._distribution.sites import LinkedLaw, PseudoObservation
from .._distribution.tilted import COUNT, tilted, tilted_by
from .._typing import Array
from .family import Faults
from .linked import Linked

_SCORES, _WEIGHTS = special.roots_hermitenorm(32)

_LARGEST_LOG = 40.0
"""The logarithm of the largest Poisson mean that is used, from which NumPy can still draw."""

_KNOT_STEP = 0.05
"""The distance between the values of the predictor at which a mean rate is tabulated."""
_MOST_KNOTS = 4000
"""The most values of the predictor at which a mean rate is tabulated."""


def tabulated(rate_of: Callable[[Array], Array], predictor: Array, nugget: Array) -> Array:
    """A costly, smooth, positive function of the predictor, by a spline through its logarithm.

    The last axis has an entry for each output's `nugget`, unless there is only one output.
    """
    by_output = predictor.reshape(-1, np.size(nugget))
    low, high = np.nanmin(predictor) - 1, np.nanmax(predictor) + 1
    knots = np.linspace(low, high, min(int((high - low) / _KNOT_STEP), _MOST_KNOTS))
    if len(knots) > len(by_output):
        return rate_of(by_output).reshape(predictor.shape)
    table = np.log(np.maximum(rate_of(knots[:, None]), 1e-300))
    logs = [CubicSpline(knots, curve)(x) for curve, x in zip(table.T, by_output.T)]
    return np.exp(np.stack(logs, axis=-1)).reshape(predictor.shape)


def count_faults(y: Array) -> Faults:
    """The ways in which values may fail to be counts, each with a mask and a remedy."""
    return [
        (y < 0, "is negative", "Drop any no-data codes, or use family='normal'."),
        (y % 1 > 0, "is not a whole number", "For a rate, give the count and its `exposure`."),
        (y > LARGEST_COUNT, "is too large for a count", "Drop any no-data codes."),
    ]


@dataclass(frozen=True, kw_only=True)
class CountFamily(Linked):
    """The base of the Poisson, negative binomial and binomial families.

    A count is at most k if the normal variable t is below a random threshold T_k. By default, T_k
    is the logit of a beta variable.
    """

    is_discrete, alternative = True, "count"

    @classmethod
    def faults(cls, y: Array, exposure: Array) -> Faults:
        return count_faults(y)

    def law(self, mean: Array, variance: Any, exposure: Array, nugget: Any) -> LinkedLaw:
        return CountLaw(self, mean, variance, exposure, nugget)

    @abstractmethod
    def shift(self, exposure: Array, nugget: Array) -> Array:
        """The mean of t less the linear predictor. That difference has the `nugget_variance`."""

    @abstractmethod
    def form(self, k: Array, exposure: Array, nugget: Array) -> tuple[Array, Array]:
        """The argument n of `tilted` for the count k, and the constant of the log-likelihood."""

    @abstractmethod
    def count_moments(
        self, mean: Array, variance: Array, exposure: Array, nugget: Array
    ) -> tuple[Array, Array]:
        """The mean and the variance of a count, from those of the linear predictor."""

    @abstractmethod
    def drawn(self, t: Array, exposure: Array, nugget: Array, rng: np.random.Generator) -> Array:
        """Draw one count for each value of t, the shifted predictor with any normal nugget."""

    def exceeds(self, a: Array, b: Array, t: Array) -> Array:
        """P(T > t), where T is the logit of a beta variable with the shapes a and b."""
        low = t < 0  # There, expit(-t) would round to one, so the other tail is taken.
        tail = special.betainc(np.where(low, a, b), np.where(low, b, a), special.expit(-np.abs(t)))
        return np.where(low, 1 - tail, tail)

    def thresholds(self, a: Array, b: Array) -> Array:
        """The quantiles of the threshold T, with the shapes a and b, at the normal `_SCORES`."""
        below, above = special.ndtr(_SCORES), special.ndtr(-_SCORES)
        share, rest = special.betaincinv(a, b, below), special.betaincinv(b, a, above)
        return np.log(np.maximum(share, 1e-300) / np.maximum(rest, 1e-300))


@dataclass(frozen=True, kw_only=True)
class Poisson(CountFamily):
    """Poisson counts, whose nugget multiplies the rate by a lognormal factor of mean one."""

    name = "poisson"

    def shift(self, exposure: Array, nugget: Array) -> Array:
        return np.log(exposure) - nugget**2 / 2

    def nugget_variance(self, nugget: Array) -> Array:
        return nugget**2

    def form(self, k: Array, exposure: Array, nugget: Array) -> tuple[Array, Array]:
        return np.full(len(k), np.inf), -special.gammaln(k + 1)

    def count_moments(
        self, mean: Array, variance: Array, exposure: Array, nugget: Array
    ) -> tuple[Array, Array]:
        rate, spread = self.rate_moments(mean - nugget**2 / 2, variance + nugget**2)
        return exposure * rate, exposure * rate + exposure**2 * spread

    def expected_rate(self, predictor: Array, nugget: Array) -> Array:
        """The mean rate over the nugget, which is `rate` unless the nugget reaches the ceiling."""
        if not np.any(nugget):
            return self.rate(predictor)
        return tabulated(
            lambda t: self.rate_moments(t - nugget**2 / 2, nugget**2)[0], predictor, nugget
        )

    def drawn(self, t: Array, exposure: Array, nugget: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(np.exp(np.minimum(t, _LARGEST_LOG)))

    def exceeds(self, a: Array, b: Array, t: Array) -> Array:
        """P(T > t), where T is the logarithm of a gamma variable with the shape a."""
        return special.gammaincc(a, np.exp(np.minimum(t, _LARGEST_LOG)))

    def thresholds(self, a: Array, b: Array) -> Array:
        return np.log(np.maximum(special.gammainccinv(a, special.ndtr(-_SCORES)), 1e-300))


@dataclass(frozen=True, kw_only=True)
class NegativeBinomial(CountFamily):
    """Poisson counts whose nugget is a gamma factor of mean one, with the shape 1 / nugget^2."""

    name = "negative_binomial"

    def pilot_law(self, mean: Array, variance: Any, exposure: Array, nugget: Any) -> LinkedLaw:
        return Poisson.asked(self.nugget).law(mean, variance, exposure, nugget)

    def shift(self, exposure: Array, nugget: Array) -> Array:
        return np.log(exposure * nugget**2)

    def form(self, k: Array, exposure: Array, nugget: Array) -> tuple[Array, Array]:
        shape = nugget**-2
        return k + shape, -special.betaln(shape, k + 1) - np.log(k + shape)

    def count_moments(
        self, mean: Array, variance: Array, exposure: Array, nugget: Array
    ) -> tuple[Array, Array]:
        rate, spread = self.rate_moments(mean, variance)
        with np.errstate(over="ignore"):
            expected, spread = exposure * rate, exposure**2 * spread
            return expected, expected + spread + nugget**2 * (expected**2 + spread)

    def drawn(self, t: Array, exposure: Array, nugget: Array, rng: np.random.Generator) -> Array:
        rate = np.exp(np.minimum(t, _LARGEST_LOG)) * rng.standard_gamma(nugget**-2)
        return rng.poisson(np.minimum(rate, np.exp(_LARGEST_LOG)))


@dataclass(frozen=True, kw_only=True)
class Binomial(CountFamily):
    """Successes among trials, whose nugget is normal on the scale of the logit."""

    name, link_name, has_trials = "binomial", "logit", True

    @classmethod
    def faults(cls, y: Array, exposure: Array) -> Faults:
        remedy = "Name the column of trials as `exposure`; without one, each row is one trial."
        return [*count_faults(y), (y > exposure, "has more successes than trials", remedy)]

    def link(self, rate: Array) -> Array:
        return special.logit(rate)

    def rate(self, predictor: Array) -> Array:
        return special.expit(predictor)

    def rate_slope(self, rate: Array) -> Array:
        return rate * (1 - rate)

    def rate_moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        flat = -np.abs(mean).ravel(), np.broadcast_to(variance, mean.shape).ravel()
        rarer, square = (np.exp(tilted(k, k, *flat).log_total).reshape(mean.shape) for k in (1, 2))
        return np.where(mean < 0, rarer, 1 - rarer), np.maximum(square - rarer**2, 0)

    def expected_rate(self, predictor: Array, nugget: Array) -> Array:
        """The mean probability of success over the nugget, which under a logit moves the mean."""
        if not np.any(nugget):
            return self.rate(predictor)
        means = tabulated(
            lambda t: self.rate_moments(*np.broadcast_arrays(t, nugget**2))[0], predictor, nugget
        )
        return np.minimum(means, 1)

    def shift(self, exposure: Array, nugget: Array) -> Array:
        return 0 * nugget

    def nugget_variance(self, nugget: Array) -> Array:
        return nugget**2

    def form(self, k: Array, exposure: Array, nugget: Array) -> tuple[Array, Array]:
        return exposure, -special.betaln(exposure - k + 1, k + 1) - np.log(exposure + 1)

    def count_moments(
        self, mean: Array, variance: Array, exposure: Array, nugget: Array
    ) -> tuple[Array, Array]:
        share, spread = self.rate_moments(mean, variance + nugget**2)
        return exposure * share, exposure * (share * (1 - share) + (exposure - 1) * spread)

    def drawn(self, t: Array, exposure: Array, nugget: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(exposure.astype(np.int64), special.expit(t))


class CountLaw(DiscreteDistribution, LinkedLaw):
    """The law of a family's counts, given a normal predictor. The arguments broadcast."""

    def __init__(
        self, family: CountFamily, mean: Array, variance: Any, exposure: Array, nugget: Any
    ) -> None:
        self._arguments = arrays = np.broadcast_arrays(mean, variance, exposure, nugget)
        super().__init__(arrays[0].shape, arrays[2] if family.has_trials else np.inf)
        self._mean, self._variance, self._exposure, self._nugget = (x.ravel() for x in arrays)
        self._family, self._shift = family, family.shift(self._exposure, self._nugget)
        self._extra = family.nugget_variance(self._nugget)
        ceiling = np.broadcast_to(family.ceiling, self._shape).ravel()
        self._ceiling = ceiling + self._shift + self._extra / 2
        """The value of t above which the link is straight."""

    def site(self, y: Array) -> PseudoObservation:
        n, constant = self._form(self._all, y.ravel())
        given = tilted(y.ravel(), n, *self._t(self._all))
        site = PseudoObservation.of(
            given.mean, given.slope, given.precision, given.log_total + constant
        )
        found = site.value - self._shift, site.variance + self._extra, site.log_mass
        return PseudoObservation(*(x.reshape(self._shape) for x in found))

    def sample(self, rng: np.random.Generator) -> Array:
        mean, variance = self._t(self._all)
        t = bent(rng.normal(mean, np.sqrt(variance)), self._ceiling)
        counts = self._family.drawn(t, self._exposure, self._nugget, rng)
        return counts.astype(float).reshape(self._shape)

    def _moments(self) -> tuple[Array, Array]:
        return self._family.count_moments(*self._arguments)

    def _form(self, index: Array, k: Array) -> tuple[Array, Array]:
        return self._family.form(k, self._exposure[index], self._nugget[index])

    def _t(self, index: Array) -> tuple[Array, Array]:
        """The mean and the variance of t, the shifted predictor with any normal nugget."""
        return self._mean[index] + self._shift[index], self._variance[index] + self._extra[index]

    def _log_mass(self, index: Array, k: Array) -> Array:
        n, constant = self._form(index, k)
        return tilted_by(COUNT, (k, n), *self._t(index), self._ceiling[index]).log_total + constant

    def _cdf(self, index: Array, k: Array) -> Array:
        """P(count <= k) = P(t < T_k), by quadrature over whichever of t and T_k varies less."""
        (mean, variance), a = self._t(index), k + 1
        b = self._form(index, k)[0] - k
        stretch = 1 + np.maximum(mean - self._ceiling[index], 0)
        narrow = variance / stretch**2 < 1 / a + 1 / b + 1 / b**2
        at_nodes = np.empty((len(k), len(_SCORES)))
        mean, std, shapes = mean[:, None], np.sqrt(variance)[:, None], np.array([a, b]).T
        ceiling = self._ceiling[index, None]
        t = bent(mean[narrow] + std[narrow] * _SCORES, ceiling[narrow])
        at_nodes[narrow] = self._family.exceeds(a[narrow, None], b[narrow, None], t)
        if (wide := ~narrow).any():
            which = row_numbers(np.nan_to_num(shapes[wide]))
            distinct = shapes[wide][np.unique(which, return_index=True)[1]]
            thresholds = unbent(
                self._family.thresholds(*distinct.T[..., None])[which], ceiling[wide]
            )
            at_nodes[wide] = special.ndtr((thresholds - mean[wide]) / std[wide])
        return at_nodes @ _WEIGHTS / _WEIGHTS.sum()
