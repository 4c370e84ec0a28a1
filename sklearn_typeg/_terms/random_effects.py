"""Random effects: an independent normal weight for each level of a factor, and each output."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._arrays import row_numbers
from .._inference.prediction.field import FittedField
from .._inference.prediction.process import FittedComponent, Independent, Remainder, remainder_of
from .._mesh import Discretisation, Elements, Location, Triangulation
from .._mesh.reference import distinct_sites, site_of
from .._model.choice import estimate
from .._model.component import Component, MatrixTerm, Placed, Prior
from .._model.parameters import tangent
from .._model.separable import Separable
from .._typing import Array, Values
from .term import Host, RandomEffect, Setting, Situation


@dataclass(frozen=True, kw_only=True)
class ConstantInTime(RandomEffect):
    """A term of a spatio-temporal model that is the same at all times."""

    @classmethod
    def offered(cls, setting: Setting) -> Self | None:
        return cls.asked("auto") if setting.has_time else None


@dataclass(frozen=True, kw_only=True)
class SiteEffects(ConstantInTime):
    """A normal effect of each site, which is independent between sites and between outputs."""

    name = "site effects"
    meaning = "an independent effect of each site"
    std = "site_std"
    differs_by_site = True
    obstacle = "the sites are rarely revisited"

    sites: Array | None = estimate()

    def possible(self, situation: Situation) -> bool:
        return situation.revisits

    def is_confounded(self, situation: Situation) -> bool:
        """Whether any column of the trend varies more between the sites than within them."""
        site, columns = row_numbers(situation.points), situation.design.sum(axis=1)
        means = (np.bincount(site, x)[site] / np.bincount(site)[site] for x in columns.T)
        return any(2 * mean.var() > x.var() > 1e-12 for mean, x in zip(means, columns.T))

    def added(self, situation: Situation) -> Self:
        return replace(self, used=True, sites=distinct_sites(situation.lone_points))

    def component(self, field: Host, discretisation: Discretisation) -> Component:
        assert isinstance(discretisation, Elements), "Without a mesh, the term is `separable`."
        assert self.sites is not None
        return BySite(self.std, self.sites, discretisation.mesh, field.n_outputs)

    def separable(self, field: Host) -> Separable:
        return Separable(self.std, np.inf, None)


class IID(Component):
    """Independent normal effects, one for each level and output.

    K = I / std, where `std` names a parameter with an entry for each output.
    """

    def __init__(self, std: str, n_levels: int, n_outputs: int) -> None:
        self.std, self.n_levels = std, n_levels
        weights, identity = (
            np.arange(n_levels * n_outputs),
            sparse.eye_array(n_levels, format="coo"),
        )
        terms = [
            MatrixTerm(identity, indices, indices) for indices in weights.reshape(-1, n_outputs).T
        ]
        super().__init__(n_outputs, np.ones(len(weights)), len(weights), terms)

    @abstractmethod
    def level_of(self, rows: Placed) -> Array:
        """The index of each row's level, or -1 if the fit did not see that level."""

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

    def fitted(self, field: FittedField) -> FittedComponent:
        return _FittedIID(self, field.field.values[self.std] ** 2)


class BySite(IID):
    """Independent normal effects whose levels are the training `sites`, which lie on `mesh`."""

    def __init__(self, std: str, sites: Array, mesh: Triangulation, n_outputs: int) -> None:
        self._sites, self._mesh, self._tree = sites, mesh, KDTree(sites)
        super().__init__(std, len(sites), n_outputs)

    def level_of(self, rows: Placed) -> Array:
        return site_of(self._tree, rows.points)

    def keys(self, rows: Placed) -> Array:
        return rows.points

    @property
    def points(self) -> Array:
        return self._mesh.geometry.isotropic(self._sites)

    def probes(self, rows: Placed) -> Placed:
        return rows.followed_by(Placed(self._sites, location=self._mesh.locate(self._sites)))


@dataclass(frozen=True)
class _Independent:
    """The `Prior` of an `IID` component, whose precision matrix is diagonal."""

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


@dataclass(frozen=True)
class _FittedIID:
    """The `FittedComponent` of `IID` effects. A level that the fit did not see gets the prior."""

    component: IID
    variance: Array

    def locate(self, rows: Placed) -> Location:
        return self.component.locate(rows)

    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        new = (self.component.level_of(rows) < 0) | (replicate is None)
        variance, root = new[:, None] * self.variance, np.eye(len(self.variance))
        return remainder_of(Independent(variance, self.component.keys(rows), root))
