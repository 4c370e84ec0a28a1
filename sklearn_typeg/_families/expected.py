"""The expected value of y given the field, which is what a prediction without noise is about.

Under a warp or bounds the noise moves the mean. So the expected value is not the field carried
back through the warp, but the mean over the noise of the measurement that is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from .._distribution import Components, PredictiveDistribution, Warp
from .._typing import Array

Expectation = Callable[[Array], Array]
"""An increasing function from values of the linear predictor at n rows, of shape (n, p, m), to the
expected values of y there."""
MeanOf = Callable[[int, Array, Array], Array]
"""A function for output k's mean measurement, from k and the means and standard deviations of
normals on the warped scale."""
NOISE_STRATA = 40
"""The number of equally likely normals that stand for a heavy-tailed nugget."""
_KNOT_STEP = 0.01
"""The step between the values of the field at which the mean measurement is tabulated, in the
arcsinh of their distance from an origin over the noise's standard deviation."""
_SIZE_STEP = 0.1
"""The step in the log of the noise's standard deviation between tables of the mean measurement."""
_NODES_OF_ONE = 32
"""The number of Gauss-Hermite nodes for a normal field."""
_NODES_OF_EACH = 5
"""The number of Gauss-Hermite nodes for each of the many normal components of a type G field."""
_SCORES = np.linspace(-5, 5, 41)
"""The normal scores of the field at which the distribution of an expected value has a component."""
_OVERLAP = 0.55
"""The standard deviation of each such component, over their distance. It hides the gaps."""


@dataclass(frozen=True)
class NoiseShape:
    """The measurement noise over its standard deviation, as an even mixture of m normals.

    Their `means` and `stds` have shape (p, m).
    """

    means: Array
    stds: Array
    usual: Array
    """Each output's usual standard deviation of the noise."""

    def through(self, warp: Warp, noise_std: Array, mean_of: MeanOf | None = None) -> Expectation:
        """The mean measurement under a `warp`, at rows whose `noise_std` has shape (n, p).

        It is interpolated in a table over the field and the size of the noise.
        """
        ends = [warp.centre, warp.low, warp.high]
        origin = np.select([warp.bends, *map(np.isfinite, ends[1:])], ends, 0.0)
        mean_of = mean_of or (lambda k, *normals: warp[k].moments(*normals)[0])
        sizes = np.round(np.log(np.maximum(noise_std / self.usual, 1e-100)) / _SIZE_STEP, 4)
        return partial(self._interpolated, mean_of, warp(origin), sizes)

    def _interpolated(self, mean_of: MeanOf, origin: Array, sizes: Array, field: Array) -> Array:
        expected = np.zeros(field.shape)
        for k, own in enumerate(sizes.T):
            for size in np.union1d(np.floor(own), np.ceil(own)):
                weights, std = 1 - np.abs(own - size), self.usual[k] * np.exp(_SIZE_STEP * size)
                values = field[weights > 0, k]
                first, last = (
                    np.arcsinh((np.array([values.min(), values.max()]) - origin[k]) / std)
                    // _KNOT_STEP
                )
                knots = origin[k] + std * np.sinh(_KNOT_STEP * np.arange(first, last + 2))
                table = mean_of(k, knots[:, None] + std * self.means[k], std * self.stds[k]).mean(
                    axis=1
                )
                expected[weights > 0, k] += weights[weights > 0, None] * np.interp(
                    values, knots, table
                )
        return expected


@dataclass(frozen=True)
class Expected:
    """The predictions of expected values: a `function` of a `field` that is a normal mixture."""

    field: PredictiveDistribution
    function: Expectation
    mean: Array
    """The mean of new measurements, which is also that of their expected values; shape (n, p)."""
    limits: tuple[Array, Array]
    """The least and the greatest expected value."""

    def moments(self) -> list[Array]:
        """The mean and the standard deviation, each of shape (n, p)."""
        values, weights = _at_nodes(self.field, self.function)
        deviations = values - (values * weights).sum(axis=-1, keepdims=True)
        return [self.mean, np.sqrt((deviations**2 * weights).sum(axis=-1))]

    @property
    def excess(self) -> Array:
        """The share by which `moved` must move the function's values to give them the `mean`."""
        values, weights = _at_nodes(self.field, self.function)
        return _excess(values, weights, self.mean, self.limits)

    def components(self) -> Components:
        """The distribution, as narrow normals at the images of the field's quantiles."""
        step = _SCORES[1] - _SCORES[0]
        scores = np.sqrt(1 - (_OVERLAP * step) ** 2) * _SCORES  # The components add the rest.
        values = self.function(np.stack([self.field.ppf(q) for q in special.ndtr(scores)], axis=-1))
        gaps = np.abs(np.diff(values, axis=-1))
        stds = _OVERLAP * np.concatenate(
            [gaps[..., :1], np.sqrt(gaps[..., 1:] * gaps[..., :-1]), gaps[..., -1:]], axis=-1
        )
        weights = special.softmax(-(_SCORES**2) / 2)
        if not any(np.isfinite(x).any() for x in self.limits):  # Stretching could cross a limit.
            values = values - (values @ weights)[..., None]
            spread = np.sqrt((values**2 + stds**2) @ weights)
            factor = (self.moments()[1] / np.maximum(spread, 1e-300))[..., None]
            values, stds = factor * values, factor * stds
        return with_mean(values, stds, weights, self.mean, self.limits)


def with_mean(
    means: Array, stds: Array, weights: Array, mean: Array, limits: tuple[Array, Array]
) -> Components:
    """A mixture of narrow normals, moved so that it has this `mean` and keeps within the
    `limits`."""
    means = moved(means, _excess(means, weights, mean, limits), limits)
    means, stds, weights, low, high = np.broadcast_arrays(
        means, stds, weights, *(np.asarray(x)[..., None] for x in limits)
    )
    is_bounded = any(np.isfinite(x).any() for x in limits)
    return Components(
        means,
        stds,
        weights,
        replace(Warp.identity().map(lambda x: np.broadcast_to(x, means.shape)), low=low, high=high)
        if is_bounded
        else None,
    )


def moved(values: Array, share: Array, limits: tuple[Array, Array]) -> Array:
    """Values of shape (n, p, m), each moved by a `share` of its distance from the nearer limit.

    Any probability at a limit thus stays there. Without limits, the distance counts as one.
    """
    low, high = (np.asarray(x)[..., None] for x in limits)
    return np.clip(values + share[..., None] * _room(values, limits), low, high)


def _excess(values: Array, weights: Array, mean: Array, limits: tuple[Array, Array]) -> Array:
    room = (_room(values, limits) * weights).sum(axis=-1)
    return np.asarray((mean - (values * weights).sum(axis=-1)) / np.maximum(room, 1e-300))


def _room(values: Array, limits: tuple[Array, Array]) -> Array:
    low, high = (np.asarray(x)[..., None] for x in limits)
    room = np.minimum(values - low, high - values).clip(0)
    return np.where(np.isinf(room), 1.0, room)


def _at_nodes(field: PredictiveDistribution, function: Expectation) -> tuple[Array, Array]:
    """The `function` at Gauss-Hermite nodes for each of the field's normals, and their weights."""
    *shape, count = field.means.shape
    nodes, weights = special.roots_hermitenorm(_NODES_OF_ONE if count == 1 else _NODES_OF_EACH)
    values = (field.means[..., None] + field.stds[..., None] * nodes).reshape(*shape, -1)
    return function(values), (field.weights[..., None] * weights / weights.sum()).reshape(
        *shape, -1
    )
