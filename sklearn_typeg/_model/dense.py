"""What the models with a dense covariance share: a protocol, Matérn matrices, and shifted sites."""

from collections import OrderedDict
from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from .._mesh import Frame
from .._typing import Array, Values
from .matern import matern_of_log

_MATRICES = 40
"""The most matrices that `MaternMatrices` caches, which is enough for one gradient."""
_NUMBERS = 40_000_000
"""The most entries in all that `MaternMatrices` caches: a third of a gigabyte."""
_HIGHEST_LATITUDE = 75
"""The highest latitude, in degrees, at which a shift is a change of longitude and latitude.

Nearer a pole, one change of longitude is a very different distance from site to site.
"""


class Covariance(Protocol):
    """A multivariate covariance function. On the sphere, distances are chords."""

    latitude: float | None
    """The latitude at which shifts on the sphere are measured, if any; see `displaced`."""

    def between(self, values: Values, first: Array, second: Array) -> Array:
        """Cov(x_i(s), x_j(t)) for two sets of points, with axes (s, i, t, j)."""

    def variances(self, values: Values, points: Array) -> Array:
        """Each output's prior variance at the points, shape (n, p)."""

    def outside(self, points: Array) -> int:
        """How many points lie beyond the model's domain."""


class MaternMatrices:
    """Computes Matérn correlation matrices between two sets of points, and caches the latest.

    Differentiating a likelihood changes one parameter at a time, which leaves most unchanged.
    """

    def __init__(self) -> None:
        self._kept: OrderedDict[tuple[object, ...], Array] = OrderedDict()

    def __call__(self, first: Array, second: Array, kappa: float, nu: float) -> Array:
        points = first.tobytes(), second.tobytes()
        matrix = self._kept.pop((*points, kappa, nu), None)
        if matrix is None:
            logs = self._kept.pop(points, None)
            if logs is None:
                logs = np.log(np.maximum(cdist(first, second), 1e-300))
            self._kept[points] = logs
            matrix = matern_of_log(logs, kappa, nu)
        self._kept[(*points, kappa, nu)] = matrix
        while len(self._kept) > _MATRICES or sum(x.size for x in self._kept.values()) > _NUMBERS:
            self._kept.popitem(last=False)
        return matrix


def displaced(points: Array, shift: Array, latitude: float | None = None) -> Array:
    """Points moved by `shift`, which on the sphere is the move east and north of (0, 0, 1).

    Given the `latitude` of that centre, every point gets the same change of longitude and
    latitude, as in the papers. Near a pole that has no meaning, and the sphere is turned instead.
    """
    if not shift.any():
        return points
    if points.shape[1] == len(shift):
        return points + shift
    if latitude is None:
        return Rotation.from_rotvec([-shift[1], shift[0], 0]).apply(np.array(points))
    frame = Frame(np.array([0.0, latitude]), 1.0, True)
    moved = frame.outward(points) + np.degrees(shift / [np.cos(np.radians(latitude)), 1])
    return frame.inward(np.clip(moved, [-np.inf, -90], [np.inf, 90]))


def shifting_latitude(frame: Frame, points: Array) -> float | None:
    """The `latitude` for `displaced`: the centre's for a region clear of the poles, else None."""
    regional = frame.spherical and points[:, 2].min() > 0.5
    clear = regional and np.abs(frame.outward(points)[:, 1]).max() < _HIGHEST_LATITUDE
    return float(frame.centre[1]) if clear else None
