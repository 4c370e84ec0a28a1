"""The remainder of a spatial field: its variation within the cells, and beyond the mesh."""

from dataclasses import dataclass

import numpy as np

from ..._mesh import Location
from ..._model.component import Placed
from ..._typing import Array
from .field import FittedField
from .interpolant import projector_of
from .prior import prior_weights
from .process import Process, Remainder
from .spectral import ExactPrior, OffMesh
from .tables import Tables, interpolate


@dataclass(frozen=True)
class FieldInSpace:
    """The `FittedComponent` of a spatial field on a mesh."""

    fitted: FittedField

    def locate(self, rows: Placed) -> Location:
        return rows.on_mesh

    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        if replicate is None:
            share = self.fitted.prior_share(rows.on_mesh)
            variance = np.diag(self.fitted.field.site_covariance) * share
            return Remainder([_NewField(variance, self.fitted, rows)])
        return _remainder(self.fitted, rows, self.fitted.pooled[replicate])


class _NewField(ExactPrior):
    """The field of a replicate without data. It is drawn on the mesh, to have its type G noise."""

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        fitted, (n, p) = self.fitted, self.variance.shape
        tapers, operator = np.tile(fitted.taper[:, None], p), fitted.field.model.operator
        projector = projector_of(self.placed.on_mesh, tapers, operator.n_weights)
        draws = np.hstack([projector @ w for w in prior_weights(fitted.field, count, rng)])
        rest = _remainder(fitted, self.placed, None).all
        return sum((process.draws(count, rng) for process in rest), draws.reshape(n, p, count))


def _remainder(fitted: FittedField, rows: Placed, pooled: Tables | None) -> Remainder:
    """The subgrid process, and the exact prior field that makes up for the taper.

    They are conditional on one replicate's `pooled` tables, or on no data for None.
    """
    field, location = fitted.field, rows.on_mesh
    present = interpolate(location, fitted.taper[:, None] ** 2)
    share = np.where(present > 1 - 1e-9, 0, 1 - present)
    far: list[Process] = [ExactPrior(share * np.diag(field.site_covariance), fitted, rows)]
    if pooled is None:
        activity, nodes = field.model.operator.activity_at(location), None
    else:
        activity = interpolate(location, pooled.activity)[..., 0]
        nodes = pooled.variance[: fitted.mesh.n_nodes, :, 0] / fitted.prior_factor
    parts = fitted.subgrid.parts(location, nodes).times(present * activity)
    # The interpolant of a new field has only its sag to make up.
    variance = np.maximum(np.minimum(parts.excess, parts.sag) + parts.missing, 0)
    return Remainder(far, OffMesh(variance, fitted, rows), parts, follows_noise=True)
