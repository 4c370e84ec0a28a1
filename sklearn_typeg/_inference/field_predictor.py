"""Prediction from a field on a mesh: a mixture, over draws of v and u, of Gaussian posteriors."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from .._mesh import Location
from .._model.field import Field
from .._runtime import Mapper
from .._typing import Array
from .data import Data, Sites
from .gaussian import invert_information, square_root
from .gibbs import Chain
from .loo import leave_one_out
from .observations import Observations, observe
from .posterior import Mixing, Posterior, Weights
from .subgrid import Subgrid
from .tables import Tables, interpolate

_FEWEST_COMPONENTS = 64
"""Enough to trace the shape of a heavy-tailed nugget."""
_BURN_IN = 5
"""Sweeps to adjust from the optimiser's last iterate to its average."""
_SMALL = 4000
"""Below this many weights, sweeps are cheap enough to keep only every third."""
_BATCH = 20_000_000
"""Numbers held at once when solving for many vectors."""


class FieldPredictor:
    """Implements `Predictor`. `draws` has, for each replicate, v and u with one draw to a row.

    The spread has four parts: the posterior of the weights, the trend's coefficients, what the
    mesh cannot resolve, and the nugget. Beyond the mesh, and in a replicate without data, the
    prior stands in for the first and third.
    """

    def __init__(
        self,
        field: Field,
        data: Data,
        beta: Array,
        draws: list[Mixing] | None,
        replicates: list[Observations] | None = None,
    ) -> None:
        self.field, self.data, self.beta, self.draws = field, data, beta, draws
        self._mesh, self._p = field.model.operator.mesh, data.n_outputs
        self._n_draws = 1 if draws is None else len(draws[0].v)
        self._n_replicates = data.n_replicates
        self._tables: list[Tables] = []
        self.replicates = replicates or observe(
            data, field.model.operator, field.model.nugget.correlated
        )

    def tables(self, mapper: Mapper = map) -> list[Tables]:
        def tabulate(code: int) -> Tables:
            return Tables.of(self.field, self._posteriors(code), self._n_draws, len(self.beta))

        if not self._tables:
            self._tables = list(mapper(tabulate, range(len(self.replicates))))
        return self._tables

    @classmethod
    def sampled(
        cls,
        field: Field,
        data: Data,
        beta: Array,
        chains: list[list[Chain]],
        count: int,
        mapper: Mapper = map,
    ) -> "FieldPredictor":
        """Continue the chains, each a list by replicate, until they have `count` draws."""
        count = 1 if field.model.is_gaussian else count
        size = field.model.operator.n_weights * len(chains[0])
        spacing = 3 if size < _SMALL else 1

        def run(own: tuple[Chain, ...]) -> tuple[Mixing, Tables]:
            kept: list[Mixing] = []

            def sweeps() -> Iterator[tuple[Posterior, Weights]]:
                for chain, share in zip(own, np.array_split(np.arange(count), len(own))):
                    for posterior, mean in chain.run(field, beta, len(share), _BURN_IN, spacing):
                        kept.append(posterior.mixing)
                        yield posterior, mean

            tables = Tables.of(field, sweeps(), count, len(beta))
            return Mixing(*map(np.array, zip(*kept))), tables

        draws, tables = map(list, zip(*mapper(run, zip(*chains))))
        replicates = [chain.observations for chain in chains[0]]
        predictor = cls(field, data, beta, None if field.model.is_gaussian else draws, replicates)
        predictor._tables = tables
        return predictor

    @property
    def trend_information(self) -> Array:
        return np.sum([one.trend_information for one in self.tables()], axis=0)

    def outside(self, sites: Sites) -> int:
        return int((~self._mesh.locate(sites.points).inside).sum())

    def mean(self, sites: Sites) -> Array:
        mean = sites.design @ self.beta
        for code, rows, location in self._known(sites):
            mean[rows] += interpolate(location, self._pooled[code].mean)[..., 0]
        return mean

    def variance(self, sites: Sites, noisy: bool) -> Array:
        return self._field_components(sites, self._pooled)[1][..., 0] + self._nugget_variance(noisy)

    def components(self, sites: Sites, noisy: bool) -> tuple[Array, Array]:
        means, variances = self._field_components(sites, self.tables())
        nugget = self.field.model.nugget
        if not (noisy and nugget.heavy_tailed):
            return means, variances + self._nugget_variance(noisy)[:, None]
        total = means.var(axis=-1) + variances.mean(axis=-1) + self._nugget_variance(noisy)
        repeats = -(-_FEWEST_COMPONENTS // self._n_draws)
        count = repeats * self._n_draws
        # Pair draws with strata of the nugget so that neighbours in the chain get distant ones.
        strata = np.argsort(np.arange(count) * (np.sqrt(5) - 1) / 2 % 1)
        shifts, extra = nugget.components(self.field.values, count)
        means = np.tile(means, repeats) + shifts[:, strata]
        variances = np.tile(variances, repeats) + extra[:, strata]
        # Undo the pairing's chance correlation, which the true mixture does not have.
        scale = np.maximum(total - means.var(axis=-1), 0) / variances.mean(axis=-1)
        return means, variances * scale[..., None]

    def covariance(self, sites: Sites, noisy: bool) -> Array:
        lever = self._lever(sites) @ self._trend_root
        covariance = np.einsum("ipr,jpr->pij", lever, lever)
        for code, rows in sites.groups():
            points = sites.points[rows]
            for k, block in enumerate(self._replicate_covariance(code, points)):
                covariance[k][np.ix_(rows, rows)] += block
        diagonal = np.arange(len(sites))
        covariance[:, diagonal, diagonal] += self._nugget_variance(noisy)[:, None]
        return np.moveaxis(covariance, 0, -1)

    def sample(self, sites: Sites, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        lever = self._lever(sites) @ self._trend_root
        draws = lever @ rng.standard_normal((len(self.beta), count))
        return draws + self._realise(sites, count, rng, noisy, self._n_replicates)

    def simulate(self, sites: Sites, count: int, rng: np.random.Generator, noisy: bool) -> Array:
        return self._realise(sites, count, rng, noisy, 0)

    def leave_one_out(self, by_site: bool, wanted: Array) -> tuple[Array, Array, Array]:
        means, variances, weights = leave_one_out(
            self.field, self.data, self.beta, self.replicates, self.draws, by_site, wanted
        )
        for code, rows, location in self._known(self.data.sites):
            variances[rows] += self._unresolved(location, self._pooled[code].activity)
        return means, variances, weights

    def prior_covariance(self, lags: Array) -> Array:
        return self.field.covariance(lags)

    @cached_property
    def _pooled(self) -> list[Tables]:
        return [tables.pooled() for tables in self.tables()]

    @cached_property
    def _subgrid(self) -> Subgrid:
        points = self.data.sites.points[self.data.measured_rows]
        return Subgrid(self.field, self._mesh.locate(points[:: len(points) // 5000 + 1]))

    @cached_property
    def _prior(self) -> Array:
        return self.field.covariance(np.zeros((1, self._mesh.points.shape[1])))[0]

    @cached_property
    def _trend_root(self) -> Array:
        return square_root(invert_information(self.trend_information))

    def _nugget_variance(self, noisy: bool) -> Array:
        return noisy * self.field.model.nugget.total_variance(self.field.values)

    def _posteriors(
        self, code: int, draws: Array | None = None
    ) -> Iterator[tuple[Posterior, Weights]]:
        for draw in range(self._n_draws) if draws is None else draws:
            mixing = self.draws and Mixing(self.draws[code].v[draw], self.draws[code].u[draw])
            posterior = Posterior(self.field, self.replicates[code], mixing or None)
            yield posterior, posterior.mean(self.beta)

    def _known(self, sites: Sites) -> Iterator[tuple[int, Array, Location]]:
        """The rows of each replicate that has data."""
        for code, rows in sites.groups():
            if code < self._n_replicates:
                yield code, rows, self._mesh.locate(sites.points[rows])

    def _lever(self, sites: Sites) -> Array:
        """How the prediction moves with beta."""
        lever = sites.design.copy()
        for code, rows, location in self._known(sites):
            lever[rows] -= interpolate(location, self.tables()[code].gain)
        return lever

    def _unresolved(self, location: Location, activity: Array) -> Array:
        """The variance that is independent of the weights, shape (n, p, m)."""
        within = self._subgrid(location)[..., None] * interpolate(location, activity)
        return np.where(location.inside[:, None, None], within, np.diag(self._prior)[:, None])

    def _field_components(self, sites: Sites, tables: list[Tables]) -> tuple[Array, Array]:
        shape = (len(sites), *tables[0].mean.shape[1:])
        means, variances = np.zeros(shape), np.zeros(shape) + np.diag(self._prior)[:, None]
        for code, rows, location in self._known(sites):
            own = tables[code]
            means[rows] = interpolate(location, own.mean)
            variances[rows] = own.variance_at(location) + self._unresolved(location, own.activity)
        trend = ((self._lever(sites) @ self._trend_root) ** 2).sum(axis=-1)
        return means + (sites.design @ self.beta)[..., None], variances + trend[..., None]

    def _projector(self, location: Location) -> sparse.csr_array:
        """From all the weights to each output at each point."""
        nodes = location.projector(self._mesh.n_nodes)
        projector = sparse.kron(nodes, sparse.eye_array(self._p), "csr")
        projector.resize((projector.shape[0], self.field.model.operator.n_weights))
        return projector

    def _replicate_covariance(self, code: int, points: Array) -> Array:
        """The field's covariance within one replicate, shape (p, n, n)."""
        n, p = len(points), self._p
        covariance, location = np.zeros((p, n, n)), self._mesh.locate(points)
        unknown = np.flatnonzero(~location.inside | (code >= self._n_replicates))
        step = 1_000_000 // n + 1
        for start in range(0, len(unknown), step):
            rows = unknown[start : start + step]
            lags = (points[unknown] - points[rows, None]).reshape(-1, points.shape[1])
            prior = self.field.covariance(lags).diagonal(0, -2, -1)
            covariance[:, rows[:, None], unknown] = prior.T.reshape(p, len(rows), -1)
        if code >= self._n_replicates:
            return covariance

        projector = self._projector(location)
        batch = max(_BATCH // projector.shape[1], 1)
        for posterior, _ in self._posteriors(code):
            for k in range(p):
                own = projector[k::p]
                for start in range(0, n, batch):
                    solved = posterior.factor.solve(own[start : start + batch].T.toarray())
                    covariance[k, :, start : start + batch] += own @ solved / self._n_draws
        means = interpolate(location, self.tables()[code].mean).swapaxes(0, 1)
        means -= means.mean(axis=-1, keepdims=True)
        unresolved = self._unresolved(location, self._pooled[code].activity)[..., 0]
        site = _site_numbers(points)
        same = (site[:, None] == site) & location.inside
        for k in range(p):
            covariance[k] += means[k] @ means[k].T / self._n_draws + same * unresolved[:, k]
        return (covariance + covariance.swapaxes(1, 2)) / 2

    def _realise(
        self, sites: Sites, count: int, rng: np.random.Generator, noisy: bool, n_known: int
    ) -> Array:
        """Draws at fixed beta, given the data of the first `n_known` replicates."""
        draws = np.repeat((sites.design @ self.beta)[..., None], count, axis=-1)
        for code, rows in sites.groups():
            location = self._mesh.locate(sites.points[rows])
            projector, activity = self._projector(location), np.ones((self._mesh.n_nodes, 1, 1))
            if code < n_known:
                activity = self._pooled[code].activity
            weights = (
                self._posterior_weights(code, count, rng)
                if code < n_known
                else self._prior_weights(count, rng)
            )
            for columns, w in weights:
                at_sites = (projector @ w).reshape(len(rows), self._p, -1)
                draws[np.ix_(rows, np.arange(self._p), columns)] += at_sites
            site, std = _site_numbers(sites.points[rows]), np.sqrt(np.diag(self._prior))
            root = square_root(self._prior / np.outer(std, std))
            normals = root @ rng.standard_normal((site.max() + 1, self._p, count))
            draws[rows] += np.sqrt(self._unresolved(location, activity)) * normals[site]
        if noisy:
            nugget = self.field.model.nugget.sample(self.field.values, len(sites) * count, rng)
            draws += nugget.reshape(len(sites), count, self._p).swapaxes(1, 2)
        return draws

    def _posterior_weights(
        self, code: int, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array]]:
        picks = rng.integers(self._n_draws, size=count)
        for draw, (posterior, mean) in zip(
            np.unique(picks), self._posteriors(code, np.unique(picks))
        ):
            for columns in _batches(np.flatnonzero(picks == draw), len(mean.w)):
                normals = rng.standard_normal((len(mean.w), len(columns)))
                yield columns, mean.w[:, None] + posterior.factor.draw(normals)

    def _prior_weights(self, count: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        noise, values = self.field.model.noise, self.field.values
        for columns in _batches(np.arange(count), len(noise.h)):
            noises = [noise.sample_noise(values, noise.sample(values, rng), rng) for _ in columns]
            yield columns, self.field.prior.field(np.transpose(noises))


def _site_numbers(points: Array) -> Array:
    return np.unique(points, axis=0, return_inverse=True)[1].ravel()


def _batches(columns: Array, length: int) -> list[Array]:
    return np.array_split(columns, min(len(columns) * length // _BATCH + 1, len(columns)))
