"""Covariances and joint draws from a field on a mesh. They factorise the posterior again."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..._mesh import Location
from ..._model.dependence import correlation_of
from ..._typing import Array
from ..data import Sites
from ..trend import square_root
from .between import Between, between
from .field import FittedField
from .marginal import FieldMarginal
from .predictor import batches
from .tables import interpolate
from .waves import Waves

_BATCH = 20_000_000
"""Numbers held at once when solving for many vectors."""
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
                self._add_posterior_covariance(blocks, code, location, rest)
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
                variance[used] += self._posterior_variance(own[used], code, location, rest)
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

    def _projector(self, location: Location, spread: Array) -> sparse.csr_array:
        """From all the weights, each times its `spread`, to each output at each point."""
        nodes = location.projector(self._fitted.mesh.n_nodes)
        projector = sparse.kron(nodes, sparse.eye_array(self._p), "csr")
        projector.data = projector.data * spread.ravel()[projector.indices]
        projector.resize((projector.shape[0], self._field.model.operator.n_weights))
        return projector

    def _gain(self, code: int, location: Location, rest: Between) -> Array:
        """The factor on the interpolant's deviations that gives it the variance `lift` more."""
        variance = self._fitted.pooled[code].variance_at(location)[..., 0]
        return np.sqrt(1 + rest.lift / np.maximum(variance, 1e-300))

    def _prior_covariance(self, points: Array, shares: Array) -> Array:
        """Shape (p, n, n): that of a prior field with these shares of its variance."""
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

    def _add_posterior_covariance(
        self, covariance: Array, code: int, location: Location, rest: Between
    ) -> None:
        fitted, gain = self._fitted, self._gain(code, location, rest)
        projector = sparse.diags_array(gain.ravel()) @ self._projector(
            location, fitted.spreads[code]
        )
        batch = max(_BATCH // projector.shape[1], 1)
        firsts, counts = np.unique(
            self._covariance_draw(np.arange(fitted.n_draws)), return_counts=True
        )
        for (posterior, _), count in zip(fitted.posteriors(code, firsts), counts):
            for k in range(self._p):
                own = projector[k :: self._p]
                for start in range(0, own.shape[0], batch):
                    solved = posterior.factor.solve(own[start : start + batch].T.toarray())
                    covariance[k, :, start : start + batch] += (
                        own @ solved * (count / fitted.n_draws)
                    )
        means = (gain[..., None] * interpolate(location, fitted.tables()[code].mean)).swapaxes(0, 1)
        means -= means.mean(axis=-1, keepdims=True)
        for k in range(self._p):
            covariance[k] += means[k] @ means[k].T / fitted.n_draws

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

    def _posterior_variance(
        self, weights: sparse.csr_array, code: int, location: Location, rest: Between
    ) -> Array:
        """The same for the interpolant of a Gaussian field: one solve for each sum."""
        fitted, gain = self._fitted, sparse.diags_array(self._gain(code, location, rest).ravel())
        by_output = sparse.kron(weights, sparse.eye_array(self._p), "csr")
        sums = sparse.csr_array(by_output @ gain @ self._projector(location, fitted.spreads[code]))
        ((posterior, _),) = fitted.posteriors(code)
        loads = (
            sums[some].T.toarray() for some in _batches(np.arange(sums.shape[0]), sums.shape[1])
        )
        variances = [(load * posterior.factor.solve(load)).sum(axis=0) for load in loads]
        return np.concatenate(variances).reshape(-1, self._p)

    def _detail_variance(
        self, weights: sparse.csr_array, points: Array, location: Location, detail: Array
    ) -> Array:
        if not self._fitted.seamless:
            return weights.power(2) @ detail
        waves, variances = self._waves(np.random.default_rng(0), whole=False), []
        for own, rows in batches(weights, _WAVE_POINTS):
            sums = waves.sums(own, points[rows], location[rows], np.sqrt(detail[rows]))
            variances.append((sums**2).sum(axis=-1).T)
        return np.concatenate(variances)

    def _covariance_draw(self, draws: Array) -> Array:
        """The draw that each takes its covariance from."""
        return draws - draws % self._fitted.per_covariance

    def _add_detail_covariance(
        self, covariance: Array, points: Array, location: Location, detail: Array
    ) -> None:
        if self._fitted.seamless:
            features = self._waves(np.random.default_rng(0), whole=False).features(points, location)
            for k, own in enumerate(features * np.sqrt(detail.T)[..., None]):
                covariance[k] += own @ own.T
        else:
            site = _site_numbers(points)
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
                draws[rows] += self._posterior_draws(code, location, rest, count, rng)
            else:
                projector = self._projector(location, np.repeat(fitted.presence, p))
                fields = [projector @ w for w in self._prior_weights(count, rng)]
                draws[rows] += np.hstack(fields).reshape(len(rows), p, count)
            draws[rows] += self._independent_draws(sites.points[rows], location, rest, count, rng)
        if noisy:
            nugget = self._field.model.nugget.sample(self._field.values, len(sites) * count, rng)
            draws += self.marginal.scale[..., None] * nugget.reshape(len(sites), count, p).swapaxes(
                1, 2
            )
        return draws

    def _posterior_draws(
        self, code: int, location: Location, rest: Between, count: int, rng: np.random.Generator
    ) -> Array:
        """Of the interpolant, shape (n, p, count)."""
        fitted, shape = self._fitted, (len(location.nodes), self._p, -1)
        projector, draws = (
            self._projector(location, fitted.spreads[code]),
            np.empty((*shape[:2], count)),
        )
        picks = rng.integers(fitted.n_draws, size=count)
        sources, means = self._covariance_draw(picks), fitted.tables()[code].mean
        used, size = np.unique(sources), projector.shape[1]
        for source, (posterior, _) in zip(used, fitted.posteriors(code, used)):
            for columns in _batches(np.flatnonzero(sources == source), size):
                deviations = posterior.factor.draw(rng.standard_normal((size, len(columns))))
                mean = interpolate(location, means[..., picks[columns]])
                draws[..., columns] = mean + (projector @ deviations).reshape(shape)
        centre = interpolate(location, fitted.pooled[code].mean)
        return centre + self._gain(code, location, rest)[..., None] * (draws - centre)

    def _independent_draws(
        self, points: Array, location: Location, rest: Between, count: int, rng: np.random.Generator
    ) -> Array:
        """Of the `detail` and the `far` field, which only in an open model are continuous."""
        root = square_root(correlation_of(self._field.site_covariance))
        if not self._fitted.seamless:
            site = _site_numbers(points)
            normals = root @ rng.standard_normal((site.max() + 1, self._p, count))
            return np.sqrt(rest.detail + rest.far)[..., None] * normals[site]
        draws = np.zeros((len(points), self._p, count))
        for variance, whole in ((rest.detail, False), (rest.far, True)):
            rows = np.flatnonzero(variance.any(axis=1))
            n_sets = min(count // _PER_WAVES + 1, _MOST_WAVES, _WAVE_POINTS // len(points) + 1)
            for columns in np.array_split(np.arange(count), n_sets):
                waves = self._waves(rng, whole)
                normals = root @ rng.standard_normal(
                    (2 * len(waves.vectors), self._p, len(columns))
                )
                if len(rows):
                    own = waves.draws(points[rows], None if whole else location[rows], normals)
                    draws[np.ix_(rows, np.arange(self._p), columns)] += (
                        np.sqrt(variance[rows, :, None]) * own
                    )
        return draws

    def _waves(self, rng: np.random.Generator, whole: bool) -> Waves:
        """Of the `whole` field, or of the part that lives on the finest mesh."""
        field, operator = self._field, self._field.model.operator
        spectrum = (operator.whole_spectrum if whole else operator.spectrum)(
            field.values, field.noise_covariance
        )
        kappa = min(
            float(operator.kappa(field.values).min()),
            1 / operator.longest_range(field.values) or np.inf,
        )
        return Waves.of(spectrum, kappa, self._fitted.mesh, rng)

    def _prior_weights(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        """Batches of draws of w."""
        noise, values = self._field.model.noise, self._field.values
        for columns in _batches(np.arange(count), len(noise.h)):
            noises = [noise.sample_noise(values, noise.sample(values, rng), rng) for _ in columns]
            yield self._field.prior.field(np.transpose(noises))


def _site_numbers(points: Array) -> Array:
    """The same number for rows at the same place."""
    return np.unique(points, axis=0, return_inverse=True)[1].ravel()


def _batches(columns: Array, length: int) -> list[Array]:
    return np.array_split(columns, min(len(columns) * length // _BATCH + 1, len(columns)))
