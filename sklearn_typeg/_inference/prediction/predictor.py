"""The interfaces through which any fitted model predicts, in internal units.

With `noisy`, predictions are of new measurements and not of the field. Shapes use n for the sites
and p for the outputs.
"""

from collections.abc import Iterator
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from ..._typing import Array, Values
from ..data import Sites


class Marginal(Protocol):
    """The marginal predictive distributions at some sites, without their covariances."""

    @property
    def n_outside(self) -> int:
        """How many of the sites lie beyond the model's domain."""

    def mean(self) -> Array:
        """The predictive means, shape (n, p)."""

    def variance(self, noisy: bool) -> Array:
        """The predictive variances, shape (n, p). `noisy` adds the nugget variance."""

    def components(self, noisy: bool) -> tuple[Array, Array]:
        """The means and variances of a mixture of m equally likely normals, shape (n, p, m)."""


class Joint(Protocol):
    """The joint predictive distribution at some sites."""

    @property
    def marginal(self) -> Marginal: ...

    def covariance(self, noisy: bool) -> Array:
        """Each output's predictive covariance between the sites, shape (n, n, p)."""

    def sample(self, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        """Draw from the posterior, given the data; shape (n, p, count)."""

    def simulate(self, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        """Draw from the fitted model without conditioning on the data; shape (n, p, count)."""


@runtime_checkable
class Averaging(Protocol):
    """A `Joint` that needs no draws to average a Gaussian field."""

    def average_variance(self, weights: sparse.csr_array) -> Array:
        """The variances of weighted sums of the field, shape (sums, p).

        They are the diagonal of W C W', for the `weights` W and the predictive covariance C. Each
        row of W stays within one replicate.
        """


class Predictor(Protocol):
    """A fitted model's predictions at new sites and at left-out training rows."""

    @property
    def trend_information(self) -> Array:
        """The inverse of beta's covariance: B' Sigma^-1 B, plus any prior precision."""

    def marginal(self, sites: Sites) -> Marginal: ...

    def joint(self, sites: Sites) -> Joint: ...

    def leave_one_out(
        self, by_site: bool, wanted: Array, rough: bool = False
    ) -> tuple[Array, Array]:
        """Predict each training value from the others, or from other rows alone if `by_site`.

        Returns the means and variances of equally likely normals, shape (n, p, m). Only the rows in
        the mask `wanted` need be right. `rough` results are only good enough to be summed over the
        rows.
        """

    def prior_covariance(self, values: Values, lags: Array) -> Array:
        """Cov(x(s), x(s + lag)) at any parameters, for vectors `lags`; shape (m, p, p)."""


def batches(weights: sparse.csr_array, size: int) -> Iterator[tuple[sparse.csr_array, Array]]:
    """Split the rows of `weights` into batches that each use about `size` sites.

    Yields each batch with only the columns of its sites, and the indices of those sites.
    """
    starts = np.unique(weights.indptr[:-1] // size, return_index=True)[1]
    for start, end in zip(starts, [*starts[1:], weights.shape[0]]):
        sites = np.unique(weights[start:end].indices)
        yield weights[start:end][:, sites], sites
