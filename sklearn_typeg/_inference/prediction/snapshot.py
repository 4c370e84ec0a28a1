"""A prior field on a small mesh, as the spatial factor of a spatio-temporal model's remainders."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._mesh import Location
from ..._model.component import Placed
from ..._model.field import Field, FieldModel
from ..._typing import Array
from .field import FittedField
from .interpolant import projector_of
from .prior import correlation_root_of, mesh_correlation, noise_variance, prior_weights
from .process import Process, SeparableProcess, TemporalFactor
from .subgrid import Parts, Subgrid
from .waves import Waves


class Snapshot:
    """The prior of a field, split into its interpolant on the mesh and the subgrid rest."""

    def __init__(self, field: Field, training: Location, is_polygon: Array) -> None:
        self.field, self._subgrid = field, Subgrid(field, training, is_polygon)

    def on_mesh(self, rows: Placed, share: Array | float, course: TemporalFactor) -> Process:
        """A process with a `share` of the prior interpolant's variance and a `course` in time."""
        variance = share * self.interpolant_variance(rows.on_mesh)
        return SeparableProcess(variance, lambda _: _OnMesh(self, rows), course)

    def subgrid(self, rows: Placed, share: Array | float, course: TemporalFactor) -> Process:
        """A process with this `share` of the subgrid variance, and a `course` in time.

        Outside the mesh, the subgrid variance is the field's whole variance.
        """
        field, location = self.field, rows.on_mesh
        variance = self._subgrid(location) * field.model.operator.activity_at(location)
        variance = np.where(location.inside[:, None], variance, np.diag(field.site_covariance))
        return SeparableProcess(
            share * variance,
            lambda rng: _OffMesh(field, rows, Waves.like(field, rng, whole=False)),
            course,
        )

    def parts(self, location: Location) -> Parts:
        activity = self.field.model.operator.activity_at(location)
        return self._subgrid.parts(location, None).times(activity)

    def interpolant_variance(self, location: Location) -> Array:
        """The prior variance of the interpolant at located points, shape (n, p).

        It is the variance of the field on the mesh, which the fit matched to the data. With a range
        far beyond the mesh, as in a city's network, that is much more than sigma^2.
        """
        p, weights = self.field.model.operator.n_outputs, location.weights
        index = location.nodes[:, None, :] * p + np.arange(p)[:, None]
        corners = self._covariance[index[..., :, None], index[..., None, :]]
        return np.maximum(np.einsum("na,npab,nb->np", weights, corners, weights), 0)

    @cached_property
    def _covariance(self) -> Array:
        """The prior covariance of the weights, which is dense."""
        variance = noise_variance(self.field)
        return self.field.prior.solve(np.eye(len(variance)), variance)


@dataclass(frozen=True)
class _OnMesh:
    """The spatial factor of the prior field's interpolant, drawn with its driving noise."""

    snapshot: Snapshot
    placed: Placed

    def correlation(self, rows: Array) -> Array:
        return mesh_correlation(self.snapshot.field, self.placed.points[rows])

    def innovations(self, count: int, rng: np.random.Generator) -> Array:
        return np.hstack(list(prior_weights(self.snapshot.field, count, rng)))

    def at(self, rows: Array, state: Array) -> Array:
        operator, location = self.snapshot.field.model.operator, self.placed.on_mesh[rows]
        p, std = operator.n_outputs, np.sqrt(self.snapshot.interpolant_variance(location))
        projector = projector_of(location, np.ones((operator.mesh.n_nodes, p)), len(state))
        return (projector @ state).reshape(len(rows), p, -1) / np.maximum(std, 1e-75)[..., None]


@dataclass(frozen=True)
class _OffMesh:
    """The spatial factor of what the prior's interpolant misses, drawn by spectral simulation."""

    field: Field
    placed: Placed
    waves: Waves

    def correlation(self, rows: Array) -> Array:
        features = self.waves.features(self.placed.points[rows], self.placed.on_mesh[rows])
        return np.asarray(features @ features.swapaxes(1, 2))

    def innovations(self, count: int, rng: np.random.Generator) -> Array:
        root = correlation_root_of(self.field)
        return root @ rng.standard_normal((2 * len(self.waves.vectors), len(root), count))

    def at(self, rows: Array, state: Array) -> Array:
        return self.waves.draws(self.placed.points[rows], self.placed.on_mesh[rows], state)


def snapshot_of(model: FieldModel, fitted: FittedField) -> Snapshot:
    """The `Snapshot` of one spatial field of a spatio-temporal model, at the fitted parameters.

    Its subgrid variance is measured against the training sites.
    """
    field, sites = Field(model, fitted.field.values), fitted.data.sites[fitted.data.measured_rows]
    points, first = np.unique(sites.points, axis=0, return_index=True)
    return Snapshot(field, fitted.mesh.locate(points), sites.is_polygon[first])
