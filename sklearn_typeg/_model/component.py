"""A latent component: weights w that solve K w = noise, and add A w to the linear predictor."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from .._mesh import Location, Triangulation
from .._typing import Array, Values


class Prior(Protocol):
    """A component at one set of parameters, and the precision Q0 = K' diag(1 / v) K."""

    @property
    def log_det(self) -> float:
        """log |Q0| at v = h."""

    def log_det_gradient(self, probe: Values) -> Array:
        """Its derivatives, which for a square K do not depend on v."""

    def solve(self, rhs: Array, v: Array) -> Array:
        """Q0^-1 rhs, for columns rhs."""

    def field(self, noise: Array) -> Array:
        """The weights that columns of noise give rise to."""


@dataclass(frozen=True)
class BlockDiagonal:
    """The `Prior` of independent components, whose weights are parted at the `cuts`."""

    priors: Sequence[Prior]
    cuts: Array

    @property
    def log_det(self) -> float:
        return sum(prior.log_det for prior in self.priors)

    def log_det_gradient(self, probe: Values) -> Array:
        return np.sum([prior.log_det_gradient(probe) for prior in self.priors], axis=0)

    def solve(self, rhs: Array, v: Array) -> Array:
        each = zip(self.priors, np.split(rhs, self.cuts), np.split(v, self.cuts))
        return np.vstack([prior.solve(own, variance) for prior, own, variance in each])

    def field(self, noise: Array) -> Array:
        return np.vstack([x.field(own) for x, own in zip(self.priors, np.split(noise, self.cuts))])


@dataclass(frozen=True)
class MatrixTerm:
    """A fixed matrix, and the rows and columns of K at which a multiple of it is added."""

    matrix: sparse.coo_array
    rows: Array
    columns: Array
    coefficient: Array | int = 0
    """If it has many, the number of the one that multiplies each entry."""
    n_coefficients: int = 1


@dataclass(frozen=True)
class Placed:
    """Rows of X, with their places on the mesh that all the fields of a model share."""

    points: Array
    on_mesh: Location
    time: Array | None = None

    @classmethod
    def anonymous(cls, on_mesh: Location, mesh: Triangulation, time: Array | None) -> "Placed":
        """Rows that are at no site of the fit."""
        return cls(np.full((len(on_mesh.nodes), mesh.points.shape[1]), 1e9), on_mesh, time)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Array) -> "Placed":
        time = None if self.time is None else self.time[rows]
        return Placed(self.points[rows], self.on_mesh[rows], time)


class Component(ABC):
    """K as a sum of fixed sparse `terms` times `coefficients` that depend on the parameters.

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
        """Row t holds the entries of K that a unit of coefficient t contributes."""
        self._basis_transposed = self.basis.T

    @abstractmethod
    def coefficients(self, values: Values) -> Array:
        """The multiple of each term. It must accept complex values, with a leading batch axis."""

    @abstractmethod
    def prior(self, values: Values) -> Prior: ...

    @abstractmethod
    def locate(self, rows: Placed) -> Location:
        """The projector A: the nodes that each row sees, or -1 for none, and their weights."""

    @property
    @abstractmethod
    def points(self) -> Array:
        """Where each node lies, which guides the order of the factorisation."""

    def probes(self, rows: Placed) -> Placed:
        """These rows, and whatever others it takes to see every set of nodes that a row can."""
        return rows

    def covariance(self, values: Values, lags: Array, noise: Array) -> Array:
        """What it adds to the covariance of the exact field at vectors `lags`, shape (m, p, p)."""
        return np.zeros((len(lags), self.n_outputs, self.n_outputs))

    def matrix(self, coefficients: Array) -> sparse.csr_array:
        entries = self._basis_transposed @ coefficients
        structure = self.structure
        return sparse.csr_array((entries, structure.indices, structure.indptr), structure.shape)

    def as_term(self, weights: Array) -> MatrixTerm:
        """The whole of K, at these rows and columns of a larger one."""
        basis, structure = self.basis.tocoo(), self.structure
        places = self.entry_rows[basis.col], structure.indices[basis.col]
        matrix = sparse.coo_array((basis.data, places), structure.shape)
        return MatrixTerm(matrix, weights, weights, basis.row, basis.shape[0])

    def term_matrices(self) -> list[sparse.coo_array]:
        """Each term in the shape of K."""
        columns, shape = self.structure.indices, self.structure.shape
        terms = (self.basis[[t]] for t in range(self.basis.shape[0]))
        return [
            sparse.coo_array((x.data, (self.entry_rows[x.indices], columns[x.indices])), shape)
            for x in terms
        ]
