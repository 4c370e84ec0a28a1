"""The operator: a component with a field in it, which can be a model's whole latent part.

Its nodes are also partitioned into patches here, within which the sampler moves peaks.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._linalg import Cholesky, Gram, Pattern, analyse
from .._mesh import Discretisation, Elements, Location, Triangulation
from .._threads import together
from .._typing import Array, Values
from .component import Component, MatrixTerm, Placed
from .spectrum import Spectrum, isotropic_covariance, spectrum_of

_NODES = 16
"""The mean number of nodes in a patch."""
_WAYS = 6
"""The number of partitions. With so many, two neighbours nearly always share a patch in one."""
_JITTER = 1e-7
"""The random shift of the patches' centres.

On a lattice many distances are equal, and rounding should not decide between them.
"""
_LARGE = 2000
"""The number of weights from which an operator counts as large; see `Operator.is_large`."""


class Partition(NamedTuple):
    """A partition of the nodes: each node's patch, and the mean h of the nodes in that patch."""

    patch: Array
    mean_h: Array


def partitions_of(points: Array, h: Array, wanted: Array) -> list[Partition]:
    """Partition the `wanted` nodes in several ways, into Voronoi cells about random nodes.

    All other nodes are in patch 0.
    """
    rng, wanted_points, partitions = np.random.default_rng(0), points[wanted], []
    for _ in range(_WAYS):
        centres = rng.permutation(wanted_points)[::_NODES]
        centres = centres + _JITTER * rng.standard_normal(centres.shape)
        cells = KDTree(centres).query(wanted_points)[1]
        patch, mean_h = np.zeros(len(points), np.int32), h.copy()
        patch[wanted] = cells
        mean_h[wanted] = np.bincount(cells, h[wanted])[cells] / np.bincount(cells)[cells]
        partitions.append(Partition(patch, mean_h))
    return partitions


class Operator(Component):
    """A component that holds a model's main field, on a mesh or without one.

    The main field's nodes come first, and then any further weights.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        n_outputs: int,
        h: Array,
        n_weights: int,
        terms: list[MatrixTerm],
    ) -> None:
        self.discretisation, self.geometry = discretisation, discretisation.geometry
        self._averages: sparse.csr_array | None = None
        super().__init__(n_outputs, h, n_weights, terms)

    @property
    def elements(self) -> Elements:
        """The finite elements of a main field that is on a mesh."""
        assert isinstance(self.discretisation, Elements), "The field has no mesh."
        return self.discretisation

    @property
    def mesh(self) -> Triangulation:
        return self.elements.mesh

    @abstractmethod
    def transfer(self, values: Values, eigenvalues: Array) -> Array:
        """The transfer function: each output's response to each white noise, shape (m, p, p).

        It is evaluated at m `eigenvalues` of minus the Laplacian.
        """

    def spectrum(self, values: Values, noise: Array) -> Spectrum:
        """The spectrum of the main field, given the white noises' p x p covariance."""
        return spectrum_of(partial(self.transfer, values), noise)

    def whole_spectrum(self, values: Values, noise: Array) -> Spectrum:
        """The main field's `spectrum`, plus those of any fields on coarser meshes."""
        return self.spectrum(values, noise)

    def covariance(self, values: Values, lags: Array, noise: Array) -> Array:
        """The covariance of the exact field at vectors `lags`, shape (m, p, p)."""
        spectrum, kappa = self.spectrum(values, noise), float(self.kappa(values).min())
        return isotropic_covariance(spectrum, self.geometry, kappa, self.geometry.lengths(lags))

    def kappa(self, values: Values) -> Array:
        """Each output's inverse length scale kappa, as `transfer` uses it."""
        return values["kappa"]

    @abstractmethod
    def scale_at(self, rows: Placed) -> Array:
        """The local factor on the driving noise and the nugget at some rows, shape (n, p)."""

    @property
    def activity(self) -> Array | None:
        """The local factor on the variance of the field's fine detail, if any; shape (nodes, p)."""
        return None

    def activity_at(self, location: Location) -> Array:
        """The local `activity` at located points, shape (n, p). It is one outside the mesh."""
        if self.activity is None:
            return np.ones((len(location.nodes), self.n_outputs))
        return (1 + location.projector(self.mesh.n_nodes) @ (np.sqrt(self.activity) - 1)) ** 2

    @abstractmethod
    def place(self, points: Array, time: Array | None) -> Placed:
        """Rows with these coordinates and any times, located on the mesh if there is one."""

    def pieces(self, rows: Placed) -> tuple[Placed, sparse.csr_array]:
        """The pieces of rows that have a `support`, and the matrix that averages them by row."""
        assert rows.support is not None
        support, (owners, piece) = rows.support, rows.support.pieces()
        is_point = piece < 0
        points = np.where(is_point[:, None], rows.points[owners], support.points[piece])
        placed = self.place(points, None if rows.time is None else rows.time[owners])
        if rows.district is not None:
            district = np.where(is_point, rows.district[owners], support.district[piece])
            placed = replace(placed, district=district)
        shares = np.where(is_point, 1, support.shares[piece]), (owners, np.arange(len(owners)))
        return replace(placed, middles=rows.points[owners]), sparse.csr_array(shares)

    def projector(self, rows: Placed) -> sparse.csr_array:
        """The projector A from the nodes to the rows. A polygon's is the mean of its pieces'."""
        if rows.support is None:
            return self.locate(rows).projector(self.n_nodes)
        pieces, shares = self.pieces(rows)
        return replace(self.locate(pieces), shares=shares).projector(self.n_nodes)

    def expect(self, rows: Placed) -> None:
        """Make room in the `pattern` for training polygons, each of which joins distant nodes."""
        assert "pattern" not in vars(self)
        self._averages = self.projector(rows) != 0

    @abstractmethod
    def is_outside(self, rows: Placed) -> Array:
        """Whether each row lies beyond the region that the field covers."""

    @property
    def n_nodes(self) -> int:
        """The number of nodes that the projector can refer to."""
        return self.n_weights // self.n_outputs

    @property
    @abstractmethod
    def edges(self) -> Pattern:
        """The pairs of nodes that can share a `Location`."""

    @property
    @abstractmethod
    def driven_nodes(self) -> Array:
        """The indices of the nodes whose rows of K may have type G noise."""

    @cached_property
    def partitions(self) -> list[Partition]:
        """Partitions of the `driven_nodes` into patches within which a sampler may move a peak."""
        return partitions_of(self.points, self.h[:: self.n_outputs], self.driven_nodes)

    def variance_factor(self, values: Values, noise: Array) -> Array:
        """The prior variance at each node, divided by that of `covariance`; shape (nodes, p)."""
        return np.ones((self.mesh.n_nodes, self.n_outputs))

    def longest_range(self, values: Values) -> float:
        """The distance beyond which the field's correlation is slight; infinite if unknown."""
        return np.inf

    @property
    def is_large(self) -> bool:
        """Whether the work on the operator's matrices outweighs the interpreter's overhead."""
        return self.n_weights >= _LARGE

    def analyse(self) -> None:
        """Compute `cholesky` and `gram` in parallel, ahead of the first factorisation."""
        together(lambda: self.cholesky, lambda: self.gram, worthwhile=self.is_large)

    def share_analysis(self, other: "Operator") -> None:
        """Reuse the cached symbolic analysis of `other`, if its K has the same sparsity pattern."""
        ours, theirs = self.structure, other.structure
        if all(map(np.array_equal, (ours.indptr, ours.indices), (theirs.indptr, theirs.indices))):
            known = vars(other).keys() & {"edges", "pattern", "gram", "cholesky"}
            vars(self).update({name: vars(other)[name] for name in known})

    @cached_property
    def pattern(self) -> Pattern:
        """The pattern of the posterior precision: K' K, and all outputs of nodes in one row."""
        p, edges = self.n_outputs, self.edges
        pairs = edges.matrix(np.ones(edges.size, bool))
        if self._averages is not None:
            pairs = pairs + self._averages.T @ self._averages
        cells = sparse.kron(pairs, np.ones((p, p), bool), "csr")
        cells.resize((self.n_weights, self.n_weights))
        return Pattern(self.structure.T @ self.structure + cells)

    @cached_property
    def gram(self) -> Gram:
        """The precomputed map from K and a diagonal W to K' W K on the `pattern`."""
        return Gram(self.structure, self.pattern)

    @cached_property
    def cholesky(self) -> Cholesky:
        """The symbolic Cholesky analysis of the posterior precision's `pattern`."""
        return analyse(self.pattern, self.points, self.discretisation.solver)


class MeshOperator(Operator):
    """The operator of a spatial field whose weights are its values at the nodes of a mesh."""

    @property
    def scale(self) -> Array | None:
        """The local factor on the driving noise and the nugget, if any; shape (nodes, p)."""
        return None

    def scale_at(self, rows: Placed) -> Array:
        """The local `scale`, interpolated to the rows. It is one outside the mesh."""
        if self.scale is None:
            return np.ones((len(rows), self.n_outputs))
        return 1 + rows.on_mesh.projector(self.mesh.n_nodes) @ (self.scale - 1)

    def place(self, points: Array, time: Array | None) -> Placed:
        return Placed(points, time, self.mesh.locate(points))

    def is_outside(self, rows: Placed) -> Array:
        return ~rows.on_mesh.inside

    def locate(self, rows: Placed) -> Location:
        return rows.on_mesh

    @property
    def n_nodes(self) -> int:
        return self.mesh.n_nodes

    @property
    def edges(self) -> Pattern:
        return self.elements.pattern

    @property
    def driven_nodes(self) -> Array:
        return np.arange(self.mesh.n_nodes)

    @property
    def points(self) -> Array:
        return self.mesh.points
