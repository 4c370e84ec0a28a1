"""What the covariance-based models share."""

from collections import OrderedDict
from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from .._typing import Array, Values
from .matern import matern_of_log


class Covariance(Protocol):
    """A multivariate covariance function. On the sphere, distances are chords."""

    def between(self, values: Values, first: Array, second: Array) -> Array:
        """Cov(x_i(s), x_j(t)) for two sets of points, with axes (s, i, t, j)."""

    def variances(self, values: Values, points: Array) -> Array:
        """Shape (n, p)."""

    def outside(self, points: Array) -> int:
        """How many points lie beyond the model's domain."""


class MaternMatrices:
    """Matérn correlation matrices, remembering the latest.

    Differentiating a likelihood changes one parameter at a time, which leaves most unchanged.
    """

    def __init__(self, capacity: int = 40_000_000) -> None:
        self._capacity = capacity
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
        while len(self._kept) > 40 or sum(x.size for x in self._kept.values()) > self._capacity:
            self._kept.popitem(last=False)
        return matrix


def displaced(points: Array, shift: Array) -> Array:
    """Points moved by `shift`. The sphere is turned so that (0, 0, 1) moves by it."""
    if not shift.any():
        return points
    if points.shape[1] == len(shift):
        return points + shift
    return Rotation.from_rotvec([-shift[1], shift[0], 0]).apply(np.array(points))
