"""The predictions of a fitted model at the rows of one X."""

from collections.abc import Callable, Sequence

import numpy as np

from .._description.units import Units
from .._distribution import PredictiveDistribution
from .._inference.data import Sites
from .._inference.prediction.predictor import Joint, Marginal, Predictor
from .._runtime import single_threaded_blas
from .._typing import Array

MAX_COVARIANCE = 100_000_000
"""The most entries that ``return_cov`` gives."""
_CHUNK = 20_000
"""Rows predicted at once, which bounds the memory that their components take."""


class Forecast:
    """Results are in the user's units, and keep their axis of outputs unless they say otherwise.

    Each method locates every point once, and leaves the count of those beyond the model's
    domain in `n_outside`.
    """

    def __init__(self, predictor: Predictor, sites: Sites, offset: Array, units: Units) -> None:
        self._predictor, self._sites, self._offset, self._units = predictor, sites, offset, units
        self.n_rows, self.n_outside = len(sites), 0

    def mean(self) -> Array:
        (mean,) = self._in_chunks(lambda marginal: [marginal.mean()])
        return self._offset + self._units.scale * mean

    def mean_and_std(self, noisy: bool) -> tuple[Array, Array]:
        mean, variance = self._in_chunks(lambda one: [one.mean(), one.variance(noisy)])
        return self._offset + self._units.scale * mean, self._units.scale * np.sqrt(variance)

    def distribution(self, noisy: bool) -> PredictiveDistribution:
        """Shaped like y."""
        means, variances = self._in_chunks(lambda marginal: marginal.components(noisy))
        return in_user_units(means, variances, self._offset, self._units)

    def mean_and_covariance(self, noisy: bool) -> tuple[Array, Array]:
        check_covariance_size(self.n_rows, self._units.n_outputs)
        with single_threaded_blas:
            joint, scale = self._joint(), self._units.scale
            return self._offset + scale * joint.marginal.mean(), scale**2 * joint.covariance(noisy)

    def draws(self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool) -> Array:
        """Joint draws, given the data or not."""
        with single_threaded_blas:
            joint = self._joint()
            draws = (joint.sample if conditional else joint.simulate)(count, rng, noisy)
        return self._offset[..., None] + self._units.scale[:, None] * draws

    def _joint(self) -> Joint:
        joint = self._predictor.joint(self._sites)
        self.n_outside = joint.marginal.n_outside
        return joint

    def _in_chunks(self, wanted: Callable[[Marginal], Sequence[Array]]) -> list[Array]:
        """What is `wanted` of the marginal predictions, for all rows."""
        results, self.n_outside = [], 0
        with single_threaded_blas:
            for start in range(0, self.n_rows, _CHUNK):
                marginal = self._predictor.marginal(self._sites[start : start + _CHUNK])
                results.append(wanted(marginal))
                self.n_outside += marginal.n_outside
        return [np.concatenate(chunks) for chunks in zip(*results)]


def check_covariance_size(n_rows: int, n_outputs: int) -> None:
    if (entries := n_rows**2 * n_outputs) > MAX_COVARIANCE:
        raise ValueError(
            f"The covariance of {n_rows:,} rows would take {8e-9 * entries:,.1f} GB, beyond the "
            f"limit of {MAX_COVARIANCE:,} entries. Use return_std, sample_y or fewer rows."
        )


def in_user_units(
    means: Array, variances: Array, offset: Array, units: Units
) -> PredictiveDistribution:
    """The even mixture of internal components of shape (n, p, m), about the trend `offset`."""
    scale = units.scale[:, None]
    means, stds = offset[..., None] + scale * means, scale * np.sqrt(variances)
    return PredictiveDistribution(units.like_y(means, 1), units.like_y(stds, 1))
