"""Fitted models of counts: under one of the laws, or as a rounded model of their rates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from .._data.counts import exposure_of
from .._data.table import Table
from .._distribution import Components, PredictiveDistribution
from .._distribution.counts import NO_NUGGET, CountLaw
from .._distribution.covariance import warp_covariance
from .._distribution.rates import RateDistribution
from .._distribution.rounded import RoundedDistribution
from .._inference.data import Counts
from .._runtime import our_threads
from .._typing import Array
from .averages import expected_draws, like_y, scaled_averages
from .forecast import CHUNK, Forecast, Predictions
from .model import FittedModel
from .variogram import Residuals


@dataclass(frozen=True)
class CountForecast(Predictions):
    """Counts at some exposures, from the forecast of a field."""

    inner: Forecast
    exposure: Array
    """Shape (n, 1)."""

    @property
    def n_outside(self) -> int:
        return self.inner.n_outside

    def __getitem__(self, rows: Array) -> Self:
        return replace(self, inner=self.inner[rows], exposure=self.exposure[rows])

    def mean(self, noisy: bool) -> Array:
        return self._moments(noisy, lambda own: [own.mean()])[0]

    def mean_and_std(self, noisy: bool) -> tuple[Array, Array]:
        mean, std = self._moments(noisy, lambda own: [own.mean(), own.std()])
        return mean, std

    def _moments(
        self, noisy: bool, wanted: Callable[[PredictiveDistribution], list[Array]]
    ) -> Array:
        """From the distributions of a few rows at a time, since those of all may be large."""
        moments, n, n_outside = [], len(self.exposure), 0
        with our_threads():
            for rows in np.array_split(np.arange(n), n // CHUNK + 1):
                own = (part := self[rows]).distribution(noisy)
                moments.append([x.reshape(len(rows), -1) for x in wanted(own)])
                n_outside += part.n_outside
        self.inner.n_outside = n_outside
        return np.concatenate(moments, axis=1)


@dataclass(frozen=True)
class LawForecast(CountForecast):
    """The inner one is of the linear predictor."""

    law: type[CountLaw]
    nugget: Array
    like_y: Callable[[Array], Array]

    def distribution(self, noisy: bool) -> PredictiveDistribution:
        arrays = np.broadcast_arrays(*self.inner.latent_moments(False), self.exposure, self.nugget)
        mean, variance, exposure, nugget = map(self.like_y, arrays)
        if noisy:
            return self.law(mean, variance, exposure, nugget)
        return RateDistribution(self.law, mean, variance, exposure)

    def mean_and_covariance(self, noisy: bool) -> tuple[Array, Array]:
        """Different rows are independent given their rates."""
        latent, covariance = self.inner.mean_and_covariance(False)
        (mean, std), rows = self.mean_and_std(noisy), np.arange(len(latent))
        nugget = self.nugget if noisy else NO_NUGGET
        law = self.law(latent, covariance[rows, rows], self.exposure, nugget)
        spread = np.sqrt(law.rate_moments()[1]).reshape(mean.shape)
        covariance[rows, rows] += law.normal_nugget
        for k in range(mean.shape[1]):
            warp_covariance(covariance[..., k], latent[:, k], self.law.rate, spread[:, k])
        covariance[rows, rows] = std**2
        return mean, covariance

    def draws(self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool) -> Array:
        latent = self.inner.latent_draws(count, rng, False, conditional)
        if noisy:
            return self._given(latent).sample(rng)
        return self.exposure[..., None] * self.law.rate(latent)

    def expected_draws(self, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        """Of the mean of endless counts, or of the expected count without a nugget."""
        if not (noisy and self.law.is_bounded):  # Any other nugget has a mean of one.
            return self.draws(count, rng, False, True)
        return self._given(self.inner.latent_draws(count, rng, False, True)).mean()

    def _given(self, latent: Array) -> CountLaw:
        return self.law(latent, 0.0, self.exposure[..., None], self.nugget[:, None])


@dataclass(frozen=True)
class CountModel(FittedModel):
    """Its solution is that of the working data, on the scale of the link."""

    @property
    def family(self) -> str:
        return self._counts.law.name

    @property
    def log_jacobian(self) -> float:
        """A probability has no units."""
        return 0.0

    def at(self, table: Table) -> LawForecast:
        law, like_y = self._counts.law, self.encoding.units.like_y
        exposure = exposure_of(table, self.encoding.roles.exposure, law.is_bounded)
        nugget = self.solution.values["nugget_std"] * self.encoding.scale
        nugget = np.sqrt(self.solution.inflation) * nugget
        return LawForecast(self.field_at(table), exposure, law, nugget, like_y)

    def averages(
        self, table: Table, weights: sparse.csr_array, noisy: bool
    ) -> tuple[PredictiveDistribution, int]:
        forecast, rng = self.at(table), np.random.default_rng(0)

        def draws(points: Array, count: int) -> Array:
            return forecast[points].expected_draws(count, rng, noisy)

        mean = weights @ forecast.mean(noisy)
        most = weights @ forecast.exposure if forecast.law.is_bounded else np.inf
        return like_y(scaled_averages(draws, weights, mean, most), self.y_is_1d), forecast.n_outside

    def leave_one_out(
        self, by_site: bool, wanted: Array | None = None, rough: bool = False
    ) -> PredictiveDistribution:
        wanted = np.ones(len(self.encoding.order), bool) if wanted is None else wanted
        return self._counts.law(*map(self.encoding.units.like_y, self.cavities(by_site, wanted)))

    def cavities(self, by_site: bool, wanted: Array) -> list[Array]:
        """The arguments of each `wanted` count's law given the others, each of shape (rows, p)."""
        nugget = self.solution.values["nugget_std"]
        with our_threads():
            mean, variance = self.predictor.leave_one_out(by_site, wanted[self.encoding.order])
        variance = np.maximum(variance[..., 0] - self.solution.data.known - nugget**2, 0)
        arrays = np.broadcast_arrays(*self._counts.arguments(mean[..., 0], variance, nugget))
        return [x[self._given_order[wanted]] for x in arrays]

    def training_values(self) -> Array:
        return self._counts.y[self._given_order]

    def residuals(self, output: int) -> Residuals:
        """Counts have none on the scale of the link. A draw of the field takes their place."""
        draw = self.latent_draws(1, np.random.default_rng(0))[0, self.encoding.order, output, 0]
        own = super().residuals(output)
        return replace(
            own, values=draw[self.solution.data.observed[:, output]], noise=self.site_noise(output)
        )

    @cached_property
    def _counts(self) -> Counts:
        assert self.solution.data.counts is not None
        return self.solution.data.counts


@dataclass(frozen=True)
class RoundedForecast(CountForecast):
    """The inner one is of the rate, which is never negative."""

    def distribution(self, noisy: bool) -> PredictiveDistribution:
        rate = self.inner.distribution(noisy)
        exposure = self.exposure.reshape(rate.weights.shape[:-1])
        if noisy:
            return RoundedDistribution(rate, exposure)
        return Components.of(rate).times(exposure[..., None]).distribution()

    def mean_and_covariance(self, noisy: bool) -> tuple[Array, Array]:
        """Rounding is taken to add noise of its own to each row."""
        _, covariance = self.inner.mean_and_covariance(noisy)
        (mean, std), rows = self.mean_and_std(noisy), np.arange(len(covariance))
        factor = np.minimum(self.exposure, std / np.sqrt(covariance[rows, rows] + 1e-300))
        covariance *= factor * factor[:, None]
        covariance[rows, rows] = std**2
        return mean, covariance

    def draws(self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool) -> Array:
        draws = self.exposure[..., None] * self.inner.draws(count, rng, noisy, conditional)
        return np.rint(draws) if noisy else draws


@dataclass(frozen=True, kw_only=True)
class RoundedModel(FittedModel):
    """Its solution is that of one output's counts over their exposure."""

    counts: Array
    exposure: Array
    """Both of shape (n, 1), in the order in which the rows were given."""

    @classmethod
    def of(cls, model: FittedModel, counts: Array, exposure: Array) -> "RoundedModel":
        """From a model of the rates, which are then bounded at zero."""
        own = model.transform
        warp = replace(own.warp, low=np.zeros(1))
        transform = replace(own, warp=warp, bounds=np.array([warp.low, warp.high]))
        parts = replace(model.encoding, transform=transform), model.solution, model.estimates
        return cls(*parts, model.ready, counts=counts, exposure=exposure)

    @property
    def family(self) -> str:
        return "rounded"

    @property
    def log_jacobian(self) -> float:
        """What carries the log-likelihood to the counts, so that the exposure's unit drops out."""
        return super().log_jacobian - float(np.log(self.exposure[~np.isnan(self.counts)]).sum())

    def at(self, table: Table) -> RoundedForecast:
        exposure = exposure_of(table, self.encoding.roles.exposure, False)
        return RoundedForecast(self.field_at(table), exposure)

    def averages(
        self, table: Table, weights: sparse.csr_array, noisy: bool
    ) -> tuple[PredictiveDistribution, int]:
        forecast = self.at(table)
        rates = expected_draws(forecast.inner, self.transform.warp, self.noise(noisy))

        def draws(points: Array, count: int) -> Array:
            return forecast.exposure[points, None] * rates(points, count)

        components = scaled_averages(draws, weights, weights @ forecast.mean(noisy), np.inf)
        return like_y(components, self.y_is_1d), forecast.n_outside

    def leave_one_out(
        self, by_site: bool, wanted: Array | None = None, rough: bool = False
    ) -> PredictiveDistribution:
        rate = super().leave_one_out(by_site, wanted, rough)
        exposure = self.exposure if wanted is None else self.exposure[wanted]
        return RoundedDistribution(rate, self.encoding.units.like_y(exposure))

    def training_values(self) -> Array:
        return self.counts
