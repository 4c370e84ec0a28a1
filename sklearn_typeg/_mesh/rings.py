"""Interpolating values at the nodes without kinks along the edges.

Each corner of a cell kriges from itself and its ring of neighbours, and the corners' results are
blended by the point's own linear weights. That is a partition of unity (Wendland 2002).
"""

import numpy as np

from .._kernels import kernel
from .._linalg import Pattern
from .._typing import Array
from .nodes import GENERIC
from .triangulation import Triangulation

_POWER = 1.8
"""The exponent of the power variogram.

Near two, kriging is like a thin-plate spline, but needs no linear trend.
"""
_TIE_BREAK = 1e-6
"""The weight of a fixed direction in choosing among a lattice's equally near neighbours."""


class Rings:
    """Interpolates smoothly on a mesh, by kriging from the ring of neighbours of each node."""

    def __init__(self, mesh: Triangulation, edges: Pattern) -> None:
        self._mesh, self._points = mesh, mesh.geometry.isotropic(mesh.points)
        self._graph = edges.matrix(np.ones(edges.size))

    def interpolate(
        self, points: Array, weights: Array, rings: Array, values: Array, index: Array
    ) -> Array:
        """Interpolate `values` on some `rings`, shape (rings, nodes, p), to `points`: (n, p).

        `index` gives the ring of each corner around each point, and `weights` its linear weight.
        """
        places, size = self._points[rings], rings.shape[1]
        offsets = places - places[:, :1]
        repeated = (rings[:, 1:] == rings[:, :1])[..., None]
        # Dual kriging of the differences from the corner's value.
        radial = _variogram(offsets[:, 1:])
        between = _variogram(offsets[:, 1:, None] - offsets[:, None, 1:])
        covariance = radial[:, :, None] + radial[:, None] - between + np.eye(size - 1) * repeated
        dual = np.linalg.solve(covariance, values[:, 1:] - values[:, :1])
        level = values[:, 0] + np.einsum("rm,rmp->rp", radial, dual)
        dual = np.concatenate([dual.sum(axis=1, keepdims=True), -dual], axis=1)
        return _blend(
            *map(
                np.ascontiguousarray,
                (self._mesh.geometry.isotropic(points), weights, index, places, level, dual),
            )
        )

    def around(self, nodes: Array) -> Array:
        """The ring of each node: itself and then its nearest neighbours, padded with itself."""
        edges = self._graph[nodes].tocoo()
        lags = self._points[edges.col] - self._points[nodes[edges.row]]
        lengths = np.linalg.norm(lags, axis=1) + _TIE_BREAK * lags @ GENERIC[: lags.shape[1]]
        order = np.lexsort((lengths, edges.row))
        rank = np.arange(edges.nnz) - np.searchsorted(edges.row, edges.row)
        rings = np.repeat(nodes[:, None], 2 ** (self._mesh.dimension + 1) + 1, axis=1)
        kept = rank < rings.shape[1]
        rings[edges.row[kept], rank[kept]] = edges.col[order][kept]
        return rings


def _variogram(lags: Array) -> Array:
    return np.asarray(np.einsum("...d,...d", lags, lags) ** (_POWER / 2))


@kernel
def _blend(
    points: Array, weights: Array, index: Array, places: Array, level: Array, dual: Array
) -> Array:
    """The sum over corners of weight x (level + the dual weights times the variogram)."""
    out = np.zeros((len(points), level.shape[1]))
    for row in range(len(points)):
        for corner in range(index.shape[1]):
            ring, weight = index[row, corner], weights[row, corner]
            for k in range(level.shape[1]):
                out[row, k] += weight * level[ring, k]
            for node in range(places.shape[1]):
                squared = 0.0
                for axis in range(points.shape[1]):
                    squared += (points[row, axis] - places[ring, node, axis]) ** 2
                variogram = weight * squared ** (_POWER / 2)
                for k in range(level.shape[1]):
                    out[row, k] += variogram * dual[ring, node, k]
    return out
