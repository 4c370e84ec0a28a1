"""A latent component: weights w that solve K w = noise, and add A w to the linear predictor."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from .._mesh import Location, Triangulation
from .._typing import Array, Values
from .support import Support


class Prior(Protocol):
    """The prior of a component's weights at one set of parameter values.

    Given the mixing variables v, its precision matrix is Q0 = K' diag(1 / v) K.
    """

    @property
    def log_det(self) -> float:
        """The log-determinant of the prior precision Q0, at v = h."""

    def log_det_gradient(self, probe: Values) -> Array:
        """The gradient of `log_det` at a `Space.probe`. For a square K it does not depend on v."""

    def solve(self, rhs: Array, v: Array) -> Array:
        """Solve with the prior precision at the mixing variables v: Q0^-1 rhs, for columns rhs."""

    def field(self, noise: Array) -> Array:
        """The weights w that solve K w = noise, for each column of `noise`."""


@dataclass(frozen=True)
class BlockDiagonal:
    """The `Prior` of independent components, whose weights are split at the indices `cuts`."""

    priors: Sequence[Prior]
    cuts: Array

    @property
    def log_det(self) -> float:
        return sum(prior.log_det for prior in self.priors)

    def log_det_gradient(self, probe: Values) -> Array:
        return np.sum([prior.log_det_gradient(probe) for prior in self.priors], axis=0)

    def solve(self, rhs: Array, v: Array) -> Array:
        parts = zip(self.priors, np.split(rhs, self.cuts), np.split(v, self.cuts))
        return np.vstack([prior.solve(block, variance) for prior, block, variance in parts])

    def field(self, noise: Array) -> Array:
        return np.vstack(
            [prior.field(block) for prior, block in zip(self.priors, np.split(noise, self.cuts))]
        )


@dataclass(frozen=True)
class MatrixTerm:
    """A fixed matrix, and the rows and columns of K at which a multiple of it is added."""

    matrix: sparse.coo_array
    rows: Array
    columns: Array
    coefficient: Array | int = 0
    """If the term has several coefficients, the index of the one that multiplies each entry."""
    n_coefficients: int = 1


@dataclass(frozen=True)
class Placed:
    """Rows of X, with their locations on any mesh that the fields of a model share."""

    points: Array
    time: Array | None = None
    location: Location | None = None
    district: Array | None = None
    """The training polygon that each row lies in, or -1; None if the model has none."""
    support: Support | None = None
    """The rows' polygons, if any row is one. Its entry of `points` is then only its middle."""
    middles: Array | None = None
    """If these are the pieces of polygons, the middle of each one's polygon."""

    @classmethod
    def anonymous(cls, on_mesh: Location, mesh: Triangulation, time: Array | None) -> "Placed":
        """Rows at these locations on the mesh, with coordinates that match no training site."""
        return cls(np.full((len(on_mesh.nodes), mesh.geometry.n_axes), 1e9), time, on_mesh)

    @property
    def on_mesh(self) -> Location:
        """The rows' locations, in a model that has a mesh."""
        assert self.location is not None, "The model has no mesh."
        return self.location

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Array) -> "Placed":
        return Placed(**{name: x[rows] for name, x in vars(self).items() if x is not None})

    def followed_by(self, others: "Placed") -> "Placed":
        """These rows on a mesh and then the `others`, without their times."""
        both = self, others
        nodes, weights = (
            np.vstack([getattr(x.on_mesh, k) for x in both]) for k in ("nodes", "weights")
        )
        districts = [np.full(len(x), -1) if x.district is None else x.district for x in both]
        points = np.vstack([self.points, others.points])
        return Placed(points, None, Location(nodes, weights), np.concatenate(districts))


class Component(ABC):
    """A latent component, whose K is a sum of fixed sparse `terms` times `coefficients`.

    Only the coefficients depend on the parameters.

    Weight ``node * n_outputs + k`` is output k at a node, such as one of a mesh or the level of a
    factor. `h` is the mean variance of the noise in each row of K.
    """

    def __init__(self, n_outputs: int, h: Array, n_weights: int, terms: list[MatrixTerm]) -> None:
        self.n_outputs, self.h, self.n_weights = n_outputs, h, n_weights
        rows = np.concatenate([term.rows[term.matrix.row] for term in terms], dtype=np.int64)
        columns = np.concatenate([term.columns[term.matrix.col] for term in terms])
        shape = (len(h), n_weights)
        self.structure = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)
        self.structure.sum_duplicates()  # SciPy 1.13.0 leaves that undone.
        self.entry_rows = np.repeat(
            np.arange(len(h), dtype=np.int64), np.diff(self.structure.indptr)
        )
        entries = np.searchsorted(
            self.entry_rows * n_weights + self.structure.indices, rows * n_weights + columns
        )
        starts = np.cumsum([0] + [term.n_coefficients for term in terms])
        owners = [np.full(x.matrix.nnz, start) + x.coefficient for start, x in zip(starts, terms)]
        values = np.concatenate([term.matrix.data for term in terms])
        self.basis = sparse.csr_array(
            (values, (np.concatenate(owners), entries)), (starts[-1], self.structure.nnz)
        )
        """Row t holds the entries of K when coefficient t is one and all others are zero."""
        self._basis_transposed = self.basis.T

    @abstractmethod
    def coefficients(self, values: Values) -> Array:
        """The coefficients by which the terms of K are multiplied, at these parameter values.

        An override must accept complex values with a leading batch axis.
        """

    @abstractmethod
    def prior(self, values: Values) -> Prior:
        """The prior of the weights at these parameter values."""

    @abstractmethod
    def locate(self, rows: Placed) -> Location:
        """The projector A: the nodes that each row depends on (-1 for none), and their weights."""

    @property
    @abstractmethod
    def points(self) -> Array:
        """The coordinates of each node, which guide the Cholesky factorisation's ordering."""

    def probes(self, rows: Placed) -> Placed:
        """Extend `rows` until they cover every set of nodes that a row can depend on.

        The sparsity pattern of the posterior precision is built from the result.
        """
        return rows

    def covariance(self, values: Values, lags: Array, noise: Array) -> Array:
        """The component's share of the exact field's covariance at vectors `lags`.

        `noise` is the p x p covariance of the white noises. The result has shape (m, p, p).
        """
        return np.zeros((len(lags), self.n_outputs, self.n_outputs))

    def matrix(self, coefficients: Array) -> sparse.csr_array:
        """Assemble K from the `coefficients` of its terms."""
        entries = self._basis_transposed @ coefficients
        structure = self.structure
        return sparse.csr_array((entries, structure.indices, structure.indptr), structure.shape)

    def as_term(self, weights: Array) -> MatrixTerm:
        """The whole of K as one term of a larger operator, at the rows and columns `weights`."""
        basis, structure = self.basis.tocoo(), self.structure
        places = self.entry_rows[basis.col], structure.indices[basis.col]
        matrix = sparse.coo_array((basis.data, places), structure.shape)
        return MatrixTerm(matrix, weights, weights, basis.row, basis.shape[0])

    def term_matrices(self) -> list[sparse.coo_array]:
        """The matrix that each coefficient multiplies, in the shape of K."""
        columns, shape = self.structure.indices, self.structure.shape
        terms = (self.basis[[t]] for t in range(self.basis.shape[0]))
        return [
            sparse.coo_array((x.data, (self.entry_rows[x.indices], columns[x.indices])), shape)
            for x in terms
        ]
