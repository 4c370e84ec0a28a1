"""Prediction from a covariance-based model, by universal cokriging."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._model.dense import Covariance, displaced
from ..._model.nugget import Nugget
from ..._typing import Array, Values
from ..data import Sites
from ..prediction.loo import left_out
from ..prediction.predictor import batches
from ..solution import Solution
from ..trend import invert_information, square_root
from .likelihood import MAX_VALUES, replicates_of

_CHUNK = 1000
"""Sites whose covariance with the data is held at once."""
_JOINTLY = 200
"""Sites whose covariance with one another is formed at once, when only its blocks are wanted."""
_REACH = 2.4
"""In radii of the data: as far as a mesh would extend."""


class DensePredictor:
    """Implements `Predictor`."""

    def __init__(
        self, model: Covariance, nugget: Nugget, solution: Solution, spherical: bool
    ) -> None:
        self.model, self.values, self.beta = model, solution.values, solution.beta
        self.data, self.nugget = solution.data, nugget
        self._spherical, self.inflation = spherical, solution.inflation
        self.replicates = replicates_of(model, self.values, self.data)
        self.alphas = [one.solve(one.y - one.design @ self.beta) for one in self.replicates]
        informations = [one.design.T @ one.solve(one.design) for one in self.replicates]
        self.trend_information = np.sum(informations, axis=0)

    def marginal(self, sites: Sites) -> "_Marginal":
        return _Marginal(self, sites)

    def joint(self, sites: Sites) -> "_Joint":
        return _Joint(self, sites)

    def leave_one_out(
        self, by_site: bool, wanted: Array, rough: bool = False
    ) -> tuple[Array, Array]:
        means, variances = np.full((2, *self.data.y.shape), np.nan)
        for one, alpha in zip(self.replicates, self.alphas):
            index = (np.cumsum(one.measured) - 1).reshape(one.measured.shape)
            blocks = one.solve(np.eye(len(alpha)))[index[:, :, None], index[:, None, :]]
            error, variances[one.rows] = left_out(
                blocks, alpha[index] * one.measured, one.measured, by_site
            )
            means[one.rows] = self.data.y[one.rows] - error
        return means[..., None], variances[..., None]

    def prior_covariance(self, values: Values, lags: Array) -> Array:
        """Between the centre of the data and points at `lags` from it."""
        centre, ends = np.zeros((1, lags.shape[1])), lags
        if self._spherical:
            centre = np.array([[0.0, 0.0, 1.0]])
            ends = np.concatenate([displaced(centre, lag[:2], self.model.latitude) for lag in lags])
        return self.model.between(values, centre, ends)[0].swapaxes(0, 1)

    def cross(self, code: int, points: Array) -> Array:
        """The covariance of a replicate's values with each output at each point."""
        one = self.replicates[code]
        between = self.model.between(self.values, one.points, points)
        return between[one.measured].reshape(len(one.y), -1)

    def conditioning(self, code: int, sites: Sites) -> tuple[Array, Array]:
        """E and T such that the data take E' E from the prior covariance, and beta adds T T'."""
        lever = sites.design.reshape(np.prod(sites.design.shape[:2]), len(self.beta))
        if code >= len(self.replicates):
            return np.zeros((0, len(lever))), lever @ self._trend_root
        one = self.replicates[code]
        explained = one.whiten(self.cross(code, sites.points))
        return explained, (lever - explained.T @ one.whiten(one.design)) @ self._trend_root

    @cached_property
    def _trend_root(self) -> Array:
        return square_root(invert_information(self.trend_information))


class _Marginal:
    def __init__(self, fitted: DensePredictor, sites: Sites) -> None:
        self._fitted, self._sites = fitted, sites

    @property
    def n_outside(self) -> int:
        """Those well beyond the data, or beyond the model's own mesh."""
        data, points = self._fitted.data, self._sites.points
        training = data.sites.points[data.measured_rows]
        centre = training.mean(axis=0)
        reach = _REACH * np.linalg.norm(training - centre, axis=1).max()
        far = int((np.linalg.norm(points - centre, axis=1) > reach).sum())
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
        for own, rows in batches(weights, _JOINTLY):
            covariance, own = (
                _Joint(self._fitted, self._sites[rows]).covariance(False),
                own.toarray(),
            )
            variances.append(np.einsum("bi,ijp,bj->bp", own, covariance, own, optimize=True))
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
        """Draws about the mean."""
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
            own = square_root(covariance) @ rng.standard_normal((size, count)) + shift
            draws[rows] = own.reshape(len(rows), p, count)
        if noisy:
            nugget = fitted.nugget.sample(fitted.values, n * count, rng)
            draws += nugget.reshape(n, count, p).swapaxes(1, 2)
        return draws
