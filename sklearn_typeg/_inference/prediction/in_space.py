"""The remainder of a field in space: its variance beyond that of the interpolated weights.

The interpolant's own variance sags within every cell, since it averages the corners. A fully
specified model only adds the exact field's variance about its interpolant, so its cells show.

Any other interpolates the corners' standard deviations, which have no sag. Data that pin the
corners down say little of the inside, so the variance about the interpolant is added to that, in
so far as the data have removed the prior's sag.
"""

from dataclasses import dataclass

import numpy as np

from ..._mesh import Location
from ..._model.component import Placed
from ..._typing import Array
from .field import FittedField
from .interpolant import projector_of
from .prior import correlation_root_of, prior_weights
from .process import Independent, Process, Remainder
from .spectral import ExactPrior, OffMesh
from .tables import Tables, interpolate


@dataclass(frozen=True)
class _Variances:
    """Variances of shape (n, p), by the kind of field that has them in a joint prediction."""

    lift: Array
    """More of the interpolant itself."""
    detail: Array
    """What the interpolant of an independent field misses."""
    far: Array
    """An independent field, where this one has faded."""


@dataclass(frozen=True)
class FieldInSpace:
    """Implements `FittedComponent`."""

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
    """A field that no data tell of. It is drawn on the mesh, so that it has its type G noise."""

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        fitted, (n, p) = self.fitted, self.variance.shape
        taper, n_weights = (
            np.tile(fitted.presence[:, None], p),
            fitted.field.model.operator.n_weights,
        )
        projector = projector_of(self.placed.on_mesh, taper, n_weights)
        draws = np.hstack([projector @ w for w in prior_weights(fitted.field, count, rng)])
        rest = _remainder(fitted, self.placed, None).all
        return sum((process.draws(count, rng) for process in rest), draws.reshape(n, p, count))


def _remainder(fitted: FittedField, rows: Placed, pooled: Tables | None) -> Remainder:
    own, root = _variances(fitted, rows.on_mesh, pooled), correlation_root_of(fitted.field)
    far: list[Process] = [ExactPrior(own.far, fitted, rows)]
    if fitted.seamless:
        return Remainder(far, [OffMesh(own.detail, fitted, rows)], own.lift)
    return Remainder(far if own.far.any() else [], [Independent(own.detail, rows.points, root)])


def _variances(fitted: FittedField, location: Location, pooled: Tables | None) -> _Variances:
    """Given the data of one replicate's `pooled` tables, or none."""
    present = interpolate(location, fitted.presence[:, None] ** 2)
    far = np.maximum(1 - present, 0) * np.diag(fitted.field.site_covariance)
    far = np.where(present > 1 - 1e-9, 0, far)
    if pooled is None:
        activity = fitted.field.model.operator.activity_at(location)
    else:
        activity = interpolate(location, pooled.activity)[..., 0]
    if not fitted.seamless:
        return _Variances(0 * far, fitted.subgrid(location) * activity, far)
    variance = None if pooled is None else pooled.variance[..., 0] / fitted.prior_factor
    parts = fitted.subgrid.parts(location, variance)
    about, excess, prior_sag, missing = (part * present * activity for part in parts)
    if pooled is None:
        return _Variances(0 * far, np.maximum(np.minimum(excess, prior_sag) + missing, 0), far)
    level = np.einsum(
        "nc,ncp->np", location.weights, np.sqrt(pooled.variance[location.nodes, :, 0])
    )
    own = np.maximum(pooled.variance_at(location)[..., 0], 0)
    # A site inside a cell makes a real dip, so the standard deviations' sum is the limit.
    sag = np.clip(level**2 - own, 0, (np.sqrt(own) + np.sqrt(np.maximum(about, 0))) ** 2 - own)
    total = np.maximum(sag + excess * (1 - np.minimum(sag / np.maximum(prior_sag, 1e-300), 1)), 0)
    detail = np.minimum(excess, total)
    return _Variances(total - detail, np.maximum(detail + missing, 0), far)
