"""The variance at a point, beyond that of the interpolated weights.

The interpolant's own variance sags within every cell, since it averages the corners. A fully
specified model only adds the exact field's variance about its interpolant, so its cells show.

Any other interpolates the corners' standard deviations, which have no sag. Data that pin the
corners down say little of the inside, so the variance about the interpolant is added to that, in
so far as the data have removed the prior's sag.
"""

from dataclasses import dataclass

import numpy as np

from ..._mesh import Location
from ..._typing import Array
from .field import FittedField
from .tables import Tables, interpolate


@dataclass(frozen=True)
class Between:
    """Variances of shape (n, p), by the kind of field that has them in a joint prediction."""

    lift: Array
    """More of the interpolant itself."""
    detail: Array
    """What the interpolant of an independent field misses."""
    far: Array
    """An independent field, where this one has faded."""
    activity: Array
    """The noise's local variance over its mean, to which the first two are proportional."""


def between(fitted: FittedField, location: Location, pooled: Tables | None) -> Between:
    """Given the data of one replicate's `pooled` tables, or none."""
    present = interpolate(location, fitted.presence[:, None] ** 2)
    far = np.maximum(1 - present, 0) * np.diag(fitted.field.site_covariance)
    far = np.where(present > 1 - 1e-9, 0, far)
    if pooled is None:
        activity = fitted.field.model.operator.activity_at(location)
    else:
        activity = interpolate(location, pooled.activity)[..., 0]
    if not fitted.seamless:
        return Between(0 * far, fitted.subgrid(location) * activity, far, activity)
    variance = None if pooled is None else pooled.variance[..., 0] / fitted.prior_factor
    parts = fitted.subgrid.parts(location, variance)
    about, excess, prior_sag, missing = (part * present * activity for part in parts)
    if pooled is None:
        return Between(
            0 * far, np.maximum(np.minimum(excess, prior_sag) + missing, 0), far, activity
        )
    level = np.einsum(
        "nc,ncp->np", location.weights, np.sqrt(pooled.variance[location.nodes, :, 0])
    )
    own = np.maximum(pooled.variance_at(location)[..., 0], 0)
    # A site inside a cell makes a real dip, so the standard deviations' sum is the limit.
    sag = np.clip(level**2 - own, 0, (np.sqrt(own) + np.sqrt(np.maximum(about, 0))) ** 2 - own)
    total = np.maximum(sag + excess * (1 - np.minimum(sag / np.maximum(prior_sag, 1e-300), 1)), 0)
    detail = np.minimum(excess, total)
    return Between(total - detail, np.maximum(detail + missing, 0), far, activity)
