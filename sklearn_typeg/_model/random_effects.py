"""Random effects: an independent normal weight for each level of a factor, and each output."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._mesh import Location, Triangulation
from .._mesh.reference import site_of
from .._typing import Array, Values
from .component import Component, Placed, Prior, Term
from .parameters import tangent


class IID(Component):
    """K = I / std, where `std` names a parameter with an entry for each output."""

    def __init__(self, std: str, n_levels: int, n_outputs: int) -> None:
        self.std, self.n_levels = std, n_levels
        weights, identity = (
            np.arange(n_levels * n_outputs),
            sparse.eye_array(n_levels, format="coo"),
        )
        terms = [Term(identity, own, own) for own in weights.reshape(-1, n_outputs).T]
        super().__init__(n_outputs, np.ones(len(weights)), len(weights), terms)

    @abstractmethod
    def level_of(self, rows: Placed) -> Array:
        """The number of each row's level, or -1 if the fit did not see it."""

    @abstractmethod
    def keys(self, rows: Placed) -> Array:
        """Columns that are equal in the rows that share a level, whether it was seen or not."""

    def coefficients(self, values: Values) -> Array:
        return 1 / values[self.std]

    def prior(self, values: Values) -> Prior:
        return _Independent(self, values)

    def locate(self, rows: Placed) -> Location:
        level = self.level_of(rows)[:, None]
        return Location(level, 1.0 * (level >= 0))


class BySite(IID):
    """The levels are `sites` on a mesh."""

    def __init__(self, std: str, sites: Array, mesh: Triangulation, n_outputs: int) -> None:
        self._sites, self._mesh, self._tree = sites, mesh, KDTree(sites)
        super().__init__(std, len(sites), n_outputs)

    def level_of(self, rows: Placed) -> Array:
        return site_of(self._tree, rows.points)

    def keys(self, rows: Placed) -> Array:
        return rows.points

    @property
    def points(self) -> Array:
        return self._mesh.isotropic(self._sites)

    def probes(self, rows: Placed) -> Placed:
        given, own = rows.on_mesh, self._mesh.locate(self._sites)
        both = Location(
            np.vstack([given.nodes, own.nodes]), np.vstack([given.weights, own.weights])
        )
        return Placed(np.vstack([rows.points, self._sites]), both)


@dataclass(frozen=True)
class _Independent:
    component: IID
    values: Values

    @property
    def log_det(self) -> float:
        return float(self._log_det(self.values))

    def log_det_gradient(self, probe: Values) -> Array:
        return tangent(self._log_det(probe))

    def solve(self, rhs: Array, v: Array) -> Array:
        return self.field(self.field(v[:, None] * rhs))

    def field(self, noise: Array) -> Array:
        return np.tile(self.values[self.component.std], self.component.n_levels)[:, None] * noise

    def _log_det(self, values: Values) -> Array:
        return -2 * self.component.n_levels * np.log(values[self.component.std]).sum(axis=-1)
