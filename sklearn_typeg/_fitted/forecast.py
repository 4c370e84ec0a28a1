"""The predictions of a fitted model at the rows of one X."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from scipy import sparse

from .._data.encoding import Encoding
from .._distribution import PredictiveDistribution, WarpedDistribution
from .._distribution.covariance import warp_covariance
from .._inference.data import Sites
from .._inference.prediction.predictor import Averaging, Joint, Marginal, Predictor
from .._runtime import our_threads
from .._typing import Array
from .._warnings import warn

MAX_COVARIANCE = 100_000_000
"""The most entries that ``return_cov`` gives."""
CHUNK = 20_000
"""Rows predicted at once, which bounds the memory that their components take."""


class Marginals(Protocol):
    """What every fitted model says of each of some rows, in the user's units.

    With `noisy` it is of new measurements, and otherwise of their expected value given the field.
    """

    @property
    def n_outside(self) -> int:
        """How many of the rows the last call found to lie beyond the model's domain."""

    def distribution(self, noisy: bool) -> PredictiveDistribution:
        """Shaped like y."""


class Predictions(Marginals, Protocol):
    """What a regressor's model says of them. Arrays keep their axis of outputs."""

    def mean(self, noisy: bool) -> Array: ...

    def mean_and_std(self, noisy: bool) -> tuple[Array, Array]: ...

    def mean_and_covariance(self, noisy: bool) -> tuple[Array, Array]: ...

    def draws(self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool) -> Array:
        """Joint draws, given the data or not."""


class Forecast(Predictions):
    """Those of one field. Each method locates every point once."""

    n_outside = 0

    def __init__(
        self, predictor: Predictor, sites: Sites, offset: Array, encoding: Encoding
    ) -> None:
        self._predictor, self._sites, self._offset = predictor, sites, offset
        self._encoding, self._scale, self._warp = encoding, encoding.scale, encoding.warp
        self.n_rows = len(sites)

    def __getitem__(self, rows: Array) -> "Forecast":
        return Forecast(self._predictor, self._sites[rows], self._offset[rows], self._encoding)

    def mean(self, noisy: bool) -> Array:
        """The noise moves the mean only through a warp or a bound."""
        if self._warp is not None:
            return self.mean_and_std(noisy)[0]
        (mean,) = self._in_chunks(lambda marginal, _: [marginal.mean()])
        return self._offset + self._scale * mean

    def mean_and_std(self, noisy: bool) -> tuple[Array, Array]:
        def moments(marginal: Marginal, offset: Array) -> list[Array]:
            if self._warp is None:
                variance = marginal.variance(noisy)
                return [offset + self._scale * marginal.mean(), self._scale * np.sqrt(variance)]
            mixture = in_user_units(*marginal.components(noisy), offset, self._encoding)
            return [x.reshape(offset.shape) for x in (mixture.mean(), mixture.std())]

        mean, std = self._in_chunks(moments)
        return mean, std

    def latent_moments(self, noisy: bool) -> tuple[Array, Array]:
        """The mean and the variance on the scale of any warp."""
        mean, variance = self._in_chunks(lambda own, _: [own.mean(), own.variance(noisy)])
        return self._offset + self._scale * mean, self._scale**2 * variance

    def distribution(self, noisy: bool) -> PredictiveDistribution:
        means, variances = self._in_chunks(lambda marginal, _: marginal.components(noisy))
        return in_user_units(means, variances, self._offset, self._encoding)

    def latent_distribution(self) -> PredictiveDistribution:
        """The distribution of the bare field with the trend, on the scale of any warp; (n, p)."""
        means, variances = self._in_chunks(lambda marginal, _: marginal.components(False))
        scale = self._scale[:, None]
        return PredictiveDistribution(
            self._offset[..., None] + scale * means, scale * np.sqrt(variances)
        )

    def mean_and_covariance(self, noisy: bool) -> tuple[Array, Array]:
        check_covariance_size(self.n_rows, len(self._scale))
        with our_threads():
            joint = self._joint()
            latent = self._offset + self._scale * joint.marginal.mean()
            covariance = self._scale**2 * joint.covariance(noisy)
            if self._warp is None:
                return latent, covariance
            mean, std = self.mean_and_std(noisy)
            for k in range(len(self._scale)):
                warp_covariance(covariance[..., k], latent[:, k], self._warp[k].measured, std[:, k])
        return mean, covariance

    def draws(self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool) -> Array:
        draws = self.latent_draws(count, rng, noisy, conditional)
        return draws if self._warp is None else self._warp[:, None].measured(draws)

    def latent_draws(
        self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool
    ) -> Array:
        """The `draws` on the scale of any warp, and whatever the bounds."""
        with our_threads():
            joint = self._joint()
            draws = (joint.sample if conditional else joint.simulate)(count, rng, noisy)
        return self._offset[..., None] + self._scale[:, None] * draws

    def noise_std(self) -> Array:
        """That of a measurement about the field, on the scale of any warp."""
        (variance,) = self._in_chunks(lambda own, _: [own.variance(True) - own.variance(False)])
        return self._scale * np.sqrt(np.maximum(variance, 0))

    def average_variance(self, weights: sparse.csr_array) -> Array:
        """That of weighted sums of the bare field, on the scale of any warp; (sums, p)."""
        with our_threads():
            joint = self._joint()
            assert isinstance(joint, Averaging)
            return self._scale**2 * joint.average_variance(weights)

    def _joint(self) -> Joint:
        joint = self._predictor.joint(self._sites)
        self.n_outside = joint.marginal.n_outside
        return joint

    def _in_chunks(self, wanted: Callable[[Marginal, Array], Sequence[Array]]) -> list[Array]:
        """What is `wanted` of the marginal predictions and the base trend, for all rows."""
        results, self.n_outside = [], 0
        with our_threads():
            for start in range(0, self.n_rows, CHUNK):
                rows = slice(start, start + CHUNK)
                marginal = self._predictor.marginal(self._sites[rows])
                results.append(wanted(marginal, self._offset[rows]))
                self.n_outside += marginal.n_outside
        return [np.concatenate(chunks) for chunks in zip(*results)]


def warn_of_outside(n_outside: int, n_rows: int) -> None:
    if n_outside:
        warn(
            f"{n_outside / n_rows:.1%} of the points ({n_outside} of {n_rows}) lie far "
            "outside the region of the training data, where predictions tend to the trend "
            "with the prior's spread. Check that their coordinates are in the same units."
        )


def check_covariance_size(n_rows: int, n_outputs: int) -> None:
    if (entries := n_rows**2 * n_outputs) > MAX_COVARIANCE:
        raise ValueError(
            f"The covariance of {n_rows:,} rows would take {8e-9 * entries:,.1f} GB, beyond the "
            f"limit of {MAX_COVARIANCE:,} entries. Use return_std, sample_y or fewer rows."
        )


def in_user_units(
    means: Array, variances: Array, offset: Array, encoding: Encoding
) -> PredictiveDistribution:
    """The even mixture of internal components of shape (n, p, m), about the trend `offset`."""
    units, scale = encoding.units, encoding.scale[:, None]
    means, stds = offset[..., None] + scale * means, scale * np.sqrt(variances)
    latent = PredictiveDistribution(units.like_y(means, 1), units.like_y(stds, 1))
    return latent if encoding.warp is None else WarpedDistribution(latent, encoding.warp[:, None])
