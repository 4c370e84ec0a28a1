"""Finite-element matrices of piecewise linear functions."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from .._linalg import Cholesky, Pattern, analyse
from .._typing import Array
from .geometry import Discretisation
from .triangulation import Triangulation, rows_of

_SIMPLICES = {
    1: (skfem.MeshLine1, skfem.ElementLineP1),
    2: (skfem.MeshTri1, skfem.ElementTriP1),
    3: (skfem.MeshTet1, skfem.ElementTetP1),
}


class Elements(Discretisation):
    """The lumped mass C = diag(h) and stiffness G of a mesh, with Neumann boundaries.

    G is computed in the mesh's metric, and so includes any anisotropy.
    """

    def __init__(self, mesh: Triangulation, solver: str = "auto") -> None:
        super().__init__(mesh.geometry, solver)
        self.mesh = mesh
        basis, node = _basis(mesh)
        self.h = np.bincount(node, skfem.LinearForm(lambda v, _: v).assemble(basis))
        entries, shape = skfem.BilinearForm(_laplace).coo_data(basis), (mesh.n_nodes,) * 2
        self.stiffness = sparse.csr_array((entries.data, tuple(node[entries.indices])), shape)

    @cached_property
    def on_pattern(self) -> Array:
        """The entries of C and of G on the `pattern`, as two rows."""
        return np.array([self.pattern.values(self.mass), self.pattern.values(self.stiffness)])

    @property
    def mass(self) -> sparse.csr_array:
        return sparse.diags_array(self.h, format="csr")

    @cached_property
    def pattern(self) -> Pattern:
        """The pairs of nodes that share a cell."""
        cells = rows_of(np.ones(self.mesh.cells.shape), self.mesh.cells, self.mesh.n_nodes)
        return Pattern(cells.T @ cells)

    @cached_property
    def cholesky(self) -> Cholesky:
        """The symbolic Cholesky analysis of the `pattern`, for matrices such as kappa^2 C + G."""
        return analyse(self.pattern, self.geometry.isotropic(self.mesh.points), self.solver)

    def without_metric(self) -> "Elements":
        """The elements of an isotropic field on the same nodes."""
        return Elements(replace(self.mesh, metric=None), self.solver)

    def gradient(self) -> tuple[sparse.csr_array, Array]:
        """The gradient matrix B and the cells' volumes a, for which G = B' diag(a) B.

        B takes values at the nodes to each cell's slope along each axis.
        """
        basis, node = _basis(self.mesh)
        slopes = np.stack([function[0].grad[..., 0] for function in basis.basis], axis=-1)
        columns = np.tile(node[basis.element_dofs.T], (self.mesh.dimension, 1))
        matrix = rows_of(slopes.reshape(columns.shape), columns, self.mesh.n_nodes)
        return matrix, np.tile(basis.dx.sum(axis=1), self.mesh.dimension)


def _laplace(u: Any, v: Any, _: Any) -> Array:
    return (u.grad * v.grad).sum(axis=0)


def _basis(mesh: Triangulation) -> tuple[Any, Array]:
    """The scikit-fem basis, and the node that each of its functions belongs to."""
    points, cells, node = mesh.points, mesh.cells, np.arange(mesh.n_nodes)
    if mesh.spherical:
        points, node = _unfold(points[cells]).reshape(-1, 2), cells.ravel()
        cells = np.arange(cells.size).reshape(cells.shape)
    mesh_type, element = _SIMPLICES[mesh.dimension]
    flat = mesh_type(
        np.ascontiguousarray(mesh.geometry.isotropic(points).T),
        np.ascontiguousarray(cells.T),
        validate=False,
    )
    # One point at the centroid integrates linear functions exactly.
    weight = element.refdom.p.shape[1] / np.prod(np.arange(1.0, mesh.dimension + 2))
    centroid = (element.refdom.p.mean(axis=1, keepdims=True), np.array([weight]))
    return skfem.Basis(flat, element(), quadrature=centroid, disable_doflocs=True), node


def _unfold(corners: Array) -> Array:
    """Lay each triangle of the sphere flat, with x as carried from (0, 0, 1) by a great circle."""
    edges = corners - corners[:, :1]
    normal = np.cross(edges[:, 1], edges[:, 2])
    outward = np.sign((normal * corners[:, 0]).sum(axis=1))
    normal *= (outward / np.linalg.norm(normal, axis=1))[:, None]
    halfway = normal + np.array([0.0, 0.0, 1.0])
    halfway[np.linalg.norm(halfway, axis=1) < 1e-7] = (1.0, 0.0, 0.0)
    halfway /= np.linalg.norm(halfway, axis=1, keepdims=True)
    axes = np.eye(3)[:, :2] - 2 * halfway[:, :, None] * halfway[:, None, :2]
    return edges @ axes
