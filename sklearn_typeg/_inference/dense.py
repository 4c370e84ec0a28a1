"""The likelihood and the predictions of a model that is given by a dense covariance."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cholesky, solve_triangular

from .._mesh.geometry import beyond_reach
from .._model.dense import Covariance, displaced
from .._model.nugget import Nugget
from .._model.parameters import Space
from .._typing import Array, Values
from .data import Data, Sites
from .prediction.loo import left_out
from .prediction.predictor import batches
from .solution import Solution
from .trend import Trend, covariance_root, square_root, without_trend

MAX_VALUES = 5000
"""The most values in one replicate, in a fit or in a joint draw."""
_STEP = 1e-6
"""The step of the finite differences, on the optimiser's scale."""
_CHUNK = 1000
"""The number of sites whose covariance with the data is held at once."""
_JOINTLY = 200
"""The number of sites whose joint covariance is formed at once, for variances of averages."""


class Replicate:
    """The measured values of one replicate, and the Cholesky factor of their covariance."""

    def __init__(self, model: Covariance, values: Values, data: Data, rows: Array) -> None:
        self.rows, self._model, subset = rows, model, data[rows]
        self.points, self.measured = subset.sites.points, subset.observed
        self.y, self.design = subset.y[self.measured], subset.sites.design[self.measured]
        self._known = subset.known[self.measured]
        self.matrix = self.covariance(values)
        if not np.isfinite(self.matrix).all():
            raise np.linalg.LinAlgError("The covariance overflowed.")
        self.root = cholesky(self.matrix, lower=True, check_finite=False)

    def covariance(self, values: Values) -> Array:
        """The measured values' covariance at these parameters: field, nugget and known errors."""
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


def replicates_of(model: Covariance, values: Values, data: Data) -> list[Replicate]:
    used = data.measured_rows
    return [Replicate(model, values, data, rows[used[rows]]) for _, rows in data.sites.groups()]


class DenseLikelihood:
    """The Gaussian `Likelihood` of a dense covariance, plain or restricted.

    The covariance's derivatives are finite differences, because the Bessel function has no usable
    derivative in its order.
    """

    def __init__(
        self, model: Covariance, data: Data, space: Space, x: Array, restricted: bool = False
    ) -> None:
        self._space, self._x = space, x
        self._parts = parts = replicates_of(model, space.values(x), data)
        self._solved = [replicate.solve(replicate.design) for replicate in parts]
        pairs = list(zip(parts, self._solved))
        information = np.sum([solved.T @ replicate.design for replicate, solved in pairs], axis=0)
        score = np.sum([solved.T @ replicate.y for replicate, solved in pairs], axis=0)
        trend = Trend.under(data.trend_prior, information, score)
        self.beta, self._root = trend.beta, trend.root if restricted else None
        self.plain = 0.0
        for replicate in parts:
            white = replicate.whiten(replicate.y - replicate.design @ self.beta)
            self.plain -= (
                np.log(np.sqrt(2 * np.pi) * np.diag(replicate.root)).sum() + white @ white / 2
            )
        self.value = self.plain + (trend.restriction if restricted else 0.0)

    def derivatives(self) -> tuple[Array, Array]:
        size, informations = len(self._x), []
        gradient = np.zeros(size)
        for replicate, solved in zip(self._parts, self._solved):
            alpha = replicate.solve(replicate.y - replicate.design @ self.beta)
            inverse, directions = replicate.solve(np.eye(len(alpha))), np.zeros((len(alpha), size))
            traced = inverse
            if self._root is not None:
                traced = inverse - (solved @ self._root) @ (solved @ self._root).T
                directions = np.hstack([directions, replicate.design])
            for i, step in enumerate(_STEP * np.eye(size)):
                change = replicate.covariance(self._space.values(self._x + step)) - replicate.matrix
                directions[:, i] = change @ alpha / _STEP
                gradient[i] += (alpha @ directions[:, i] - np.vdot(traced, change) / _STEP) / 2
            informations.append(directions.T @ inverse @ directions / 2)
        return gradient, without_trend(np.sum(informations, axis=0), size)


class DensePredictor:
    """The `Predictor` of a dense covariance: exact kriging from all of a replicate's values."""

    def __init__(
        self, model: Covariance, nugget: Nugget, solution: Solution, spherical: bool
    ) -> None:
        self.model, self.values, self.beta = model, solution.values, solution.beta
        self.data, self.nugget = solution.data, nugget
        self._spherical, self.inflation = spherical, solution.inflation
        self.replicates = replicates_of(model, self.values, self.data)
        self.alphas = [
            replicate.solve(replicate.y - replicate.design @ self.beta)
            for replicate in self.replicates
        ]
        informations = [
            replicate.design.T @ replicate.solve(replicate.design) for replicate in self.replicates
        ]
        self.trend_information = np.sum(informations, axis=0)

    def marginal(self, sites: Sites) -> "_Marginal":
        return _Marginal(self, sites)

    def joint(self, sites: Sites) -> "_Joint":
        return _Joint(self, sites)

    def leave_one_out(
        self, by_site: bool, wanted: Array, rough: bool = False
    ) -> tuple[Array, Array]:
        means, variances = np.full((2, *self.data.y.shape), np.nan)
        for replicate, alpha in zip(self.replicates, self.alphas):
            index = (np.cumsum(replicate.measured) - 1).reshape(replicate.measured.shape)
            blocks = replicate.solve(np.eye(len(alpha)))[index[:, :, None], index[:, None, :]]
            error, variances[replicate.rows] = left_out(
                blocks, alpha[index] * replicate.measured, replicate.measured, by_site
            )
            means[replicate.rows] = self.data.y[replicate.rows] - error
        return means[..., None], variances[..., None]

    def prior_covariance(self, values: Values, lags: Array) -> Array:
        """The prior covariance of the data's centre with points at `lags`, shape (m, p, p)."""
        centre, ends = np.zeros((1, lags.shape[1])), lags
        if self._spherical:
            centre = np.array([[0.0, 0.0, 1.0]])
            ends = np.concatenate([displaced(centre, lag[:2], self.model.latitude) for lag in lags])
        return self.model.between(values, centre, ends)[0].swapaxes(0, 1)

    def cross(self, code: int, points: Array) -> Array:
        """The covariance of a replicate's values with each output at each point."""
        replicate = self.replicates[code]
        between = self.model.between(self.values, replicate.points, points)
        return between[replicate.measured].reshape(len(replicate.y), -1)

    def conditioning(self, code: int, sites: Sites) -> tuple[Array, Array]:
        """The factors E and T of the posterior covariance at `sites`, in replicate `code`.

        The data subtract E' E from the prior covariance, and the error of beta adds T T'.
        """
        lever = sites.design.reshape(np.prod(sites.design.shape[:2]), len(self.beta))
        if code >= len(self.replicates):
            return np.zeros((0, len(lever))), lever @ self._trend_root
        replicate = self.replicates[code]
        explained = replicate.whiten(self.cross(code, sites.points))
        return explained, (
            lever - explained.T @ replicate.whiten(replicate.design)
        ) @ self._trend_root

    @cached_property
    def _trend_root(self) -> Array:
        return covariance_root(self.trend_information)


class _Marginal:
    """The `Marginal` predictions of a `DensePredictor`, a chunk of sites at a time."""

    def __init__(self, fitted: DensePredictor, sites: Sites) -> None:
        self._fitted, self._sites = fitted, sites

    @property
    def n_outside(self) -> int:
        """The number of sites well beyond the data, or beyond any mesh that the model has."""
        data, points = self._fitted.data, self._sites.points
        far = int(beyond_reach(points, data.sites.points[data.measured_rows]).sum())
        return max(far, self._fitted.model.outside(points))

    def mean(self) -> Array:
        fitted, mean = self._fitted, self._sites.design @ self._fitted.beta
        for code, rows in self._chunks():
            if code < len(fitted.replicates):
                cross = fitted.cross(code, self._sites.points[rows])
                mean[rows] += (fitted.alphas[code] @ cross).reshape(len(rows), -1)
        return mean

    def variance(self, noisy: bool) -> Array:
        fitted, sites = self._fitted, self._sites
        variance = np.empty(sites.design.shape[:2])
        for code, rows in self._chunks():
            explained, lever = fitted.conditioning(code, sites[rows])
            change = ((lever**2).sum(axis=1) - (explained**2).sum(axis=0)).reshape(len(rows), -1)
            variance[rows] = fitted.model.variances(fitted.values, sites.points[rows]) + change
        nugget = noisy * fitted.nugget.total_variance(fitted.values)
        return fitted.inflation * (np.maximum(variance, 0) + nugget)

    def components(self, noisy: bool) -> tuple[Array, Array]:
        return self.mean()[..., None], self.variance(noisy)[..., None]

    def _chunks(self) -> Iterator[tuple[int, Array]]:
        for code, rows in self._sites.groups():
            for start in range(0, len(rows), _CHUNK):
                yield code, rows[start : start + _CHUNK]


class _Joint:
    """The `Joint` predictions of a `DensePredictor`."""

    def __init__(self, fitted: DensePredictor, sites: Sites) -> None:
        self._fitted, self._sites, self.marginal = fitted, sites, _Marginal(fitted, sites)

    def covariance(self, noisy: bool) -> Array:
        fitted, sites, (n, p) = self._fitted, self._sites, self._sites.design.shape[:2]
        covariance, levers = np.zeros((n, n, p)), np.empty(sites.design.shape)
        for code, rows in sites.groups():
            explained, lever = fitted.conditioning(code, sites[rows])
            levers[rows], points = lever.reshape(levers[rows].shape), sites.points[rows]
            explained = explained.reshape(len(explained), len(rows), p).transpose(2, 1, 0)
            for some in np.array_split(np.arange(len(rows)), len(rows) // _CHUNK + 1):
                prior = fitted.model.between(fitted.values, points[some], points).diagonal(0, 1, 3)
                known = (explained[:, some] @ explained.swapaxes(1, 2)).transpose(1, 2, 0)
                covariance[np.ix_(rows[some], rows)] = prior - known
        covariance += np.einsum("ipr,jpr->ijp", levers, levers)
        covariance[np.arange(n), np.arange(n)] += noisy * fitted.nugget.total_variance(
            fitted.values
        )
        covariance *= fitted.inflation
        return covariance

    def average_variance(self, weights: sparse.csr_array) -> Array:
        variances = []
        for batch, rows in batches(weights, _JOINTLY):
            covariance, batch = (
                _Joint(self._fitted, self._sites[rows]).covariance(False),
                batch.toarray(),
            )
            variances.append(np.einsum("bi,ijp,bj->bp", batch, covariance, batch, optimize=True))
        return np.maximum(np.concatenate(variances), 0)

    def sample(self, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        deviations = self._deviations(count, rng, noisy, conditional=True)
        return self.marginal.mean()[..., None] + np.sqrt(self._fitted.inflation) * deviations

    def simulate(self, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        deviations = self._deviations(count, rng, noisy, conditional=False)
        return (self._sites.design @ self._fitted.beta)[..., None] + deviations

    def _deviations(
        self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool
    ) -> Array:
        """Draw deviations from the posterior mean, or else the prior's; shape (n, p, count)."""
        fitted, sites, (n, p) = self._fitted, self._sites, self._sites.design.shape[:2]
        if (largest := p * np.bincount(sites.replicate).max()) > MAX_VALUES:
            raise ValueError(
                f"A joint draw of {largest:,} values is beyond this model's limit of "
                f"{MAX_VALUES:,}. Use fewer rows, or MaternSPDERegressor."
            )
        draws, trend = np.empty((n, p, count)), rng.standard_normal((len(fitted.beta), count))
        for code, rows in sites.groups():
            points, size = sites.points[rows], len(rows) * p
            covariance = fitted.model.between(fitted.values, points, points).reshape(size, size)
            shift = np.zeros((size, count))
            if conditional:
                explained, lever = fitted.conditioning(code, sites[rows])
                covariance, shift = covariance - explained.T @ explained, lever @ trend
            deviations = square_root(covariance) @ rng.standard_normal((size, count)) + shift
            draws[rows] = deviations.reshape(len(rows), p, count)
        if noisy:
            nugget = fitted.nugget.sample(fitted.values, n * count, rng)
            draws += nugget.reshape(n, count, p).swapaxes(1, 2)
        return draws
