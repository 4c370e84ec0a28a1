"""What is asked of any fitted model, in internal units.

With `noisy`, predictions are of new measurements and not of the field.
"""

from collections.abc import Iterator
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from ..._typing import Array, Values
from ..data import Sites


class Marginal(Protocol):
    """The predictions at some sites, each on its own."""

    @property
    def n_outside(self) -> int:
        """How many of the sites lie beyond the model's domain."""

    def mean(self) -> Array:
        """Shape (n, p)."""

    def variance(self, noisy: bool) -> Array:
        """Shape (n, p)."""

    def components(self, noisy: bool) -> tuple[Array, Array]:
        """Means and variances of equally likely normals, shape (n, p, m)."""


class Joint(Protocol):
    """The predictions at some sites, together."""

    @property
    def marginal(self) -> Marginal: ...

    def covariance(self, noisy: bool) -> Array:
        """Shape (n, n, p)."""

    def sample(self, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        """Draws given the data, shape (n, p, count)."""

    def simulate(self, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        """The same, ignoring the data."""


@runtime_checkable
class Averaging(Protocol):
    """A `Joint` that needs no draws to average a Gaussian field."""

    def average_variance(self, weights: sparse.csr_array) -> Array:
        """The diagonal of W C W', shape (rows of W, p). Each row stays within one replicate."""


class Predictor(Protocol):
    @property
    def trend_information(self) -> Array:
        """B' Sigma^-1 B."""

    def marginal(self, sites: Sites) -> Marginal: ...

    def joint(self, sites: Sites) -> Joint: ...

    def leave_one_out(
        self, by_site: bool, wanted: Array, rough: bool = False
    ) -> tuple[Array, Array]:
        """Means and variances of equally likely normals for the training rows, shape (n, p, m).

        Only the rows in the mask `wanted` need be right. `rough` ones are only to be summed.
        """

    def prior_covariance(self, values: Values, lags: Array) -> Array:
        """Cov(x(s), x(s + lag)) at any parameters, for vectors `lags`; shape (m, p, p)."""


def batches(weights: sparse.csr_array, size: int) -> Iterator[tuple[sparse.csr_array, Array]]:
    """Successive rows of weights that use about `size` sites, on those sites alone, and those."""
    starts = np.unique(weights.indptr[:-1] // size, return_index=True)[1]
    for start, end in zip(starts, [*starts[1:], weights.shape[0]]):
        sites = np.unique(weights[start:end].indices)
        yield weights[start:end][:, sites], sites
