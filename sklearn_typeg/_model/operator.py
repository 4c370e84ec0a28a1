"""What every operator K shares. The weights w of a field solve K w = noise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy import sparse

from .._linalg import Cholesky, Gram, Pattern, analyse
from .._mesh import Elements, Location
from .._threads import together
from .._typing import Array, Values
from .spectrum import Spectrum, isotropic_covariance, spectrum_of

_LARGE = 2000
"""Weights."""


class Prior(Protocol):
    """The operator at one set of parameters, and the precision Q0 = K' diag(1 / v) K."""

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
class Term:
    """A fixed matrix, and the rows and columns of K at which a multiple of it is added."""

    matrix: sparse.coo_array
    rows: Array
    columns: Array


class Operator(ABC):
    """K as a sum of fixed sparse `terms` times `coefficients` that depend on the parameters.

    Weight ``node * n_outputs + k`` is output k at a node of the mesh; any further weights come
    after those. `h` is the mean variance of the noise in each row of K.
    """

    def __init__(
        self, elements: Elements, n_outputs: int, h: Array, n_weights: int, terms: list[Term]
    ) -> None:
        self.elements, self.mesh, self.n_outputs, self.h = elements, elements.mesh, n_outputs, h
        self.n_weights = n_weights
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
        starts = np.cumsum([0] + [term.matrix.nnz for term in terms])
        values = np.concatenate([term.matrix.data for term in terms])
        self.basis = sparse.csr_array((values, entries, starts), (len(terms), self.structure.nnz))
        """Row t holds the entries of K that a unit of coefficient t contributes."""
        self._basis_transposed = self.basis.T

    @abstractmethod
    def coefficients(self, values: Values) -> Array:
        """The multiple of each term."""

    @abstractmethod
    def prior(self, values: Values) -> Prior: ...

    @abstractmethod
    def transfer(self, values: Values, eigenvalues: Array) -> Array:
        """How each output responds to each white noise at each eigenvalue, shape (m, p, p)."""

    def spectrum(self, values: Values, noise: Array) -> Spectrum:
        """The spectrum of the field on the mesh, given the white noises' p x p covariance."""
        return spectrum_of(partial(self.transfer, values), noise)

    def whole_spectrum(self, values: Values, noise: Array) -> Spectrum:
        """The same, with any fields on coarser meshes."""
        return self.spectrum(values, noise)

    def covariance(self, values: Values, lags: Array, noise: Array) -> Array:
        """The covariance of the exact field at vectors `lags`, shape (m, p, p)."""
        spectrum, kappa = self.spectrum(values, noise), float(self.kappa(values).min())
        return isotropic_covariance(spectrum, self.mesh, kappa, self.distances(values, lags))

    def kappa(self, values: Values) -> Array:
        """Each output's inverse scale in `transfer`."""
        return values["kappa"]

    @property
    def scale(self) -> Array | None:
        """The local factor on the driving noise and the nugget, if any; shape (nodes, p)."""
        return None

    def scale_at(self, location: Location) -> Array:
        """The same at located points, and one outside the mesh."""
        if self.scale is None:
            return np.ones((len(location.nodes), self.n_outputs))
        return 1 + location.projector(self.mesh.n_nodes) @ (self.scale - 1)

    @property
    def activity(self) -> Array | None:
        """The local factor on the variance of the field's fine detail, if any; shape (nodes, p)."""
        return None

    def activity_at(self, location: Location) -> Array:
        if self.activity is None:
            return np.ones((len(location.nodes), self.n_outputs))
        return (1 + location.projector(self.mesh.n_nodes) @ (np.sqrt(self.activity) - 1)) ** 2

    def locate(self, points: Array, time: Array | None = None) -> Location:
        """The nodes whose weights give the field at some sites."""
        return self.mesh.locate(points)

    @property
    def edges(self) -> Pattern:
        """The pairs of nodes that can share a `Location`."""
        return self.elements.pattern

    @property
    def driven_nodes(self) -> Array:
        """Those whose rows of K may have type G noise."""
        return np.arange(self.mesh.n_nodes)

    def variance_factor(self, values: Values, noise: Array) -> Array:
        """The prior variance at each node over that of `covariance`, shape (nodes, p)."""
        return np.ones((self.mesh.n_nodes, self.n_outputs))

    def longest_range(self, values: Values) -> float:
        """The distance beyond which the field's correlation is slight; infinite if unknown."""
        return np.inf

    def distances(self, values: Values, lags: Array) -> Array:
        """The lengths of vectors, as the field sees them."""
        return np.linalg.norm(lags, axis=-1)

    def matrix(self, coefficients: Array) -> sparse.csr_array:
        entries = self._basis_transposed @ coefficients
        structure = self.structure
        return sparse.csr_array((entries, structure.indices, structure.indptr), structure.shape)

    def term_matrices(self) -> list[sparse.coo_array]:
        """Each term in the shape of K."""
        columns, shape = self.structure.indices, self.structure.shape
        terms = (self.basis[[t]] for t in range(self.basis.shape[0]))
        return [
            sparse.coo_array((x.data, (self.entry_rows[x.indices], columns[x.indices])), shape)
            for x in terms
        ]

    @property
    def is_large(self) -> bool:
        """Whether its matrices outweigh the interpreter's own work."""
        return self.n_weights >= _LARGE

    def analyse(self) -> None:
        """Do now, side by side, what the first factorisation would do in turn."""
        together(lambda: self.cholesky, lambda: self.gram, worthwhile=self.is_large)

    @property
    def points(self) -> Array:
        """Where each run of `n_outputs` weights lies."""
        return self.mesh.points

    @cached_property
    def pattern(self) -> Pattern:
        """The pattern of the posterior precision: K' K, and all outputs within each cell."""
        p, edges = self.n_outputs, self.edges
        cells = sparse.kron(edges.matrix(np.ones(edges.size, bool)), np.ones((p, p), bool), "csr")
        cells.resize((self.n_weights, self.n_weights))
        return Pattern(self.structure.T @ self.structure + cells)

    @cached_property
    def gram(self) -> Gram:
        return Gram(self.structure, self.pattern)

    @cached_property
    def cholesky(self) -> Cholesky:
        return analyse(self.pattern, self.points, self.elements.solver)
