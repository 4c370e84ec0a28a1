"""The rate or the prevalence of counts: their expected value given the field, per unit exposure.

A single count at an exposure of one says little of it. It is zero wherever the rate is small.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.interpolate import CubicSpline

from .._data.table import Table
from .._distribution import PredictiveDistribution, WarpedDistribution
from .._distribution.rounded import RoundedDistribution
from .._distribution.side_by_side import side_by_side
from .._typing import Array
from .averages import like_y, scaled_averages
from .counts import CountForecast, CountModel, RoundedForecast, RoundedModel
from .interface import SingleField
from .separate import SeparateModels

_NODES_OF_ONE, _NODES_OF_EACH = 32, 5
"""Gauss-Hermite nodes for a normal field, and for each of the many components of a type G one."""
_KNOTS = 400


@dataclass(frozen=True)
class Rates:
    """The rates at some rows, as a rising function of the field."""

    counts: CountForecast
    """The forecast of counts at one exposure, which is the same in every row."""
    expected: Callable[[CountForecast, Array], Array]
    """Gives the rate at some of those rows, from values of the field of shape (n, p, m)."""
    most: float = np.inf

    @property
    def n_outside(self) -> int:
        return self.counts.n_outside

    def mean(self) -> Array:
        return self.counts.mean(True) / self.counts.exposure

    def summaries(self, probabilities: list[float]) -> Array:
        """The mean, the standard deviation and each quantile, shape (those, n, p)."""
        field = self.counts.inner.latent_distribution()
        *shape, count = field.means.shape
        nodes, weights = special.roots_hermitenorm(_NODES_OF_ONE if count == 1 else _NODES_OF_EACH)
        latent = (field.means[..., None] + field.stds[..., None] * nodes).reshape(*shape, -1)
        weights = np.tile(weights, count) / (count * weights.sum())
        quantiles = [field.ppf(q)[..., None] for q in probabilities]
        rates = self.expected(self.counts, np.concatenate([latent, *quantiles], axis=-1))
        at_nodes, at_quantiles = np.split(rates, [len(weights)], axis=-1)
        variance = (at_nodes - (at_nodes @ weights)[..., None]) ** 2 @ weights
        return np.array([self.mean(), np.sqrt(variance), *np.moveaxis(at_quantiles, -1, 0)])

    def averages(self, weights: sparse.csr_array, y_is_1d: bool) -> PredictiveDistribution:
        """The distribution of the mean rate under each row of weights."""
        rng = np.random.default_rng(0)

        def draws(points: Array, count: int) -> Array:
            some = self.counts[points]
            return self.expected(some, some.inner.latent_draws(count, rng, False, True))

        return like_y(scaled_averages(draws, weights, weights @ self.mean(), self.most), y_is_1d)


def rates_at(fitted: SingleField, table: Table) -> list[Rates]:
    """The rates of a model of counts, or of each of its separate outputs, at an exposure of one."""
    models = fitted.models if isinstance(fitted, SeparateModels) else [fitted]
    return [
        _of_rounded(one, table) if isinstance(one, RoundedModel) else _under_a_law(one, table)
        for one in models
    ]


def average_rates(
    fitted: SingleField, table: Table, weights: sparse.csr_array
) -> tuple[PredictiveDistribution, int]:
    """The mean rate under each row of weights, and how many rows of X lie far outside."""
    rates = rates_at(fitted, table)
    each = [one.averages(weights, fitted.y_is_1d) for one in rates]
    return side_by_side(each) if len(each) > 1 else each[0], max(one.n_outside for one in rates)


def _under_a_law(model: Any, table: Table) -> Rates:
    """A nugget has a mean of one under a logarithm, but moves the mean under a logit."""
    assert isinstance(model, CountModel)
    counts = model.at(table)
    if not counts.law.is_bounded:
        return Rates(counts, lambda _, latent: counts.law.rate(latent))

    def prevalence(_: CountForecast, latent: Array) -> Array:
        knots = np.linspace(latent.min() - 1, latent.max() + 1, _KNOTS)
        means = counts.law(knots[:, None], 0.0, np.ones(1), counts.nugget).mean()
        curves = (CubicSpline(knots, np.log(np.maximum(one, 1e-300))) for one in means.T)
        logs = np.stack([curve(latent[:, k]) for k, curve in enumerate(curves)], axis=1)
        return np.exp(np.minimum(logs, 0))

    return Rates(counts, prevalence, 1.0)


def _of_rounded(model: RoundedModel, table: Table) -> Rates:
    """Rounding is part of what was fitted, so the rate is that at a typical training exposure."""
    exposure, warp = float(np.median(model.exposure[~np.isnan(model.counts)])), model.transform.warp
    noise = model.noise(True)
    assert noise is not None

    def mean_of(k: int, means: Array, stds: Array) -> Array:
        rate = WarpedDistribution(PredictiveDistribution(means, stds), warp[k])
        return RoundedDistribution(rate, np.array(exposure)).mean() / exposure

    counts = RoundedForecast(model.field_at(table), np.full((table.n_rows, 1), exposure))
    return Rates(counts, lambda at, latent: noise.expected(latent, at.inner.noise_std(), mean_of))
