"""A fitted sparse field: a mixture, over draws of v and u, of Gaussian posteriors.

Towards the edge of an automatic mesh the cells are wide and the boundary inflates the variance,
while the data have little left to say. So the weights are scaled by a *taper* that falls to zero
there, and an exact prior field makes up the rest of the variance.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
from scipy.spatial import KDTree

from ..._mesh import Location, Triangulation, nearest
from ..._model.component import Component
from ..._model.field import Field, FieldModel
from ..._runtime import Mapper
from ..._typing import Array
from ..observations import Observations, observe
from ..posterior import Posterior, Weights
from ..solution import Solution
from ..trend import covariance_root, inverse_and_log_det
from .process import FittedComponent
from .subgrid import Subgrid
from .tables import Tables, interpolate

_NEAR = 0.35
"""The distance from the nearest site at which the taper starts, in extents of the data."""
_FAR = 0.7
"""The distance at which the taper ends, in extents of the data. The mesh reaches about as far."""
_UNCORRELATED = 1.0
"""The taper's start in ranges, if that is nearer than `_NEAR`. The correlation there is 0.14."""
_GONE = 2.0
"""The taper's end in ranges, if that is nearer than `_FAR`. The correlation there is 0.01."""


def taper_of(field: Field, points: Array) -> Array:
    """The taper at each node of an automatic mesh: 1 near the sites at `points`, and 0 far away."""
    operator, mesh = field.model.operator, field.model.operator.mesh
    sites, range_ = mesh.geometry.isotropic(points), operator.longest_range(field.values)
    extent = np.inf if mesh.closed else 2 * np.linalg.norm(sites - sites.mean(axis=0), axis=1).max()
    near, far = min(_NEAR * extent, _UNCORRELATED * range_), min(_FAR * extent, _GONE * range_)
    if np.isinf(far):
        return np.ones(mesh.n_nodes)
    distance = nearest(KDTree(sites, balanced_tree=False), mesh.geometry.isotropic(mesh.points))[0]
    t = np.clip((far - distance) / (far - near), 0, 1)
    factor = t**2 * (3 - 2 * t)
    factor[mesh.boundary(distance > _NEAR * extent / 2)] = 0
    factor[mesh.locate(points).nodes] = 1  # Even if a site's own cell is very wide.
    return factor


class FittedField:
    """A fitted field's posterior, as marginal and joint predictions share it.

    Each costly part is built once.
    """

    def __init__(
        self,
        model: FieldModel,
        solution: Solution,
        replicates: list[Observations] | None = None,
        tables: list[Tables] | None = None,
    ) -> None:
        self.field = Field(model, solution.values)
        self.data, self.beta, self.draws = solution.data, solution.beta, solution.draws
        self.n_draws = 1 if self.draws is None else len(self.draws[0].v)
        self._replicates = replicates
        self._solution, self.inflation = solution, solution.inflation
        self.per_covariance, self.restricted = solution.draws_per_covariance, solution.restricted
        self.in_space = self.data.sites.time is None
        self._keep(tables or [])

    @property
    def mesh(self) -> Triangulation:
        return self.field.model.operator.mesh

    @cached_property
    def replicates(self) -> list[Observations]:
        model = self.field.model
        return self._replicates or observe(self.data, model.operator, model.nugget.correlated)

    def tables(self, mapper: Mapper = map) -> list[Tables]:
        """The posterior `Tables` of each replicate, which the first call computes."""

        def tabulate(code: int) -> Tables:
            draws, count = self.posteriors(code), len(self.beta)
            return Tables.of(self.field, draws, self.n_draws, count, self.per_covariance)

        if not self._tables:
            self._keep(list(mapper(tabulate, range(self.data.n_replicates))))
        return self._tables

    @cached_property
    def taper(self) -> Array:
        """The factor on the weights at each node. A user's mesh or domain is taken as it is."""
        taper, data = np.ones(self.field.model.operator.n_nodes), self.data
        if self.in_space and self._solution.own_mesh and not self.mesh.has_shore:
            taper[: self.mesh.n_nodes] = taper_of(self.field, data.seen_points)
        return taper

    @cached_property
    def prior_factor(self) -> Array:
        """The factor by which any local scale multiplies the prior variance, shape (nodes, p)."""
        field = self.field
        return field.model.operator.variance_factor(field.values, field.noise_covariance)

    def prior_share(self, location: Location) -> Array:
        """The `prior_factor` at located points, shape (n, p). It tapers to 1 with the field."""
        taper = self.taper[: self.mesh.n_nodes, None]
        return 1 + interpolate(location, (self.prior_factor - 1) * taper**2)

    def _spread(self, tables: Tables) -> Array:
        """The factor on the weights' deviations, shape (nodes, p).

        Data cannot raise a Gaussian field's variance, so any excess over the prior's is the mesh's.
        """
        spread = np.repeat(self.taper[:, None], self.data.n_outputs, axis=1)
        if self.in_space and not self.field.model.noise.outputs:
            room = (np.diag(self.field.site_covariance) - self.subgrid.missing) * self.prior_factor
            variance = tables.variance[: len(room)].mean(axis=-1)
            spread[: len(room)] *= np.sqrt(np.clip(room / variance, 0, 1))
        return spread

    def _keep(self, tables: list[Tables]) -> None:
        """Store each replicate's tables, tapered if the field is purely spatial."""
        self.spreads = [self._spread(table) for table in tables]
        if self.in_space:
            tables = [
                table.scaled(self.taper, spread) for table, spread in zip(tables, self.spreads)
            ]
        self._tables = tables

    @cached_property
    def pooled(self) -> list[Tables]:
        """Each replicate's tables, with the draws pooled into one mean and covariance."""
        return [tables.pooled() for tables in self.tables()]

    def posteriors(
        self, code: int, draws: Array | None = None
    ) -> Iterator[tuple[Posterior, Weights]]:
        """Yield replicate `code`'s posterior and its mean, at the given `draws` or else at all."""
        for draw in range(self.n_draws) if draws is None else draws:
            mixing = self.draws and self.draws[code].row(draw)
            posterior = Posterior(self.field, self.replicates[code], mixing or None)
            yield posterior, posterior.mean(self.beta)

    @cached_property
    def trend_information(self) -> Array:
        """The inverse of beta's posterior covariance.

        In a type G model with covariates, that covariance is the one given the mixing variables,
        plus that of beta's estimate over their draws.
        """
        if self._solution.trend_information is not None:
            return self._solution.trend_information
        information = np.sum([tables.trend_information for tables in self.tables()], axis=0)
        information = information + np.diag(self.data.trend_prior[0])
        if self.n_draws == 1 or not self.restricted:
            return information
        root = covariance_root(information)
        moves = np.sum([np.cov(root.T @ x.trend_scores) for x in self.tables()], axis=0)
        return inverse_and_log_det(root @ (np.eye(len(root)) + moves) @ root.T)[0]

    @cached_property
    def trend_root(self) -> Array:
        """A square root of beta's covariance."""
        return covariance_root(self.trend_information)

    @cached_property
    def subgrid(self) -> Subgrid:
        sites = self.data.sites[self.data.typical_rows]
        return Subgrid(self.field, self.mesh.locate(sites.points), sites.is_polygon)


@runtime_checkable
class Predictable(Protocol):
    """A latent component that can predict at new rows from its weights."""

    def fitted(self, field: FittedField) -> FittedComponent:
        """The component's projector and remainder at new rows, within the fitted `field`."""


def predicting(component: Component, field: FittedField) -> FittedComponent:
    """The `FittedComponent` that predicts one component of a fitted field at new rows."""
    assert isinstance(component, Predictable), "A term's component must define `fitted`."
    return component.fitted(field)
