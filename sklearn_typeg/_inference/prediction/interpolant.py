"""The joint posterior of the interpolant A w at some points, which factorises Q again."""

import numpy as np
from scipy import sparse

from ..._linalg import Factor
from ..._mesh import Location, rows_of
from ..._typing import Array
from .field import FittedField
from .tables import interpolate

_BATCH = 20_000_000
"""The most numbers that are held at once when solving for many vectors."""
_FEW_POINTS = 200
"""The most values that are drawn from their dense covariance, and not through all the weights."""


class Interpolant:
    """The posterior of the interpolant A w at located points, for replicate `code`.

    Its deviations from the mean are stretched so as to add the variance `lift`.
    """

    def __init__(
        self, fitted: FittedField, code: int, location: Location, lift: Array | float = 0.0
    ) -> None:
        self._fitted, self._code, self._location = fitted, code, location
        self._p, variance = fitted.data.n_outputs, fitted.pooled[code].variance_at(location)[..., 0]
        self._gain = np.sqrt(1 + lift / np.maximum(variance, 1e-300))
        n_weights = fitted.field.model.operator.n_weights
        self._projector = projector_of(location, fitted.spreads[code], n_weights)

    def add_covariance(self, covariance: Array) -> None:
        """Add the interpolant's posterior covariance, in place, to an array of shape (p, n, n)."""
        fitted, projector = self._fitted, self._stretched()
        batch = max(_BATCH // projector.shape[1], 1)
        firsts, counts = np.unique(self._source(np.arange(fitted.n_draws)), return_counts=True)
        for (posterior, _), count in zip(fitted.posteriors(self._code, firsts), counts):
            for k in range(self._p):
                output_projector, share = projector[k :: self._p], count / fitted.n_draws
                for start in range(0, output_projector.shape[0], batch):
                    solved = posterior.factor.solve(
                        output_projector[start : start + batch].T.toarray()
                    )
                    covariance[k, :, start : start + batch] += output_projector @ solved * share
        means = interpolate(self._location, fitted.tables()[self._code].mean)
        means = (self._gain[..., None] * means).swapaxes(0, 1)
        means -= means.mean(axis=-1, keepdims=True)
        for k in range(self._p):
            covariance[k] += means[k] @ means[k].T / fitted.n_draws

    def average_variance(self, weights: sparse.csr_array) -> Array:
        """The variances of a Gaussian field's weighted sums, by one solve each; shape (sums, p)."""
        by_output = sparse.kron(weights, sparse.eye_array(self._p), "csr")
        sums = sparse.csr_array(by_output @ self._stretched())
        ((posterior, _),) = self._fitted.posteriors(self._code)
        loads = (sums[x].T.toarray() for x in in_batches(np.arange(sums.shape[0]), sums.shape[1]))
        variances = [(load * posterior.factor.solve(load)).sum(axis=0) for load in loads]
        return np.concatenate(variances).reshape(-1, self._p)

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Draw the interpolant from its posterior, shape (n, p, count)."""
        fitted, code, location = self._fitted, self._code, self._location
        draws = np.empty((len(location), self._p, count))
        picks = rng.integers(fitted.n_draws, size=count)
        sources, means = self._source(picks), fitted.tables()[code].mean
        used, size = np.unique(sources), self._projector.shape[1]
        for source, (posterior, _) in zip(used, fitted.posteriors(code, used)):
            for columns in in_batches(np.flatnonzero(sources == source), size):
                deviations = self._deviations(posterior.factor, len(columns), rng)
                mean = interpolate(location, means[..., picks[columns]])
                draws[..., columns] = mean + deviations.reshape(mean.shape)
        centre = interpolate(location, fitted.pooled[code].mean)
        return centre + self._gain[..., None] * (draws - centre)

    def _deviations(self, factor: Factor, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` deviations from the mean. Few points are drawn from their own covariance."""
        n_rows, n_weights = self._projector.shape
        if n_rows > min(count, _FEW_POINTS):
            return self._projector @ factor.draw(rng.standard_normal((n_weights, count)))
        values, vectors = np.linalg.eigh(factor.covariance_of(self._projector))
        root = vectors * np.sqrt(values.clip(0)) @ vectors.T  # Unlike `vectors`, it is unique.
        return root @ rng.standard_normal((n_rows, count))

    def _stretched(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.diags_array(self._gain.ravel()) @ self._projector)

    def _source(self, draws: Array) -> Array:
        """The number of the draw whose covariance each of these draws shares."""
        return draws - draws % self._fitted.per_covariance


def projector_of(location: Location, spread: Array, n_weights: int) -> sparse.csr_array:
    """The projector from all the weights to each output at each point, shape (n p, weights).

    Each weight is multiplied by its `spread`, of shape (nodes, p).
    """
    (n, width), p = location.nodes.shape, spread.shape[1]
    weights = location.weights.reshape(n, width, -1) * spread[location.nodes]
    columns = p * location.nodes[:, None, :] + np.arange(p)[:, None]
    to_points = rows_of(weights.swapaxes(1, 2).reshape(n * p, width), columns, n_weights)
    if location.shares is None:
        return to_points
    return sparse.csr_array(sparse.kron(location.shares, sparse.eye_array(p), "csr") @ to_points)


def in_batches(columns: Array, length: int) -> list[Array]:
    """Split the indices of `columns`, each of this `length`, into batches that fit in memory."""
    return np.array_split(columns, min(len(columns) * length // _BATCH + 1, len(columns)))
