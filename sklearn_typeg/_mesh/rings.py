"""Interpolating values at the nodes without kinks along the edges.

Each corner of a cell kriges from itself and its ring of neighbours, and the corners' results are
blended by the point's own linear weights. That is a partition of unity (Wendland 2002).
"""

import numpy as np

from .._linalg import Pattern
from .._typing import Array
from .triangulation import Location, Triangulation

_POWER = 1.8
"""Of the variogram. Near two it is like a thin-plate spline, but needs no linear trend."""


class Rings:
    def __init__(self, mesh: Triangulation, edges: Pattern) -> None:
        self._mesh, self._points = mesh, mesh.isotropic(mesh.points)
        self._graph = edges.matrix(np.ones(edges.size))

    def weights(self, points: Array, location: Location) -> tuple[Array, Array]:
        """Nodes and their weights, of shape (n, corners, ring). Each ring starts at its corner."""
        corners, index = np.unique(location.nodes, return_inverse=True)
        index, rings = index.reshape(location.nodes.shape), self._rings(corners)
        real = (rings != corners[:, None]) | (np.arange(rings.shape[1]) == 0)
        offsets = self._points[rings] - self._points[corners, None]
        unit = (offsets**2).sum(axis=-1).max(axis=1)[:, None, None]

        def variogram(lags: Array, unit: Array) -> Array:
            return (np.einsum("...d,...d", lags, lags) / unit) ** (_POWER / 2)

        # Kriging of the differences from the corner, whose covariance this is.
        radial = variogram(offsets[:, 1:], unit[:, 0])
        between = variogram(offsets[:, 1:, None] - offsets[:, None, 1:], unit)
        covariance = radial[:, :, None] + radial[:, None] - between
        inverse = np.linalg.inv(covariance + np.eye(radial.shape[1]) * ~real[:, 1:, None])
        lags = self._mesh.isotropic(points)[:, None, None] - self._points[rings[index]]
        to_ring = variogram(lags, unit[index, 0])
        cross = to_ring[..., :1] + radial[index] - to_ring[..., 1:]
        others = np.einsum("ncij,ncj->nci", inverse[index], cross)
        weights = np.concatenate([1 - others.sum(axis=-1, keepdims=True), others], axis=-1)
        return rings[index], location.weights[..., None] * weights

    def _rings(self, nodes: Array) -> Array:
        """Each node and its nearest neighbours. One with too few is repeated."""
        own = self._graph[nodes].tocoo()
        lengths = np.linalg.norm(self._points[own.col] - self._points[nodes[own.row]], axis=1)
        order = np.lexsort((lengths, own.row))
        rank = np.arange(own.nnz) - np.searchsorted(own.row, own.row)
        rings = np.repeat(nodes[:, None], 2 ** (self._mesh.dimension + 1) + 1, axis=1)
        kept = rank < rings.shape[1]
        rings[own.row[kept], rank[kept]] = own.col[order][kept]
        return rings
