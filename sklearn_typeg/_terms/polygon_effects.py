"""An independent effect of each training polygon, as in the model of Besag, York and Mollié."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._mesh import Discretisation, Elements, Location, Triangulation, rows_of
from .._model.choice import estimate
from .._model.component import Component, Placed
from .._model.parameters import SMALLEST_STD, Parameter, Parameters
from .._typing import Array, Values
from .random_effects import IID
from .term import Host, RandomEffect, Setting, Situation


@dataclass(frozen=True, kw_only=True)
class PolygonEffects(RandomEffect):
    """A normal effect that is constant within each training polygon, and in time.

    It is a part of the map, so every point and every piece of a polygon has the effect of the
    training polygon that it lies in. With one row for each polygon, the effect cannot be told from
    a nugget. If the values' errors are known, as those of counts are, it takes the nugget's place.
    """

    name = "polygon effects"
    meaning = "an independent effect of each polygon"
    std = "polygon_std"
    differs_by_site = True
    obstacle = "with one value for each polygon, it cannot be told from the nugget"

    pieces: Array | None = estimate()
    """The pieces of the training polygons."""
    districts: Array | None = estimate()
    """The training polygon that each piece lies in, or -1."""

    @classmethod
    def offered(cls, setting: Setting) -> Self | None:
        return cls.asked("auto") if setting.has_polygons else None

    def possible(self, situation: Situation) -> bool:
        return situation.support is not None and (
            not _mimics_nugget(situation) or _replaces_nugget(situation)
        )

    def reason_to_keep(self, situation: Situation) -> str | None:
        """Why the term is kept if it is `possible`. Only beside points is it tested."""
        if situation.knows_errors:
            reason = "what a polygon's values show beyond their own errors belongs to that polygon"
        else:
            reason = "the polygons recur" * (not len(situation.lone_points))
        return reason or None

    def added(self, situation: Situation) -> Self:
        support = situation.support
        assert support is not None
        return replace(self, used=True, pieces=support.points, districts=support.district)

    def parameters(self, situation: Situation) -> Parameters:
        std = super().parameters(situation)[self.std]
        parameters = {self.std: replace(std, prior_power=0 if len(situation.lone_points) else 1)}
        if _replaces_nugget(situation):
            none = np.full(len(situation.nu), SMALLEST_STD)
            parameters["nugget_std"] = Parameter(none, SMALLEST_STD, SMALLEST_STD, free=False)
        return parameters

    def start(self, simpler: Values, warm: Values, situation: Situation) -> Values:
        if _replaces_nugget(situation):
            simpler = simpler | {self.std: np.maximum(simpler["nugget_std"], simpler["sigma"] / 10)}
        return super().start(simpler, warm, situation)

    def component(self, field: Host, discretisation: Discretisation) -> Component:
        assert isinstance(discretisation, Elements), "A model of polygons has a mesh."
        assert self.pieces is not None and self.districts is not None
        pieces, districts = (x[self.districts >= 0] for x in (self.pieces, self.districts))
        return ByDistrict(self.std, pieces, districts, discretisation.mesh, field.n_outputs)


def _mimics_nugget(situation: Situation) -> bool:
    """Whether all rows are polygons, each of which comes about once."""
    assert situation.support is not None
    polygon, pieces = situation.support.polygon, situation.support.distinct_pieces()[0]
    n_districts = len(np.unique(situation.support.district[pieces]))  # Near copies are one.
    return bool((polygon >= 0).all()) and not situation.recur(len(polygon), n_districts)


def _replaces_nugget(situation: Situation) -> bool:
    return situation.knows_errors and not situation.holds_nugget and _mimics_nugget(situation)


class ByDistrict(IID):
    """Independent normal effects whose levels are the `districts` of some `pieces` on `mesh`."""

    def __init__(
        self, std: str, pieces: Array, districts: Array, mesh: Triangulation, n_outputs: int
    ) -> None:
        self._districts, self._level = np.unique(districts, return_inverse=True)
        self._pieces, self._mesh = pieces, mesh
        super().__init__(std, len(self._districts), n_outputs)

    def level_of(self, rows: Placed) -> Array:
        if rows.district is None:
            return np.full(len(rows), -1)
        level = np.searchsorted(self._districts, rows.district) % self.n_levels
        return np.where(self._districts[level] == rows.district, level, -1)

    def keys(self, rows: Placed) -> Array:
        """The district. Beyond the districts, a new polygon's pieces share an effect."""
        district = np.full(len(rows), -1) if rows.district is None else rows.district
        middles = rows.points if rows.middles is None else rows.middles
        return np.column_stack([district, middles * (district < 0)[:, None]])

    @property
    def points(self) -> Array:
        sums = np.transpose([np.bincount(self._level, x) for x in self._pieces.T])
        return self._mesh.geometry.isotropic(sums / np.bincount(self._level)[:, None])

    def probes(self, rows: Placed) -> Placed:
        """The rows, and a row for each pair of a district and a cell that it may reach into."""
        mesh, corners = self._mesh, self._mesh.locate(self._pieces).nodes
        distance, nearest = KDTree(self._pieces).query(mesh.points)
        gaps = KDTree(self._pieces).query(self._pieces, [2])[0][:, 0]
        among = np.flatnonzero(distance < 2 * gaps[nearest])
        nodes = np.append(corners, among)
        levels = np.append(np.repeat(self._level, corners.shape[1]), self._level[nearest[among]])
        shape = mesh.n_nodes, self.n_levels
        by_node = sparse.csr_array((np.ones(len(nodes), bool), (nodes, levels)), shape)
        cell, level = (rows_of(mesh.cells >= 0, mesh.cells, mesh.n_nodes) @ by_node).nonzero()
        location = Location(mesh.cells[cell], np.ones(mesh.cells[cell].shape))
        others = replace(Placed.anonymous(location, mesh, None), district=self._districts[level])
        return rows.followed_by(others)
