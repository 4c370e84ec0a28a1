"""The space that a field lives in, whether or not it has a mesh."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array

MARGIN = 0.7
"""How far a model reaches beyond its sites, in their diameters. An automatic mesh extends that far,
which keeps boundary effects away, and a prediction farther out gets a warning."""


@dataclass(frozen=True)
class Geometry:
    """A line, a plane, a volume or the sphere, with the metric in which a field is isotropic."""

    dimension: int
    spherical: bool = False
    """Whether points are unit vectors, which have one more coordinate than the `dimension`."""
    closed: bool = False
    """Whether the field covers the whole sphere, and not only a region of it."""
    metric: Array | None = None
    """A matrix of determinant one, which takes vectors to where the field is isotropic."""

    @property
    def n_axes(self) -> int:
        """The number of coordinates of a point."""
        return self.dimension + self.spherical

    def isotropic(self, vectors: Array) -> Array:
        """Transform points or lags by the `metric`, to where the field is isotropic."""
        return stretched(vectors, self.metric)

    def lengths(self, vectors: Array) -> Array:
        """The lengths of vectors in the `metric`."""
        return np.linalg.norm(self.isotropic(vectors), axis=-1)


class Discretisation:
    """What an operator is built on: its geometry and sparse solver. `Elements` adds a mesh."""

    def __init__(self, geometry: Geometry, solver: str = "auto") -> None:
        self.geometry, self.solver = geometry, solver


def stretched(vectors: Array, metric: Array | None) -> Array:
    """`metric` times each vector. On a region of the sphere it acts on east and north."""
    if metric is None:
        return vectors
    d = len(metric)
    return np.concatenate([vectors[..., :d] @ metric.T, vectors[..., d:]], axis=-1)


def is_global(points: Array) -> bool:
    """Whether unit vectors reach beyond 60 degrees of (0, 0, 1), and so get the whole sphere."""
    return bool(points[:, 2].min() < 0.5)


def beyond_reach(points: Array, sites: Array) -> Array:
    """Whether each point lies more than `MARGIN` diameters outside the ball around the sites."""
    centre = sites.mean(axis=0)
    radius = np.linalg.norm(sites - centre, axis=1).max()
    return np.asarray(np.linalg.norm(points - centre, axis=1) > (1 + 2 * MARGIN) * radius)
