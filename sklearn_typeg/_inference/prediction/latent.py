"""The predictions of the linear predictor at some rows, on the scale of any warp or link."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
from scipy import sparse

from ..._model.units import Units
from ..._runtime import our_threads
from ..._typing import Array
from ..data import Sites
from ..solution import Solution
from .predictor import Averaging, Joint, Marginal, Predictor

ROWS_AT_ONCE = 20_000
"""The number of rows that are predicted together, which bounds the memory of their mixtures."""
_PIECES_AT_ONCE = 200_000
"""About the most pieces of polygons that are predicted together."""
MAX_COVARIANCE = 100_000_000
"""The most entries that ``return_cov`` gives."""
_Result = TypeVar("_Result")


class InChunks(ABC):
    """Predictions at many rows, which are worked out for a few rows at a time."""

    n_outside = 0
    """How many of the rows the last call found to lie beyond the model's domain."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, rows: Array | slice) -> Self: ...

    @property
    def rows_at_once(self) -> int:
        return ROWS_AT_ONCE

    def chunks(self, wanted: Callable[[Self], _Result]) -> list[_Result]:
        """Call `wanted` on each chunk of rows, and list the results."""
        results, n_outside = [], 0
        with our_threads():
            for start in range(0, len(self), self.rows_at_once):
                chunk = self[start : start + self.rows_at_once]
                results.append(wanted(chunk))
                n_outside += chunk.n_outside
        self.n_outside = n_outside
        return results

    def by_row(self, wanted: Callable[[Self], Sequence[Array]]) -> list[Array]:
        """Call `wanted` on each chunk of rows, and join each of its arrays along the rows."""
        return [np.concatenate(each) for each in zip(*self.chunks(wanted))]


@dataclass
class Latent(InChunks):
    """The linear predictor of one model at some rows, in the user's units.

    Arrays have shape (n, p, ...). With `noisy`, a result includes the errors of the model's working
    data.
    """

    predictor: Predictor
    solution: Solution
    units: Units
    sites: Sites
    offset: Array
    """The base trend, which the internal predictions are added to; shape (n, p)."""
    exposure: Array
    """Each row's exposure, shape (n, 1)."""

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, rows: Array | slice) -> Self:
        offset, exposure = self.offset[rows], self.exposure[rows]
        return replace(self, sites=self.sites[rows], offset=offset, exposure=exposure)

    @property
    def rows_at_once(self) -> int:
        """The usual number, or fewer where the rows are polygons of very many pieces."""
        pieces = 1 if self.sites.support is None else self.sites.support.counts.mean()
        return int(np.clip(_PIECES_AT_ONCE / pieces, 1, ROWS_AT_ONCE))

    def mean(self) -> Array:
        (mean,) = self._of_marginals(lambda marginal: [marginal.mean()])
        return self.offset + self.units.scale * mean

    def moments(self, noisy: bool) -> tuple[Array, Array]:
        """The predictive mean and variance, each of shape (n, p)."""
        mean, variance = self._of_marginals(
            lambda marginal: [marginal.mean(), marginal.variance(noisy)]
        )
        return self.offset + self.units.scale * mean, self.units.scale**2 * variance

    def normals(self, noisy: bool) -> tuple[Array, Array]:
        """The means and the standard deviations of equally likely normals, shape (n, p, m)."""
        means, variances = self._of_marginals(lambda marginal: marginal.components(noisy))
        scale = self.units.scale[:, None]
        return self.offset[..., None] + scale * means, scale * np.sqrt(variances)

    def mean_and_covariance(self, noisy: bool) -> tuple[Array, Array]:
        """The mean, and the covariance between rows, of shape (n, n, p)."""
        check_covariance_size(len(self), self.units.n_outputs)
        with our_threads():
            joint, scale = self._joint, self.units.scale
            return self.offset + scale * joint.marginal.mean(), scale**2 * joint.covariance(noisy)

    def draws(self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool) -> Array:
        """Joint draws, given the data or not; shape (n, p, count)."""
        with our_threads():
            joint = self._joint
            draws = (joint.sample if conditional else joint.simulate)(count, rng, noisy)
        return self.offset[..., None] + self.units.scale[:, None] * draws

    def noise_std(self) -> Array:
        """The standard deviation of a measurement about the field."""
        (variance,) = self._of_marginals(
            lambda marginal: [marginal.variance(True) - marginal.variance(False)]
        )
        return self.units.scale * np.sqrt(np.maximum(variance, 0))

    def average_variance(self, weights: sparse.csr_array) -> Array:
        """The variance of weighted sums of the field, shape (sums, p)."""
        with our_threads():
            joint = self._joint
            assert isinstance(joint, Averaging)
            return self.units.scale**2 * joint.average_variance(weights)

    def _of_marginals(self, wanted: Callable[[Marginal], Sequence[Array]]) -> list[Array]:
        """Call `wanted` on each chunk's `Marginal`, and join its arrays, in internal units."""

        def of_chunk(chunk: Self) -> Sequence[Array]:
            marginal = self.predictor.marginal(chunk.sites)
            chunk.n_outside = marginal.n_outside
            return wanted(marginal)

        return self.by_row(of_chunk)

    @cached_property
    def _joint(self) -> Joint:
        joint = self.predictor.joint(self.sites)
        self.n_outside = joint.marginal.n_outside
        return joint


def check_covariance_size(n_rows: int, n_outputs: int) -> None:
    """Raise a ValueError if a covariance would have more than `MAX_COVARIANCE` entries."""
    if (entries := n_rows**2 * n_outputs) > MAX_COVARIANCE:
        raise ValueError(
            f"The covariance of {n_rows:,} rows would take {8e-9 * entries:,.1f} GB, beyond the "
            f"limit of {MAX_COVARIANCE:,} entries. Use return_std, sample_y or fewer rows."
        )
