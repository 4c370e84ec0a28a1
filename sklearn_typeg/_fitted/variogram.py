"""The empirical variogram of a fitted model's residuals."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from .._mesh.frame import EARTH_RADIUS, to_vectors
from .._typing import Array

_MOST_PAIRS = 1_000_000
"""The most pairs to form. Beyond it, only a random sample of sites is paired with neighbours."""
_TOLERANCE = np.radians(22.5)
"""The largest angle, in radians, between a pair's lag and the direction of its variogram."""


@dataclass(frozen=True)
class Residuals:
    """One output's training values less the trend, with their coordinates, in the user's units."""

    sites: Array
    group: Array
    """Each row's group: one replicate and time step, with no land between its sites.

    Only rows of one group are paired.
    """
    values: Array
    noise: float
    """The fitted variance that is not the field's: nugget, site effects and known errors."""
    spherical: bool
    averages: Array | None = None
    """If any row is a polygon, prior draws of all the rows' latent values, shape (rows, draws).

    The variogram of averages is below the field's, so these give the fitted one.
    """

    def pairs(self, axes: Array, fitted: bool = False) -> "Pairs":
        """The pairs of rows in one group whose lag lies within an ellipsoid.

        The rows of `axes` are its semi-axes, which on the sphere are in kilometres east and north.
        With `fitted`, each pair has the semivariance that the model expects of its `averages`.
        """
        inverse = np.linalg.inv(axes)
        if self.spherical:
            points = to_vectors(self.sites) * EARTH_RADIUS / np.linalg.norm(axes, axis=1).max()
        else:
            points = (self.sites - self.sites.mean(axis=0)) @ inverse
        tree = KDTree(np.column_stack([points, 2.0 * self.group]))
        anchors = np.random.default_rng(0).permutation(len(points))
        typical = tree.query_ball_point(tree.data[anchors[:100]], 1, return_length=True).mean()
        anchors = anchors[: int(_MOST_PAIRS / typical) + 1]
        near = tree.query_ball_point(tree.data[anchors], 1)
        i, j = np.repeat(anchors, list(map(len, near))), np.fromiter(chain(*near), int)
        i, j = i[i != j], j[i != j]
        lags = _east_and_north(self.sites[i], self.sites[j]) if self.spherical else None
        lags = points[j] - points[i] if lags is None else lags @ inverse
        if fitted and self.averages is not None:
            squares = sum((draw[j] - draw[i]) ** 2 for draw in self.averages.T)
            return Pairs(lags, self.noise + np.asarray(squares) / (2 * self.averages.shape[1]))
        return Pairs(lags, (self.values[j] - self.values[i]) ** 2 / 2)

    def span(self, directions: Array) -> Array:
        """The extent of the sites along each of these unit vectors."""
        if self.spherical:
            extent = float(np.linalg.norm(np.ptp(to_vectors(self.sites), axis=0)))
            return np.full(len(directions), EARTH_RADIUS * min(extent, 2))
        return np.ptp(self.sites @ directions.T, axis=0)


@dataclass(frozen=True)
class Pairs:
    """The variogram cloud: each pair's lag, and half the squared difference of its residuals."""

    lags: Array
    """Each pair's lag along each axis of the ellipsoid, as a share of that semi-axis."""
    halved_squares: Array

    def binned(self, n_bins: int, axis: int | None) -> tuple[Array, Array, Array]:
        """Each bin's mean lag, semivariance and count, along one axis or in all directions."""
        length = np.linalg.norm(self.lags, axis=1)
        kept = length < 1
        if axis is not None:
            kept &= np.abs(self.lags[:, axis]) >= np.cos(_TOLERANCE) * length
        bins = (length[kept] * n_bins).astype(int)
        counts = np.bincount(bins)
        lag, semivariance = (np.bincount(bins, x[kept]) for x in (length, self.halved_squares))
        filled = counts > 0
        return lag[filled] / counts[filled], semivariance[filled] / counts[filled], counts[filled]


def _east_and_north(start: Array, end: Array) -> Array:
    """The lags between points on the sphere, in kilometres east and north.

    Each lag has the length of the chord, and the chord's bearing at `start`.
    """
    up, chord = to_vectors(start), EARTH_RADIUS * (to_vectors(end) - to_vectors(start))
    east = to_vectors(np.column_stack([start[:, 0] + 90, 0 * start[:, 1]]))
    bearing = np.arctan2((chord * np.cross(up, east)).sum(axis=1), (chord * east).sum(axis=1))
    return np.linalg.norm(chord, axis=1)[:, None] * np.c_[np.cos(bearing), np.sin(bearing)]
