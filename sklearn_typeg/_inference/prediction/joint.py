"""Covariances and joint draws from a field on a mesh. They factorise the posterior again."""

import numpy as np
from scipy import sparse

from ..._arrays import row_numbers
from ..._mesh import Location
from ..._model.dependence import correlation_of
from ..._typing import Array
from ..data import Sites
from ..trend import square_root
from .between import Between, between
from .field import FittedField
from .interpolant import Interpolant, projector_of
from .marginal import FieldMarginal
from .predictor import batches
from .prior import mesh_correlation, prior_weights
from .waves import Waves

_LAGS = 1_000_000
"""Pairs of points whose prior covariance is taken at once."""
_PER_WAVES, _MOST_WAVES = 50, 20
"""Draws that share one set of waves, and the most sets. New sets average out each one's error."""
_WAVE_POINTS = 30_000
"""All sets together are evaluated at about this many points, unless one set takes more."""
_PRIOR_POINTS = 2000


class FieldJoint:
    """Implements `Joint`, with the four parts of `FieldMarginal`."""

    def __init__(self, fitted: FittedField, sites: Sites) -> None:
        self._fitted, self._field, self._sites = fitted, fitted.field, sites
        self._p, self._sill = fitted.data.n_outputs, np.diag(fitted.field.site_covariance)
        self.marginal = FieldMarginal(fitted, sites)

    def covariance(self, noisy: bool) -> Array:
        fitted, lever = self._fitted, self.marginal.trend_lever
        covariance = np.einsum("ipr,jpr->pij", lever, lever)
        for code, rows, location in self.marginal.groups:
            points = self._sites.points[rows]
            if code < len(fitted.replicates):
                rest = between(fitted, location, fitted.pooled[code])
                blocks = self._prior_covariance(points, rest.far / self._sill)
                Interpolant(fitted, code, location, rest.lift).add_covariance(blocks)
                self._add_detail_covariance(blocks, points, location, rest.detail)
            else:
                blocks = self._prior_covariance(points, fitted.prior_share(location))
            for k, block in enumerate(blocks):
                covariance[k][np.ix_(rows, rows)] += (block + block.T) / 2
        diagonal = np.arange(len(self._sites))
        covariance[:, diagonal, diagonal] += noisy * self.marginal.nugget_variance.T
        covariance *= fitted.widening
        return np.moveaxis(covariance, 0, -1)

    def average_variance(self, weights: sparse.csr_array) -> Array:
        fitted, lever = self._fitted, self.marginal.trend_lever
        sums = weights @ lever.reshape(len(lever), lever[0].size)
        variance = (sums.reshape(len(sums), *lever.shape[1:]) ** 2).sum(axis=-1)
        for code, rows, location in self.marginal.groups:
            own, points = weights[:, rows], self._sites.points[rows]
            used = np.flatnonzero(np.diff(own.indptr))
            if code < len(fitted.replicates):
                rest = between(fitted, location, fitted.pooled[code])
                interpolant = Interpolant(fitted, code, location, rest.lift)
                variance[used] += interpolant.average_variance(own[used])
                variance[used] += self._detail_variance(own[used], points, location, rest.detail)
                shares = rest.far / self._sill
            else:
                shares = fitted.prior_share(location)
            variance[used] += self._prior_variance(own[used], points, shares)
        return fitted.widening * variance

    def sample(self, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        trend = self.marginal.trend_lever @ rng.standard_normal((len(self._fitted.beta), count))
        return self.marginal.widened(trend + self._realise(count, rng, noisy, conditional=True))

    def simulate(self, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        return self._realise(count, rng, noisy, conditional=False)

    def _prior_covariance(self, points: Array, shares: Array) -> Array:
        """Shape (p, n, n): that of a prior field with these shares of its variance."""
        if self._fitted.mesh.has_shore and shares.any():
            stds = np.sqrt(shares * self._sill).T
            correlation = mesh_correlation(self._field, points)
            return stds[:, :, None] * correlation * stds[:, None, :]
        covariance, step = np.zeros((self._p, len(points), len(points))), _LAGS // len(points) + 1
        unknown, roots = np.flatnonzero(shares.any(axis=1)), np.sqrt(shares.T)
        for start in range(0, len(unknown), step):
            rows = unknown[start : start + step]
            lags = (points[unknown] - points[rows, None]).reshape(-1, points.shape[1])
            prior = (
                self._field.covariance(lags).diagonal(0, -2, -1).T.reshape(self._p, len(rows), -1)
            )
            covariance[:, rows[:, None], unknown] = (
                roots[:, rows, None] * prior * roots[:, None, unknown]
            )
        return covariance

    def _prior_variance(self, weights: sparse.csr_array, points: Array, shares: Array) -> Array:
        """Of weighted sums, shape (sums, p). A sum of very many points is taken on some of them."""
        variance = np.zeros((weights.shape[0], self._p))
        for k in np.flatnonzero(weights @ shares.sum(axis=1)):
            own = weights[[k]]
            step = -(-own.nnz // _PRIOR_POINTS)
            rows = own.indices[::step]
            merged = np.add.reduceat(own.data, np.arange(0, own.nnz, step))
            variance[k] = self._prior_covariance(points[rows], shares[rows]) @ merged @ merged
        return variance

    def _detail_variance(
        self, weights: sparse.csr_array, points: Array, location: Location, detail: Array
    ) -> Array:
        if not self._fitted.seamless:
            return weights.power(2) @ detail
        waves, variances = Waves.like(self._field, np.random.default_rng(0), whole=False), []
        for own, rows in batches(weights, _WAVE_POINTS):
            sums = waves.sums(own, points[rows], location[rows], np.sqrt(detail[rows]))
            variances.append((sums**2).sum(axis=-1).T)
        return np.concatenate(variances)

    def _add_detail_covariance(
        self, covariance: Array, points: Array, location: Location, detail: Array
    ) -> None:
        if self._fitted.seamless:
            features = Waves.like(self._field, np.random.default_rng(0), whole=False).features(
                points, location
            )
            for k, own in enumerate(features * np.sqrt(detail.T)[..., None]):
                covariance[k] += own @ own.T
        else:
            site = row_numbers(points)
            for k in range(self._p):
                covariance[k] += (site[:, None] == site) * detail[:, k]

    def _realise(
        self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool
    ) -> Array:
        """Draws at fixed beta."""
        fitted, sites, p = self._fitted, self._sites, self._p
        draws = np.repeat((sites.design @ fitted.beta)[..., None], count, axis=-1)
        for code, rows, location in self.marginal.groups:
            known = conditional and code < len(fitted.replicates)
            rest = between(fitted, location, fitted.pooled[code] if known else None)
            if known:
                draws[rows] += Interpolant(fitted, code, location, rest.lift).draws(count, rng)
            else:
                n_weights = self._field.model.operator.n_weights
                projector = projector_of(location, np.tile(fitted.presence[:, None], p), n_weights)
                fields = [projector @ w for w in prior_weights(self._field, count, rng)]
                draws[rows] += np.hstack(fields).reshape(len(rows), p, count)
            draws[rows] += self._independent_draws(sites.points[rows], location, rest, count, rng)
        if noisy:
            draws += self.marginal.nugget_draws(count, rng)
        return draws

    def _independent_draws(
        self, points: Array, location: Location, rest: Between, count: int, rng: np.random.Generator
    ) -> Array:
        """Of the `detail` and the `far` field, which only in an automatic model are continuous."""
        root = square_root(correlation_of(self._field.site_covariance))
        if not self._fitted.seamless:
            site = row_numbers(points)
            normals = root @ rng.standard_normal((site.max() + 1, self._p, count))
            return np.sqrt(rest.detail + rest.far)[..., None] * normals[site]
        draws = np.zeros((len(points), self._p, count))
        for variance, whole in ((rest.detail, False), (rest.far, True)):
            rows = np.flatnonzero(variance.any(axis=1))
            n_sets = min(count // _PER_WAVES + 1, _MOST_WAVES, _WAVE_POINTS // len(points) + 1)
            for columns in np.array_split(np.arange(count), n_sets):
                waves = Waves.like(self._field, rng, whole)
                normals = root @ rng.standard_normal(
                    (2 * len(waves.vectors), self._p, len(columns))
                )
                if len(rows):
                    own = waves.draws(points[rows], None if whole else location[rows], normals)
                    draws[np.ix_(rows, np.arange(self._p), columns)] += (
                        np.sqrt(variance[rows, :, None]) * own
                    )
        return draws
