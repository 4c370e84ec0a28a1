"""Weighted means of predictions, such as those over polygons, and rates per unit of exposure.

Rates have predictions of their own because a single count at an exposure of one says little about
the rate, and is zero wherever the rate is small.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse, special

from .._distribution import Components, PredictiveDistribution, Warp
from .._inference.prediction.latent import Latent
from .._inference.prediction.predictor import batches
from .._typing import Array

Draws = Callable[[Array, int], Array]
"""A function of some points' indices and a count, for joint draws of shape (points, p, count)."""
MeanOf = Callable[[int, Array, Array], Array]
"""A function for output k's mean measurement in each row, from k and the means and standard
deviations of the row's latent normal components."""
_DRAWS = 1000
"""The number of joint draws from which the distribution of an average is estimated."""
_STRATA = 100
"""The number of equal groups of an average's sorted draws. Each becomes one normal component."""
_SMOOTHING = 2
"""The factor on the inner strata's standard deviations, since neighbouring strata must overlap to
give a smooth density. It adds under 1% to the variance."""
_NUMBERS = 15_000_000
"""About how many drawn values are held in memory at once."""
NOISE_STRATA = 40
"""The number of equally likely normals that stand for a heavy-tailed nugget."""
_KNOTS = 400
"""The number of values of the field at which the mean measurement is tabulated."""
_SIZE_STEP = 0.05
"""The step in the log of the noise's standard deviation between tables of the mean measurement."""
_NODES_OF_ONE = 32
"""The number of Gauss-Hermite nodes for a normal field."""
_NODES_OF_EACH = 5
"""The number of Gauss-Hermite nodes for each of the many normal components of a type G field."""


class Drawable(Protocol):
    """What sampled averages need of a linear predictor, on the scale of any warp."""

    def __getitem__(self, rows: Array) -> "Drawable": ...

    def noise_std(self) -> Array: ...

    def draws(
        self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool
    ) -> Array: ...


@dataclass(frozen=True)
class NoiseShape:
    """The measurement noise over its standard deviation, as an even mixture of m normals.

    Their `means` and `stds` have shape (p, m).
    """

    means: Array
    stds: Array

    def expected(self, latent: Array, noise_std: Array, mean_of: MeanOf) -> Array:
        """The mean measurement at each `latent` value of the field, shape (n, p, values).

        Drawing the noise would leave some of it in the average of a few points. Its effect is
        tabulated instead, once for each distinct `noise_std`, which has shape (n, p).
        """
        expected = np.empty(latent.shape)
        for k in range(latent.shape[1]):
            sizes = np.round(np.log(np.maximum(noise_std[:, k], 1e-100)) / _SIZE_STEP)
            for size in np.unique(sizes):
                values = latent[sizes == size, k]
                std = noise_std[sizes == size, k].mean() + 1e-100
                knots = np.linspace(values.min(), values.max(), _KNOTS)
                table = mean_of(k, knots[:, None] + std * self.means[k], std * self.stds[k])
                expected[sizes == size, k] = np.interp(values, knots, table)
        return expected


def expected_draws(latent: Drawable, warp: Warp, noise: NoiseShape | None) -> Draws:
    """A function for seeded joint draws of the mean measurement given the field.

    If `noise` is None, the draws are of the field itself, in y's units.
    """
    rng, noise_std = np.random.default_rng(0), None if noise is None else latent.noise_std()

    def mean_of(k: int, means: Array, stds: Array) -> Array:
        return warp[k].moments(means, stds)[0].mean(axis=1)

    def measured(points: Array, count: int) -> Array:
        draws = latent[points].draws(count, rng, False, True)
        if noise is None or noise_std is None:
            return warp[:, None].measured(draws)
        return noise.expected(draws, noise_std[points], mean_of)

    return measured


def sampled_averages(
    draws: Draws, weights: sparse.csr_array, exact: Array, warp: Warp
) -> Components:
    """The distributions of weighted averages, as one normal for each stratum of their draws.

    Each is shifted to its `exact` mean, unless the output has a bound.
    """
    p = len(warp.low)
    means, stds = _strata(draws, weights, p)
    # The mean is known exactly. Moving the draws to it would lift a point mass off its bound.
    bounded = np.isfinite(warp.low) | np.isfinite(warp.high)
    means += np.where(bounded, 0, exact - means.mean(axis=-1))[..., None]
    limits = replace(Warp.identity((p,)), low=warp.low, high=warp.high)[:, None]
    return Components(means, stds, np.ones(_STRATA), limits if bounded.any() else None)


def scaled_averages(
    draws: Draws, weights: sparse.csr_array, exact: Array, most: Array | float
) -> Components:
    """The distributions of weighted averages that lie between zero and `most`.

    Each has one normal for each stratum of its draws, and is scaled to its `exact` mean.
    """
    means, stds = _strata(draws, weights, exact.shape[1])
    factor = (exact / np.maximum(means.mean(axis=-1), 1e-300))[..., None]
    limits = replace(Warp.identity(), low=np.zeros(()), high=np.asarray(most)[..., None])
    limits = limits.map(lambda x: np.broadcast_to(x, factor.shape))
    return Components(factor * means, factor * stds, np.ones(_STRATA), limits)


def _strata(draws: Draws, weights: sparse.csr_array, p: int) -> tuple[Array, Array]:
    """The mean and standard deviation of each stratum of the averages' sorted draws.

    Both have shape (averages, p, `_STRATA`).
    """
    averages = []
    for batch_weights, points in batches(weights, _NUMBERS // (p * _DRAWS) + 1):
        rounds = len(points) * p * _DRAWS // (2 * _NUMBERS) + 1
        counts = map(len, np.array_split(np.arange(_DRAWS), min(rounds, _DRAWS)))
        sums = [batch_weights @ draws(points, count).reshape(len(points), -1) for count in counts]
        averages.append(np.concatenate([part.reshape(len(part), p, -1) for part in sums], axis=-1))
    strata = np.sort(np.concatenate(averages)).reshape(weights.shape[0], p, _STRATA, -1)
    stds = strata.std(axis=-1)
    stds[..., 1:-1] *= _SMOOTHING
    return strata.mean(axis=-1), stds


def like_y(components: Components, y_is_1d: bool) -> PredictiveDistribution:
    """The distribution of these components, without the axis of outputs if y is 1-D."""
    whole = Components.of(components.distribution())
    return whole.map(lambda x: x[:, 0] if y_is_1d else x).distribution()


@dataclass(frozen=True)
class Rates:
    """The rates per unit of exposure at some rows, as an increasing function of the field."""

    latent: Latent
    mean: Callable[[], Array]
    """A function for the predictive mean of the rates, shape (n, p)."""
    expected: Callable[[Latent, Array], Array]
    """A function for the rates at some of the rows, from the linear predictor at those rows and
    values of the field of shape (n, p, m)."""
    most: float = np.inf
    """The greatest possible rate."""

    def summaries(self, probabilities: list[float]) -> Array:
        """The rates' mean, standard deviation and quantiles; shape (2 + quantiles, n, p)."""
        field = PredictiveDistribution(*self.latent.normals(False))
        *shape, count = field.means.shape
        nodes, weights = special.roots_hermitenorm(_NODES_OF_ONE if count == 1 else _NODES_OF_EACH)
        values = (field.means[..., None] + field.stds[..., None] * nodes).reshape(*shape, -1)
        weights = np.tile(weights, count) / (count * weights.sum())
        quantiles = [field.ppf(q)[..., None] for q in probabilities]
        rates = self.expected(self.latent, np.concatenate([values, *quantiles], axis=-1))
        at_nodes, at_quantiles = np.split(rates, [len(weights)], axis=-1)
        variance = (at_nodes - (at_nodes @ weights)[..., None]) ** 2 @ weights
        return np.array([self.mean(), np.sqrt(variance), *np.moveaxis(at_quantiles, -1, 0)])

    def averages(self, weights: sparse.csr_array) -> PredictiveDistribution:
        """The distribution of the mean rate under each row of weights."""
        rng = np.random.default_rng(0)

        def draws(points: Array, count: int) -> Array:
            at_points = self.latent[points]
            return self.expected(at_points, at_points.draws(count, rng, False, True))

        averages = scaled_averages(draws, weights, weights @ self.mean(), self.most)
        return like_y(averages, self.latent.units.y_is_1d)
