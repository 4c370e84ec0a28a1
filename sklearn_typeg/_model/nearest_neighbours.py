"""A field in space and time that needs no mesh: a nearest-neighbour process (Vecchia 1988)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._linalg import Pattern
from .._mesh import Location
from .._mesh.reference import Network, ReferenceSet, in_space_time
from .._typing import Array, Values
from .component import Placed, Prior, Term
from .composite import Composite, Sum
from .dependence import cells_of, dependence_matrix
from .matern import matern
from .operator import Operator
from .parameters import tangent
from .separable import Separable, conditionals, substitute, table_of


def pace_of(values: Values) -> float:
    """The distance over which the main field changes as much as in one unit of time."""
    return float(2 / values["time_range"][0] / np.exp(np.log(values["kappa"]).mean()))


@dataclass(frozen=True)
class Covariance:
    """Each output has a sum of `terms`, and their noises are mixed as on a mesh."""

    terms: Sequence[Separable]
    dependence: str
    rho: str = "rho"

    def mixing(self, values: Values) -> Array:
        """D."""
        rho = values.get(self.rho, 0 * values["rho"])
        theta = values.get("theta", 0 * rho) if self.dependence == "general" else 0 * rho
        return dependence_matrix(rho, theta, values["sigma"].shape[-1])


class NearestNeighbours(Composite):
    """K = (D kron I) blockdiag(L_1 .. L_p) sqrt(h), with a weight for each node of a reference set.

    A row of L is the standardised error of kriging its node from a few earlier ones, so L is
    triangular, and type G noise drives those errors. The `main` field lends its mesh, which carries
    only any local scale. `volume` is the h of every row.
    """

    def __init__(
        self,
        main: Operator,
        nodes: ReferenceSet,
        covariance: Covariance,
        paces: Sequence[float],
        volume: float,
    ) -> None:
        self.nodes, self.law, self.paces, self.volume = nodes, covariance, paces, volume
        self.moves = any(term.time_range for term in covariance.terms)
        n, p = len(nodes), main.n_outputs
        earlier, alike = nodes.conditioning(paces)
        self.sets = np.column_stack([earlier, np.arange(n)]).astype(np.int32)
        self._distinct, self.alike = np.unique(alike, return_inverse=True)
        scale = main.scale_at(main.mesh.locate(nodes.sites)) if self.moves else 1.0
        self.gain = (np.sqrt(volume) / scale * np.ones((len(nodes.sites), p)))[nodes.node_sites]
        """The factor on each row of each L."""
        self._cells = cells_of(covariance.dependence, p)
        self._last: tuple[bytes, tuple[Array, Array]] = b"", (np.zeros(0), np.zeros(0))

        row, slot = np.nonzero(self.sets >= 0)
        width, weights = self.sets.shape[1], p * np.arange(n)
        terms = [
            Term(
                sparse.coo_array((self.gain[row, j], (row, self.sets[row, slot])), (n, n)),
                weights + i,
                weights + j,
                width * self.alike[row] + slot,
                width * len(self._distinct),
            )
            for i, j in self._cells
        ]
        super().__init__(main, np.full(n * p, volume), terms)

    def weights(self, values: Values) -> Array:
        """The distinct rows of each L, shape (..., p, rows, size of a set)."""
        table = table_of(self.law.terms, values)
        if table.size == 0:  # A probe of no parameters.
            return np.zeros((*table.shape[:-2], *self.sets[self._distinct].shape))
        real, is_probe = table.real.reshape(-1, *table.shape[-3:])[0], np.iscomplexobj(table)
        weights, slopes = self._conditionals(real, is_probe)
        if not is_probe:
            return weights
        steps = (table.imag / np.maximum(real, 1e-300)).reshape(*table.shape[:2], -1)
        return weights + 1j * np.einsum("pnks,xps->xpnk", slopes, steps, optimize=True)

    def coefficients(self, values: Values) -> Array:
        mixing, weights = self.law.mixing(values), self.weights(values)
        weights = weights.reshape(*weights.shape[:-2], np.prod(weights.shape[-2:]))
        return np.concatenate(
            [mixing[..., i, j, None] * weights[..., j, :] for i, j in self._cells], axis=-1
        )

    def prior(self, values: Values) -> Prior:
        return _Triangular(self, self.weights(values), self.law.mixing(values))

    def locate(self, rows: Placed) -> Location:
        location = self.nodes.locate(rows.points, self.times_of(rows))
        assert (location.nodes >= 0).all(), "Each row of a fit is at a node, or between two."
        return location

    def times_of(self, rows: Placed) -> Array:
        assert rows.time is not None
        return rows.time * self.moves

    def covariance(self, values: Values, lags: Array, noise: Array) -> Array:
        """Between two outputs it is approximate, unless their terms are alike."""
        distances = np.linalg.norm(self.mesh.isotropic(lags), axis=-1)
        each = np.zeros((len(lags), self.n_outputs))
        for term in (term for term in self.law.terms if term.kappa != np.inf):
            nus = np.broadcast_to(term.nu, self.n_outputs)
            for k, (sigma, kappa, _) in enumerate(term.table(values)):
                each[:, k] += sigma**2 * matern(kappa * distances, nus[k])
        root, stds = np.linalg.inv(self.law.mixing(values)), np.sqrt(each)
        return stds[:, :, None] * (root @ noise @ root.T) * stds[:, None, :]

    @property
    def driven_nodes(self) -> Array:
        return np.arange(len(self.nodes))

    @property
    def points(self) -> Array:
        return in_space_time(self.nodes.places, self.nodes.node_times, self.paces[0])

    @cached_property
    def edges(self) -> Pattern:
        """In scattered data, nearly all nodes that lie around one place share a set."""
        if isinstance(self.nodes, Network):
            return Pattern(self.pairs())
        by_node = self.structure[self.n_outputs - 1 :: self.n_outputs]
        by_node = by_node[:, self.n_outputs - 1 :: self.n_outputs]
        return Pattern(by_node.T @ by_node)

    def pairs(self, lasting: bool = False) -> sparse.sparray:
        """Those of a network's nodes that a row can see together, with any `lasting` step last."""
        assert isinstance(self.nodes, Network)
        count, probes = len(self.nodes.steps), self.mesh.points
        steps = sparse.diags_array(
            [1.0, 1.0], offsets=[0, -1], shape=(count + lasting,) * 2
        ).tolil()
        steps[count:] = 1
        return sparse.kron(steps.astype(bool), self.nodes.pairs(probes), "csr")

    def _conditionals(self, table: Array, with_slopes: bool) -> tuple[Array, Array]:
        """K and its prior ask for the same in turn, and so do their derivatives."""
        key, (known, found) = table.tobytes(), self._last
        if key != known or (with_slopes and not found[1].size):
            nodes, sets = self.nodes, self.sets[self._distinct]
            found = conditionals(
                self.law.terms, table, nodes.places, nodes.node_times, sets, with_slopes
            )
            self._last = key, found
        return found


class WithLevels(Sum):
    """A network's moving field, and what lasts at its sites."""

    main: NearestNeighbours

    @cached_property
    def edges(self) -> Pattern:
        return Pattern(self.main.pairs(lasting=True))


@dataclass(frozen=True)
class _Triangular:
    component: NearestNeighbours
    weights: Array
    mixing: Array

    @property
    def log_det(self) -> float:
        own = self.component
        constant = 2 * np.log(own.gain).sum() - np.log(own.h).sum()
        return float(self._log_det(self.weights, self.mixing) + constant)

    def log_det_gradient(self, probe: Values) -> Array:
        own = self.component
        return tangent(self._log_det(own.weights(probe), own.law.mixing(probe)))

    def solve(self, rhs: Array, v: Array) -> Array:
        cube = self._substituted(self._by_node(rhs), True) / self.component.gain[..., None]
        return self.field(v[:, None] * (np.linalg.inv(self.mixing).T @ cube).reshape(rhs.shape))

    def field(self, noise: Array) -> Array:
        cube = np.linalg.inv(self.mixing) @ self._by_node(noise) / self.component.gain[..., None]
        return self._substituted(cube, False).reshape(noise.shape)

    def _by_node(self, columns: Array) -> Array:
        return columns.reshape(*self.component.gain.shape, columns.shape[1])

    def _substituted(self, cube: Array, transposed: bool) -> Array:
        own, by_output = self.component, np.array(cube.swapaxes(0, 1), float, order="C")
        for weights, x in zip(self.weights, by_output):
            substitute(own.sets, own.alike, weights, x, transposed)
        return by_output.swapaxes(0, 1)

    def _log_det(self, weights: Array, mixing: Array) -> Array:
        own = self.component
        diagonal = np.log(weights[..., -1]).sum(axis=-2) @ np.bincount(own.alike)
        return 2 * diagonal + len(own.nodes) * np.log(np.linalg.det(mixing) ** 2)
