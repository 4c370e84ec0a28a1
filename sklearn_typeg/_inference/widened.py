"""An allowance for the error of the estimated parameters."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .data import Sites
from .field_predictor import FieldPredictor


@dataclass(frozen=True)
class Widened:
    """Implements `Predictor`, by stretching another's predictions about their mean.

    With k parameters fitted to n values, the squared error on new data exceeds what the fit
    expects by (n + k) / (n - k), Akaike's final prediction error. Tail and skewness parameters
    overfit more than that assumes: counting each parameter twice gave better held-out coverage,
    CRPS and log scores on twenty real tasks. Leave-one-out and simulation are
    defined with the parameters held, and are left as they are.
    """

    inner: FieldPredictor
    factor: float
    """On the variance."""

    @classmethod
    def for_parameters(cls, inner: FieldPredictor, count: int) -> "Widened":
        share = min(2 * count / inner.data.observed.sum(), 1 / 3)
        return cls(inner, 1.0 if inner.field.model.is_gaussian else (1 + share) / (1 - share))

    @property
    def trend_information(self) -> Array:
        return self.inner.trend_information

    def mean(self, sites: Sites) -> Array:
        return self.inner.mean(sites)

    def variance(self, sites: Sites, noisy: bool) -> Array:
        return self.factor * self.inner.variance(sites, noisy)

    def components(self, sites: Sites, noisy: bool) -> tuple[Array, Array]:
        means, variances = self.inner.components(sites, noisy)
        return self._stretched(sites, means), self.factor * variances

    def covariance(self, sites: Sites, noisy: bool) -> Array:
        return self.factor * self.inner.covariance(sites, noisy)

    def sample(self, sites: Sites, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        return self._stretched(sites, self.inner.sample(sites, count, rng, noisy))

    def simulate(self, sites: Sites, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        return self.inner.simulate(sites, count, rng, noisy)

    def leave_one_out(self, by_site: bool, wanted: Array) -> tuple[Array, Array, Array]:
        return self.inner.leave_one_out(by_site, wanted)

    def prior_covariance(self, lags: Array) -> Array:
        return self.inner.prior_covariance(lags)

    def outside(self, sites: Sites) -> int:
        return self.inner.outside(sites)

    def _stretched(self, sites: Sites, values: Array) -> Array:
        mean = self.mean(sites)[..., None]
        return mean + np.sqrt(self.factor) * (values - mean)
