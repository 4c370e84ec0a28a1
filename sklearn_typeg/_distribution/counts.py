"""The laws of counts, given a linear predictor m that is only known to be normal.

Each has a nugget, which is a row's own departure from m. In all three, the likelihood has the form
of `tilted` in a variable t, and the count is at most k if t is below a random threshold T_k.
"""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from .._arrays import row_numbers
from .._typing import Array
from .discrete import DiscreteDistribution
from .tilted import tilted

NO_NUGGET = 1e-12
"""Stands for zero, at which a negative binomial would have an infinite shape."""
_SCORES, _WEIGHTS = special.roots_hermitenorm(32)
_FARTHEST, _LEAST_PRECISION = 50.0, 1e-8
"""A working value lies no farther from the predictor, and has no less weight."""
_LARGEST_LOG = 40.0
"""Of a rate that NumPy can draw from."""


class Site(NamedTuple):
    """The normal measurement of m that would move its mean and variance as a count does."""

    value: Array
    variance: Array
    log_mass: Array
    """Of the count itself."""

    def towards(self, other: "Site", share: float) -> "Site":
        """A damped step, in the natural parameters."""
        old, new = (1 - share) / self.variance, share / other.variance
        value = (old * self.value + new * other.value) / (old + new)
        return Site(value, 1 / (old + new), other.log_mass)


class CountLaw(DiscreteDistribution):
    """The arguments broadcast. `nugget` is a standard deviation, on the scale of m."""

    name: ClassVar[str]
    is_bounded: ClassVar[bool] = False
    """Whether the exposure is a number of trials."""

    def __init__(
        self, mean: Array, variance: Array | float, exposure: Array, nugget: Array | float
    ) -> None:
        arrays = np.broadcast_arrays(mean, variance, exposure, nugget)
        super().__init__(arrays[0].shape, arrays[2] if self.is_bounded else np.inf)
        self._mean, self._variance, self._exposure, self._nugget = (x.ravel() for x in arrays)
        self._shift, self._extra = self._to_t()

    @classmethod
    def without_nugget(cls) -> type["CountLaw"]:
        """The law that this one becomes when its nugget is zero."""
        return Binomial if cls.is_bounded else Poisson

    @staticmethod
    @abstractmethod
    def link(rate: Array) -> Array:
        """The m at which the expected count is this times the exposure."""

    @staticmethod
    @abstractmethod
    def rate(m: Array) -> Array:
        """The inverse of `link`."""

    @abstractmethod
    def rate_moments(self) -> tuple[Array, Array]:
        """The flat mean and variance of the exposure times the rate, with any normal nugget."""

    @abstractmethod
    def _to_t(self) -> tuple[Array, Array]:
        """The mean and the variance of t - m."""

    @abstractmethod
    def _form(self, index: Array, k: Array) -> tuple[Array, Array]:
        """The n of `tilted`, and the constant of the log-likelihood."""

    @abstractmethod
    def _drawn(self, t: Array, rng: np.random.Generator) -> Array: ...

    @property
    def normal_nugget(self) -> Array:
        """The variance that the nugget adds to m, where it is normal."""
        return self._extra.reshape(self._shape)

    def site(self, y: Array) -> Site:
        """The step of expectation propagation, if this is the law of y given all other rows."""
        n, constant = self._form(self._all, y.ravel())
        own = tilted(y.ravel(), n, self._mean + self._shift, self._variance + self._extra)
        least = np.maximum(np.abs(own.slope) / _FARTHEST, _LEAST_PRECISION)
        precision = np.maximum(own.precision, least)
        value = own.mean + own.slope / precision - self._shift
        found = value, 1 / precision + self._extra, own.log_total + constant
        return Site(*(x.reshape(self._shape) for x in found))

    def sample(self, rng: np.random.Generator) -> Array:
        """One independent draw of each."""
        t = rng.normal(self._mean + self._shift, np.sqrt(self._variance + self._extra))
        return self._drawn(t, rng).astype(float).reshape(self._shape)

    def _t(self, index: Array) -> tuple[Array, Array]:
        return self._mean[index] + self._shift[index], self._variance[index] + self._extra[index]

    def _log_mass(self, index: Array, k: Array) -> Array:
        n, constant = self._form(index, k)
        return tilted(k, n, *self._t(index)).log_total + constant

    def _cdf(self, index: Array, k: Array) -> Array:
        """P(t < T_k), by quadrature over whichever of the two varies less."""
        (mean, variance), a = self._t(index), k + 1
        b = self._form(index, k)[0] - k
        narrow, each = variance < 1 / a + 1 / b + 1 / b**2, np.empty((len(k), len(_SCORES)))
        mean, std, shapes = mean[:, None], np.sqrt(variance)[:, None], np.array([a, b]).T
        t = mean[narrow] + std[narrow] * _SCORES
        each[narrow] = self._exceeds(a[narrow, None], b[narrow, None], t)
        if (wide := ~narrow).any():
            which = row_numbers(np.nan_to_num(shapes[wide]))
            distinct = shapes[wide][np.unique(which, return_index=True)[1]]
            thresholds = self._thresholds(*distinct.T[..., None])[which]
            each[wide] = special.ndtr((thresholds - mean[wide]) / std[wide])
        return each @ _WEIGHTS / _WEIGHTS.sum()

    def _exceeds(self, a: Array, b: Array, t: Array) -> Array:
        """P(T > t), where T is the logit of a beta variable with the shapes a and b."""
        low = t < 0  # There expit(-t) would round to one, so the other tail is taken.
        tail = special.betainc(np.where(low, a, b), np.where(low, b, a), special.expit(-np.abs(t)))
        return np.where(low, 1 - tail, tail)

    def _thresholds(self, a: Array, b: Array) -> Array:
        """The quantiles of T at the normal `_SCORES`."""
        below, above = special.ndtr(_SCORES), special.ndtr(-_SCORES)
        share, rest = special.betaincinv(a, b, below), special.betaincinv(b, a, above)
        return np.log(np.maximum(share, 1e-300) / np.maximum(rest, 1e-300))


class _LogLink(CountLaw):
    """The nugget multiplies the rate by a factor of mean one."""

    link, rate = staticmethod(np.log), staticmethod(np.exp)  # type: ignore[assignment]

    def rate_moments(self) -> tuple[Array, Array]:
        with np.errstate(over="ignore"):
            mean = self._exposure * np.exp(self._mean + self._variance / 2)
            return mean, mean**2 * np.expm1(self._variance + self._extra)


class Poisson(_LogLink):
    """Its nugget is lognormal."""

    name = "poisson"

    def _to_t(self) -> tuple[Array, Array]:
        return np.log(self._exposure) - self._nugget**2 / 2, self._nugget**2

    def _form(self, index: Array, k: Array) -> tuple[Array, Array]:
        return np.full(len(k), np.inf), -special.gammaln(k + 1)

    def _moments(self) -> tuple[Array, Array]:
        mean, variance = self.rate_moments()
        return mean, mean + variance

    def _drawn(self, t: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(np.exp(np.minimum(t, _LARGEST_LOG)))

    def _exceeds(self, a: Array, b: Array, t: Array) -> Array:
        """Here T is the logarithm of a gamma variable."""
        return special.gammaincc(a, np.exp(np.minimum(t, _LARGEST_LOG)))

    def _thresholds(self, a: Array, b: Array) -> Array:
        return np.log(np.maximum(special.gammainccinv(a, special.ndtr(-_SCORES)), 1e-300))


class NegativeBinomial(_LogLink):
    """A Poisson law whose nugget is gamma, with the shape 1 / nugget^2."""

    name = "negative_binomial"

    def _to_t(self) -> tuple[Array, Array]:
        return np.log(self._exposure * self._nugget**2), 0 * self._nugget

    def _form(self, index: Array, k: Array) -> tuple[Array, Array]:
        shape = self._nugget[index] ** -2
        return k + shape, -special.betaln(shape, k + 1) - np.log(k + shape)

    def _moments(self) -> tuple[Array, Array]:
        mean, variance = self.rate_moments()
        with np.errstate(over="ignore"):
            return mean, mean + variance + self._nugget**2 * (mean**2 + variance)

    def _drawn(self, t: Array, rng: np.random.Generator) -> Array:
        rate = np.exp(np.minimum(t, _LARGEST_LOG)) * rng.standard_gamma(self._nugget**-2)
        return rng.poisson(np.minimum(rate, np.exp(_LARGEST_LOG)))


class Binomial(CountLaw):
    """Its nugget is normal on the scale of the logit."""

    name, is_bounded = "binomial", True
    link, rate = staticmethod(special.logit), staticmethod(special.expit)

    def rate_moments(self) -> tuple[Array, Array]:
        mean, variance = self._t(self._all)
        rarer, square = (np.exp(tilted(k, k, -np.abs(mean), variance).log_total) for k in (1, 2))
        share = np.where(mean < 0, rarer, 1 - rarer)
        return self._exposure * share, self._exposure**2 * np.maximum(square - rarer**2, 0)

    def _to_t(self) -> tuple[Array, Array]:
        return 0 * self._nugget, self._nugget**2

    def _form(self, index: Array, k: Array) -> tuple[Array, Array]:
        n = self._exposure[index]
        return n, -special.betaln(n - k + 1, k + 1) - np.log(n + 1)

    def _moments(self) -> tuple[Array, Array]:
        (mean, variance), n = self.rate_moments(), self._exposure
        return mean, mean * (1 - mean / n) + variance * (1 - 1 / n)

    def _drawn(self, t: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(self._exposure.astype(np.int64), special.expit(t))


COUNT_LAWS: dict[str, type[CountLaw]] = {x.name: x for x in (Poisson, NegativeBinomial, Binomial)}
