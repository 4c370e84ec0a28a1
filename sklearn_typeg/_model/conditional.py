"""Outputs conditioned on one another (Cressie and Zammit-Mangion 2016)."""

from itertools import product
from math import gamma, pi

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._mesh import Elements, Triangulation
from .._typing import Array, Values
from .dense import MaternMatrices, displaced

INTERACTIONS = ("none", "pointwise", "bisquare", "shifted_bisquare")


class Conditional:
    """Implements `Covariance`: x_q(s) = sum over parents r of int b_qr(v - s) x_r(v) dv + e_q(s).

    The e_q are independent Matérn fields. `edges` has a row (child, parent) for each entry of
    `amplitude`, `radius` and `shift`, and lists an output's own parents before its children.
    Without a mesh, b is amplitude times a point mass. With one, it is the bisquare function
    amplitude (1 - |lag - shift|^2 / radius^2)^2, summed over the nodes.
    """

    def __init__(
        self, n_outputs: int, edges: Array, mesh: Triangulation | None, latitude: float | None
    ) -> None:
        self._p, self._edges, self.mesh, self.latitude = n_outputs, edges, mesh, latitude
        self._matern = MaternMatrices()
        if mesh is not None:
            self._nodes, self._volumes = KDTree(mesh.points), Elements(mesh).h

    def between(self, values: Values, first: Array, second: Array) -> Array:
        p = self._p
        covariance = np.zeros((len(first), p, len(second), p))
        if self.mesh is None:
            for k, column in enumerate((self._pointwise(values) * values["sigma"]).T):
                own = self._own(values, k, first, second)
                for i, j in product(np.flatnonzero(column).tolist(), repeat=2):
                    covariance[:, i, :, j] += column[i] * column[j] * own
            return covariance

        nodes, left = self.mesh.points, self._loadings(values, first)
        right = left if second is first else self._loadings(values, second)
        for k in range(p):
            variance = values["sigma"][k] ** 2
            covariance[:, k, :, k] += variance * self._own(values, k, first, second)
            for i, loading in left[k].items():
                loading, other = variance * loading, variance * right[k][i]
                covariance[:, i, :, k] += loading @ self._own(values, k, nodes, second)
                covariance[:, k, :, i] += (other @ self._own(values, k, nodes, first)).T
                smoothed = (loading @ self._own(values, k, nodes, nodes)).T
                for j, other in right[k].items():
                    covariance[:, i, :, j] += (other @ smoothed).T
        return covariance

    def variances(self, values: Values, points: Array) -> Array:
        variances = np.tile(values["sigma"] ** 2, (len(points), 1))
        if self.mesh is None:
            return variances @ self._pointwise(values).T ** 2
        for k, loadings in enumerate(self._loadings(values, points)):
            for i, loading in loadings.items():
                smoothed = loading @ self._own(values, k, self.mesh.points, self.mesh.points)
                variances[:, i] += values["sigma"][k] ** 2 * loading.multiply(smoothed).sum(axis=1)
        return variances

    def outside(self, points: Array) -> int:
        return 0 if self.mesh is None else int((~self.mesh.locate(points).inside).sum())

    def _own(self, values: Values, k: int, first: Array, second: Array) -> Array:
        """The correlation of e_k."""
        return self._matern(first, second, values["kappa"][k], values["nu"][k])

    def _pointwise(self, values: Values) -> Array:
        """x = this times e."""
        mixing = np.eye(self._p)
        for (child, parent), amplitude in zip(self._edges, values["amplitude"]):
            mixing[child] += amplitude * mixing[parent]
        return mixing

    def _loadings(self, values: Values, points: Array) -> list[dict[int, sparse.csr_array]]:
        """For each k, how its descendants at the points depend on e_k at the nodes."""
        loadings: list[dict[int, sparse.csr_array]] = [{} for _ in range(self._p)]

        def descend(output: int, parent: int, matrix: sparse.csr_array) -> None:
            loadings[parent][output] = loadings[parent].get(output, 0) + matrix
            for edge in np.flatnonzero(self._edges[:, 0] == parent).tolist():
                onward = self._interaction(values, edge, self._nodes.data)
                descend(output, self._edges[edge, 1], matrix @ onward)

        for edge, (child, parent) in enumerate(self._edges):
            descend(child, parent, self._interaction(values, edge, points))
        return loadings

    def _interaction(self, values: Values, edge: int, points: Array) -> sparse.csr_array:
        """b times the nodes' volumes."""
        radius, shift = values["radius"][edge], values["shift"].reshape(len(self._edges), -1)[edge]
        centres = KDTree(displaced(points, shift, self.latitude))
        pairs = centres.sparse_distance_matrix(self._nodes, radius, output_type="ndarray")
        weights = (1 - (pairs["v"] / radius) ** 2) ** 2 * self._volumes[pairs["j"]]
        entries = values["amplitude"][edge] * weights, (pairs["i"], pairs["j"])
        return sparse.csr_array(entries, (len(points), len(self._volumes)))


def bisquare_volume(radius: Array | float, dimension: int) -> Array | float:
    """The integral of a bisquare function of amplitude one."""
    return 2 * pi ** (dimension / 2) / gamma(3 + dimension / 2) * radius**dimension
