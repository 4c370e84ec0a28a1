"""The likelihood of a covariance-based model, and prediction from it."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from .._model.dense import Covariance, displaced
from .._model.nugget import Nugget
from .._model.parameters import Space
from .._typing import Array, Values
from .data import Data, Sites
from .gaussian import generalised_least_squares, invert_information, square_root
from .loo import left_out

MAX_VALUES = 5000
"""The most values in one replicate, in a fit or in a joint draw."""
_STEP, _CHUNK = 1e-6, 1000


class _Replicate:
    """One replicate's measured values, and the Cholesky factor of their covariance."""

    def __init__(self, model: Covariance, values: Values, data: Data, rows: Array) -> None:
        self.rows, self._model, own = rows, model, data[rows]
        self.points, self.measured = own.sites.points, own.observed
        self.y, self.design = own.y[self.measured], own.sites.design[self.measured]
        self._known = own.known[self.measured]
        self.matrix = self.covariance(values)
        if not np.isfinite(self.matrix).all():
            raise np.linalg.LinAlgError("The covariance overflowed.")
        self.root = cholesky(self.matrix, lower=True, check_finite=False)

    def covariance(self, values: Values) -> Array:
        n, p = self.measured.shape
        matrix = self._model.between(values, self.points, self.points)
        matrix[np.arange(n), :, np.arange(n), :] += Nugget(p).covariance(values)
        matrix, measured = matrix.reshape(n * p, n * p), self.measured.ravel()
        matrix = matrix if measured.all() else matrix[np.ix_(measured, measured)]
        matrix[np.diag_indices(len(matrix))] += self._known
        return matrix

    def solve(self, vectors: Array) -> Array:
        return (
            cho_solve((self.root, True), vectors, check_finite=False) if vectors.size else vectors
        )

    def whiten(self, vectors: Array) -> Array:
        if vectors.size == 0:
            return vectors
        return solve_triangular(self.root, vectors, lower=True, check_finite=False)


def _replicates(model: Covariance, values: Values, data: Data) -> list[_Replicate]:
    used = data.measured_rows
    return [_Replicate(model, values, data, rows[used[rows]]) for _, rows in data.sites.groups()]


class DenseLikelihood:
    """Implements `Likelihood`. The covariance's own derivatives are finite differences, because
    the Bessel function has no usable derivative in its order."""

    def __init__(self, model: Covariance, data: Data, space: Space, x: Array) -> None:
        self._space, self._x = space, x
        self._parts = parts = _replicates(model, space.values(x), data)
        designs = [(one.design, one.solve(one.design)) for one in parts]
        self.beta = generalised_least_squares(designs, [one.y for one in parts])
        self.value = 0.0
        for one in parts:
            white = one.whiten(one.y - one.design @ self.beta)
            self.value -= np.log(np.sqrt(2 * np.pi) * np.diag(one.root)).sum() + white @ white / 2

    def derivatives(self) -> tuple[Array, Array]:
        size = len(self._x)
        gradient, information = np.zeros(size), np.zeros((size, size))
        for one in self._parts:
            alpha = one.solve(one.y - one.design @ self.beta)
            inverse, directions = one.solve(np.eye(len(alpha))), np.zeros((len(alpha), size))
            for i, step in enumerate(_STEP * np.eye(size)):
                change = one.covariance(self._space.values(self._x + step)) - one.matrix
                directions[:, i] = change @ alpha / _STEP
                gradient[i] += (alpha @ directions[:, i] - np.vdot(inverse, change) / _STEP) / 2
            information += directions.T @ inverse @ directions / 2
        return gradient, information


class DensePredictor:
    """Implements `Predictor`, by universal cokriging."""

    def __init__(
        self, model: Covariance, values: Values, data: Data, beta: Array, spherical: bool
    ) -> None:
        self.model, self._values, self._data, self._beta = model, values, data, beta
        self._spherical, self._nugget = spherical, Nugget(data.n_outputs)
        self._parts = _replicates(model, values, data)
        self._alphas = [one.solve(one.y - one.design @ beta) for one in self._parts]
        self.trend_information = np.sum(
            [x.design.T @ x.solve(x.design) for x in self._parts], axis=0
        )

    def outside(self, sites: Sites) -> int:
        """Those well beyond the data, as far as a mesh would reach, or beyond the model's own."""
        training = self._data.sites.points
        centre = training.mean(axis=0)
        reach = 2.4 * np.linalg.norm(training - centre, axis=1).max()
        far = int((np.linalg.norm(sites.points - centre, axis=1) > reach).sum())
        return max(far, self.model.outside(sites.points))

    def mean(self, sites: Sites) -> Array:
        mean = sites.design @ self._beta
        for code, rows in self._chunks(sites):
            if code < len(self._parts):
                cross = self._cross(code, sites.points[rows])
                mean[rows] += (self._alphas[code] @ cross).reshape(len(rows), -1)
        return mean

    def variance(self, sites: Sites, noisy: bool) -> Array:
        variance = np.empty(sites.design.shape[:2])
        for code, rows in self._chunks(sites):
            explained, lever = self._conditioning(code, sites[rows])
            change = ((lever**2).sum(axis=1) - (explained**2).sum(axis=0)).reshape(len(rows), -1)
            variance[rows] = self.model.variances(self._values, sites.points[rows]) + change
        return np.maximum(variance, 0) + noisy * self._nugget.total_variance(self._values)

    def components(self, sites: Sites, noisy: bool) -> tuple[Array, Array]:
        return self.mean(sites)[..., None], self.variance(sites, noisy)[..., None]

    def covariance(self, sites: Sites, noisy: bool) -> Array:
        n, p = sites.design.shape[:2]
        covariance, levers = np.zeros((n, n, p)), np.empty(sites.design.shape)
        for code, rows in sites.groups():
            explained, lever = self._conditioning(code, sites[rows])
            levers[rows], points = lever.reshape(levers[rows].shape), sites.points[rows]
            explained = explained.reshape(len(explained), len(rows), p).transpose(2, 1, 0)
            for some in np.array_split(np.arange(len(rows)), len(rows) // _CHUNK + 1):
                prior = self.model.between(self._values, points[some], points).diagonal(0, 1, 3)
                known = (explained[:, some] @ explained.swapaxes(1, 2)).transpose(1, 2, 0)
                covariance[np.ix_(rows[some], rows)] = prior - known
        covariance += np.einsum("ipr,jpr->ijp", levers, levers)
        covariance[np.arange(n), np.arange(n)] += noisy * self._nugget.total_variance(self._values)
        return covariance

    def sample(self, sites: Sites, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        return self.mean(sites)[..., None] + self._deviations(sites, count, rng, noisy, True)

    def simulate(self, sites: Sites, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        trend = (sites.design @ self._beta)[..., None]
        return trend + self._deviations(sites, count, rng, noisy, False)

    def leave_one_out(self, by_site: bool, wanted: Array) -> tuple[Array, Array, Array]:
        means, variances = np.full((2, *self._data.y.shape), np.nan)
        for one, alpha in zip(self._parts, self._alphas):
            index = (np.cumsum(one.measured) - 1).reshape(one.measured.shape)
            blocks = one.solve(np.eye(len(alpha)))[index[:, :, None], index[:, None, :]]
            error, variances[one.rows], _ = left_out(
                blocks, alpha[index] * one.measured, one.measured, by_site
            )
            means[one.rows] = self._data.y[one.rows] - error
        return means[..., None], variances[..., None], np.ones((*means.shape, 1))

    def prior_covariance(self, lags: Array) -> Array:
        return lagged_covariance(self.model, self._values, lags, self._spherical)

    @cached_property
    def _trend_root(self) -> Array:
        return square_root(invert_information(self.trend_information))

    def _chunks(self, sites: Sites) -> Iterator[tuple[int, Array]]:
        for code, rows in sites.groups():
            for start in range(0, len(rows), _CHUNK):
                yield code, rows[start : start + _CHUNK]

    def _cross(self, code: int, points: Array) -> Array:
        """The covariance of a replicate's values with each output at each point."""
        one = self._parts[code]
        return self.model.between(self._values, one.points, points)[one.measured].reshape(
            len(one.y), -1
        )

    def _conditioning(self, code: int, sites: Sites) -> tuple[Array, Array]:
        """E and T such that the data take E' E from the prior covariance, and beta adds T T'."""
        lever = sites.design.reshape(np.prod(sites.design.shape[:2]), len(self._beta))
        if code >= len(self._parts):
            return np.zeros((0, len(lever))), lever @ self._trend_root
        one = self._parts[code]
        explained = one.whiten(self._cross(code, sites.points))
        return explained, (lever - explained.T @ one.whiten(one.design)) @ self._trend_root

    def _deviations(
        self, sites: Sites, count: int, rng: np.random.Generator, noisy: bool, conditional: bool
    ) -> Array:
        n, p = sites.design.shape[:2]
        if (largest := p * np.bincount(sites.replicate).max()) > MAX_VALUES:
            raise ValueError(
                f"A joint draw of {largest:,} values is beyond this model's limit of "
                f"{MAX_VALUES:,}. Use fewer rows, or MaternSPDERegressor."
            )
        draws, trend = np.empty((n, p, count)), rng.standard_normal((len(self._beta), count))
        for code, rows in sites.groups():
            points, size = sites.points[rows], len(rows) * p
            covariance = self.model.between(self._values, points, points).reshape(size, size)
            shift = np.zeros((size, count))
            if conditional:
                explained, lever = self._conditioning(code, sites[rows])
                covariance, shift = covariance - explained.T @ explained, lever @ trend
            own = square_root(covariance) @ rng.standard_normal((size, count)) + shift
            draws[rows] = own.reshape(len(rows), p, count)
        if noisy:
            draws += (
                self._nugget.sample(self._values, n * count, rng)
                .reshape(n, count, p)
                .swapaxes(1, 2)
            )
        return draws


def lagged_covariance(model: Covariance, values: Values, lags: Array, spherical: bool) -> Array:
    """Between the centre of the data and points at `lags` from it, shape (m, p, p)."""
    centre = np.array([[0.0, 0.0, 1.0]]) if spherical else np.zeros((1, lags.shape[1]))
    ends = (
        np.concatenate([displaced(centre, lag[:2], model.latitude) for lag in lags])
        if spherical
        else lags
    )
    return model.between(values, centre, ends)[0].swapaxes(0, 1)
