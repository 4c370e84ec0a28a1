"""Covariances and joint draws from a field on a mesh. They factorise the posterior again."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..._mesh import Location
from ..._model.dependence import correlation_of
from ..._typing import Array
from ..data import Sites
from ..trend import square_root
from .field import FittedField
from .marginal import FieldMarginal
from .tables import interpolate

_BATCH = 20_000_000
"""Numbers held at once when solving for many vectors."""
_LAGS = 1_000_000
"""Pairs of points whose prior covariance is taken at once."""


class FieldJoint:
    """Implements `Joint`, with the four parts of `FieldMarginal`."""

    def __init__(self, fitted: FittedField, sites: Sites) -> None:
        self._fitted, self._field, self._sites = fitted, fitted.field, sites
        self._p = fitted.data.n_outputs
        self.marginal = FieldMarginal(fitted, sites)

    def covariance(self, noisy: bool) -> Array:
        fitted, lever = self._fitted, self.marginal.trend_lever
        covariance = np.einsum("ipr,jpr->pij", lever, lever)
        for code, rows, location in self.marginal.groups:
            points, known = self._sites.points[rows], code < len(fitted.replicates)
            blocks = self._prior_covariance(points, np.flatnonzero(~(location.inside & known)))
            if known:
                self._add_posterior_covariance(blocks, code, points, location)
            for k, block in enumerate(blocks):
                covariance[k][np.ix_(rows, rows)] += (block + block.T) / 2
        diagonal = np.arange(len(self._sites))
        covariance[:, diagonal, diagonal] += fitted.nugget_variance(noisy)[:, None]
        covariance *= fitted.widening
        return np.moveaxis(covariance, 0, -1)

    def sample(self, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        trend = self.marginal.trend_lever @ rng.standard_normal((len(self._fitted.beta), count))
        return self.marginal.widened(trend + self._realise(count, rng, noisy, conditional=True))

    def simulate(self, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        return self._realise(count, rng, noisy, conditional=False)

    def _projector(self, location: Location) -> sparse.csr_array:
        """From all the weights to each output at each point."""
        nodes = location.projector(self._fitted.mesh.n_nodes)
        projector = sparse.kron(nodes, sparse.eye_array(self._p), "csr")
        projector.resize((projector.shape[0], self._field.model.operator.n_weights))
        return projector

    def _prior_covariance(self, points: Array, unknown: Array) -> Array:
        """Shape (p, n, n): the prior's among the rows `unknown`, and zero elsewhere."""
        covariance, step = np.zeros((self._p, len(points), len(points))), _LAGS // len(points) + 1
        for start in range(0, len(unknown), step):
            rows = unknown[start : start + step]
            lags = (points[unknown] - points[rows, None]).reshape(-1, points.shape[1])
            prior = self._field.covariance(lags).diagonal(0, -2, -1)
            covariance[:, rows[:, None], unknown] = prior.T.reshape(self._p, len(rows), -1)
        return covariance

    def _add_posterior_covariance(
        self, covariance: Array, code: int, points: Array, location: Location
    ) -> None:
        fitted, projector = self._fitted, self._projector(location)
        batch = max(_BATCH // projector.shape[1], 1)
        for posterior, _ in fitted.posteriors(code):
            for k in range(self._p):
                own = projector[k :: self._p]
                for start in range(0, len(points), batch):
                    solved = posterior.factor.solve(own[start : start + batch].T.toarray())
                    covariance[k, :, start : start + batch] += own @ solved / fitted.n_draws
        means = interpolate(location, fitted.tables()[code].mean).swapaxes(0, 1)
        means -= means.mean(axis=-1, keepdims=True)
        unresolved = self.marginal.unresolved(location, fitted.pooled[code].activity)[..., 0]
        site = _site_numbers(points)
        same = (site[:, None] == site) & location.inside
        for k in range(self._p):
            covariance[k] += means[k] @ means[k].T / fitted.n_draws + same * unresolved[:, k]

    def _realise(
        self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool
    ) -> Array:
        """Draws at fixed beta."""
        fitted, sites, p = self._fitted, self._sites, self._p
        draws = np.repeat((sites.design @ fitted.beta)[..., None], count, axis=-1)
        root = square_root(correlation_of(self._field.site_covariance))
        for code, rows, location in self.marginal.groups:
            if conditional and code < len(fitted.replicates):
                activity = fitted.pooled[code].activity
                weights = self._posterior_weights(code, count, rng)
            else:
                activity = np.ones((fitted.mesh.n_nodes, 1, 1))
                weights = self._prior_weights(count, rng)
            projector = self._projector(location)
            for columns, w in weights:
                at_sites = (projector @ w).reshape(len(rows), p, -1)
                draws[np.ix_(rows, np.arange(p), columns)] += at_sites
            site = _site_numbers(sites.points[rows])
            normals = root @ rng.standard_normal((site.max() + 1, p, count))
            draws[rows] += np.sqrt(self.marginal.unresolved(location, activity)) * normals[site]
        if noisy:
            nugget = self._field.model.nugget.sample(self._field.values, len(sites) * count, rng)
            draws += nugget.reshape(len(sites), count, p).swapaxes(1, 2)
        return draws

    def _posterior_weights(
        self, code: int, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array]]:
        """Batches of draws of w, each with its columns among the `count`."""
        picks = rng.integers(self._fitted.n_draws, size=count)
        used = np.unique(picks)
        for draw, (posterior, mean) in zip(used, self._fitted.posteriors(code, used)):
            for columns in _batches(np.flatnonzero(picks == draw), len(mean.w)):
                normals = rng.standard_normal((len(mean.w), len(columns)))
                yield columns, mean.w[:, None] + posterior.factor.draw(normals)

    def _prior_weights(self, count: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        noise, values = self._field.model.noise, self._field.values
        for columns in _batches(np.arange(count), len(noise.h)):
            noises = [noise.sample_noise(values, noise.sample(values, rng), rng) for _ in columns]
            yield columns, self._field.prior.field(np.transpose(noises))


def _site_numbers(points: Array) -> Array:
    """The same number for rows at the same place."""
    return np.unique(points, axis=0, return_inverse=True)[1].ravel()


def _batches(columns: Array, length: int) -> list[Array]:
    return np.array_split(columns, min(len(columns) * length // _BATCH + 1, len(columns)))
