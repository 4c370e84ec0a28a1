"""A component that has a field on a mesh, and so can be a model's whole latent part."""

from abc import abstractmethod
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._linalg import Cholesky, Gram, Pattern, analyse
from .._mesh import Elements, Location
from .._threads import together
from .._typing import Array, Values
from .component import Component, MatrixTerm, Placed
from .spectrum import Spectrum, isotropic_covariance, spectrum_of

_NODES, _WAYS = 16, 6
"""To a patch, on average. In so many ways, two neighbours nearly always share one."""
_JITTER = 1e-7
"""On a lattice many distances are equal, and rounding should not decide between them."""
_LARGE = 2000
"""Weights."""


class Partition(NamedTuple):
    """For each node, its patch and the mean size of the nodes there."""

    patch: Array
    mean_h: Array


def partitions_of(points: Array, h: Array, wanted: Array) -> list[Partition]:
    """Voronoi cells about random ones of the `wanted` nodes. Any others are in patch 0."""
    rng, own, partitions = np.random.default_rng(0), points[wanted], []
    for _ in range(_WAYS):
        centres = rng.permutation(own)[::_NODES]
        centres = centres + _JITTER * rng.standard_normal(centres.shape)
        cells = KDTree(centres).query(own)[1]
        patch, mean_h = np.zeros(len(points), np.int32), h.copy()
        patch[wanted] = cells
        mean_h[wanted] = np.bincount(cells, h[wanted])[cells] / np.bincount(cells)[cells]
        partitions.append(Partition(patch, mean_h))
    return partitions


class Operator(Component):
    """Its first nodes are those of the mesh. Any further weights come after theirs."""

    def __init__(
        self, elements: Elements, n_outputs: int, h: Array, n_weights: int, terms: list[MatrixTerm]
    ) -> None:
        self.elements, self.mesh = elements, elements.mesh
        super().__init__(n_outputs, h, n_weights, terms)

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
        return isotropic_covariance(spectrum, self.mesh, kappa, self.mesh.lengths(lags))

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

    def place(self, points: Array, time: Array | None) -> Placed:
        return Placed(points, self.mesh.locate(points), time)

    def locate(self, rows: Placed) -> Location:
        return rows.on_mesh

    @property
    def n_nodes(self) -> int:
        """Those that a row can see."""
        return self.mesh.n_nodes

    @property
    def edges(self) -> Pattern:
        """The pairs of nodes that can share a `Location`."""
        return self.elements.pattern

    @property
    def driven_nodes(self) -> Array:
        """Those whose rows of K may have type G noise."""
        return np.arange(self.mesh.n_nodes)

    @cached_property
    def partitions(self) -> list[Partition]:
        """Of those nodes, into patches within which a sampler may move a peak."""
        return partitions_of(self.points, self.h[:: self.n_outputs], self.driven_nodes)

    def variance_factor(self, values: Values, noise: Array) -> Array:
        """The prior variance at each node over that of `covariance`, shape (nodes, p)."""
        return np.ones((self.mesh.n_nodes, self.n_outputs))

    def longest_range(self, values: Values) -> float:
        """The distance beyond which the field's correlation is slight; infinite if unknown."""
        return np.inf

    @property
    def is_large(self) -> bool:
        """Whether its matrices outweigh the interpreter's own work."""
        return self.n_weights >= _LARGE

    def analyse(self) -> None:
        """Do now, side by side, what the first factorisation would do in turn."""
        together(lambda: self.cholesky, lambda: self.gram, worthwhile=self.is_large)

    def share_analysis(self, other: "Operator") -> None:
        """Take over whatever `other` has worked out, if its K has the same entries."""
        ours, theirs = self.structure, other.structure
        if all(map(np.array_equal, (ours.indptr, ours.indices), (theirs.indptr, theirs.indices))):
            known = vars(other).keys() & {"edges", "pattern", "gram", "cholesky"}
            vars(self).update({name: vars(other)[name] for name in known})

    @property
    def points(self) -> Array:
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
