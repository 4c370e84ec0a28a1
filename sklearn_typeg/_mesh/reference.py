"""The reference set of a nearest-neighbour field: nodes at the data's own sites and times.

Nodes are ordered by time, and each is conditioned on a few earlier ones (Datta and others 2016).
A `Network` has a node for every site at every step, and `Scattered` data one for each row.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._typing import Array
from .earlier import first_distinct, nearest_earlier, nearest_of
from .nodes import far_apart, nearest, thin
from .time_steps import share_of_interval, thinned
from .triangulation import Location, rows_of, stretched

SAME_SITE = 1e-6
"""Points nearer than this, in extents of the sites, are one site."""
_SAME_TIME = 12
"""Decimals of the data's duration."""
_MOST_PER_ROW = 4
"""The nodes of a network. With more of them empty, the data count as scattered."""
_STEPS_PER_WAIT = 20, 3
"""At most, in the typical wait between a site's visits: the first that the nodes allow. Rows at
other times are interpolated."""
_STATIONS, _STATIONS_AROUND = 12, 16
"""The sites on which a network's node is conditioned, and from which a new place is kriged."""
_EARLIER, _AROUND = 16, 24
"""The same for the nodes of scattered data. Each further pace adds half as many."""


def distinct_sites(points: Array) -> Array:
    sites = np.unique(points, axis=0)
    return sites[thin(sites, SAME_SITE * np.ptp(sites, axis=0).max() / 2)]


def site_of(tree: KDTree, points: Array) -> Array:
    """The index of the site that each point is at, or -1."""
    near = SAME_SITE * np.ptp(tree.data, axis=0).max()
    distance, site = nearest(tree, points, within=near)
    return np.where(distance < near, site, -1)


def in_space_time(places: Array, times: Array, pace: float) -> Array:
    """Coordinates in which one unit of time counts as the distance `pace`."""
    return np.column_stack([places, pace * times])


def earlier_at(places: Array, times: Array, paces: Sequence[float]) -> Array:
    """The nearest earlier points at the first pace, and some at each other one."""
    return _at_paces(
        [nearest_earlier(in_space_time(places, times, pace), _EARLIER) for pace in paces], _EARLIER
    )


def _at_paces(each: list[Array], count: int) -> Array:
    return first_distinct(np.hstack(each), count * (len(each) + 1) // 2)


@dataclass(frozen=True)
class ReferenceSet(ABC):
    """Its methods take points as they are, and `paces` as `in_space_time` does."""

    sites: Array
    metric: Array | None

    @staticmethod
    def of(points: Array, times: Array, metric: Array | None) -> "ReferenceSet":
        """For rows at these places and times."""
        sites, times = distinct_sites(points), np.round(times, _SAME_TIME)
        visits = np.unique(np.column_stack([site_of(KDTree(sites), points), times]), axis=0)
        waits = np.diff(visits[:, 1])[np.diff(visits[:, 0]) == 0]
        for per_wait in _STEPS_PER_WAIT if 2 * len(waits) >= len(visits) else ():
            steps = thinned(np.unique(times), np.median(waits) / per_wait)
            if len(sites) * len(steps) <= _MOST_PER_ROW * len(visits):
                return Network(sites[far_apart(sites, len(sites))], metric, steps)
        visits = np.random.default_rng(0).permutation(visits)
        visits = visits[np.argsort(visits[:, 1], kind="stable")]
        return Scattered(sites, metric, visits[:, 0].astype(int), visits[:, 1])

    @property
    @abstractmethod
    def node_sites(self) -> Array: ...

    @property
    @abstractmethod
    def node_times(self) -> Array: ...

    @abstractmethod
    def conditioning(self, paces: Sequence[float]) -> tuple[Array, Array]:
        """Each node's earlier neighbours, or -1; and the first node whose set is shaped alike."""

    @abstractmethod
    def locate(self, points: Array, times: Array) -> Location:
        """Rows of the fit."""

    @abstractmethod
    def node_at(self, points: Array, times: Array) -> Array:
        """The node that each row is at, or -1."""

    @abstractmethod
    def around(self, points: Array, times: Array, paces: Sequence[float]) -> Array:
        """The nodes from which each new row is kriged, or -1."""

    @abstractmethod
    def between(self, first: float, last: float) -> Self:
        """The part that the rows of this stretch of time need."""

    def __len__(self) -> int:
        return len(self.node_sites)

    @cached_property
    def places(self) -> Array:
        """Of the nodes, where the field is isotropic."""
        return stretched(self.sites, self.metric)[self.node_sites]

    def place(self, points: Array) -> Array:
        """The same of any points. One at a site gets exactly its place."""
        site = self.site_of(points)
        return stretched(np.where(site[:, None] < 0, points, self.sites[site]), self.metric)

    def site_of(self, points: Array) -> Array:
        return site_of(self._tree, points)

    @cached_property
    def spacing(self) -> float:
        """The typical distance from a site to the nearest."""
        sites = stretched(self.sites, self.metric)
        return float(np.median(nearest(KDTree(sites), sites, [2])[0]))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.sites)


@dataclass(frozen=True)
class Network(ReferenceSet):
    """The sites are in the max-min order, so that the first of a step carry its large scales."""

    steps: Array

    def __str__(self) -> str:
        return f"a network of {len(self.sites):,} sites and {len(self.steps):,} steps"

    @property
    def node_sites(self) -> Array:
        return np.tile(np.arange(len(self.sites)), len(self.steps))

    @property
    def node_times(self) -> Array:
        return np.repeat(self.steps, len(self.sites))

    @property
    def lasting(self) -> "Network":
        """The sites alone, for what is the same at all times."""
        return replace(self, steps=np.zeros(1))

    def conditioning(self, paces: Sequence[float]) -> tuple[Array, Array]:
        """The same sites now and a step before, which is exact in time for one AR(1) field."""
        m, sites = len(self.sites), stretched(self.sites, self.metric)
        now = nearest_earlier(sites, min(_STATIONS, m - 1))
        nearby = np.hstack([np.arange(m)[:, None], now, nearest_of(sites, sites, _STATIONS_AROUND)])
        before = first_distinct(nearby, _STATIONS_AROUND * (len(self.steps) > 1))
        step = np.arange(len(self.steps), dtype=np.int32)[:, None, None]
        sets = [
            np.where((own >= 0) & (at >= 0), own.astype(np.int32) + m * at, -1)
            for own, at in ((before, step - 1), (now, step))
        ]
        gaps = np.round(np.diff(self.steps, prepend=-1), _SAME_TIME - 2)
        _, first, gap = np.unique(gaps, return_index=True, return_inverse=True)
        alike = m * first[gap][:, None] + np.arange(m)
        return np.concatenate(sets, axis=-1).reshape(len(self), -1), alike.ravel()

    def locate(self, points: Array, times: Array) -> Location:
        if ((node := self.node_at(points, times)) >= 0).all():
            return Location.at_nodes(node, 1)
        interval, share = share_of_interval(self.steps, times)
        site = self.site_of(points)[:, None]
        nodes = np.where(site < 0, -1, site + len(self.sites) * (interval[:, None] + [0, 1]))
        return Location(nodes, np.column_stack([1 - share, share]))

    def node_at(self, points: Array, times: Array) -> Array:
        site, step = self.site_of(points), _index_in(self.steps, np.round(times, _SAME_TIME))
        return np.where((site < 0) | (step < 0), -1, site + len(self.sites) * step)

    def around(self, points: Array, times: Array, paces: Sequence[float]) -> Array:
        near = self._near(points)
        if len(self.steps) == 1:
            return near
        near = near + len(self.sites) * share_of_interval(self.steps, times)[0][:, None]
        return np.hstack([near, near + len(self.sites)])

    def pairs(self, probes: Array) -> sparse.csr_array:
        """The sites that lie together `around` a site, or around any of these other points."""
        near = self._near(np.vstack([self.sites, probes]))
        seen = rows_of(np.ones(near.shape, bool), near, len(self.sites))
        return sparse.csr_array(seen.T @ seen)

    def between(self, first: float, last: float) -> Self:
        start, end = share_of_interval(self.steps, np.array([first, last]))[0]
        return replace(self, steps=self.steps[start : end + 2])

    def _near(self, points: Array) -> Array:
        sites, points = (stretched(x, self.metric) for x in (self.sites, points))
        return nearest_of(sites, points, _STATIONS_AROUND)


@dataclass(frozen=True)
class Scattered(ReferenceSet):
    """Nodes of one time are in a random order."""

    site: Array
    time: Array

    def __str__(self) -> str:
        return f"scattered data, at {len(self):,} places and times"

    @property
    def node_sites(self) -> Array:
        return self.site

    @property
    def node_times(self) -> Array:
        return self.time

    def conditioning(self, paces: Sequence[float]) -> tuple[Array, Array]:
        return earlier_at(self.places, self.time, paces), np.arange(len(self))

    def locate(self, points: Array, times: Array) -> Location:
        return Location.at_nodes(self.node_at(points, times), 1)

    def node_at(self, points: Array, times: Array) -> Array:
        # Complex numbers sort by their real parts, and then by the imaginary ones.
        keys = self.site + 1j * self.time
        order = np.argsort(keys)
        found = _index_in(keys[order], self.site_of(points) + 1j * np.round(times, _SAME_TIME))
        return np.where(found < 0, -1, order[found])

    def around(self, points: Array, times: Array, paces: Sequence[float]) -> Array:
        """Beyond the data's times, the nodes are those around the nearest of them."""
        own = self.place(points), np.clip(times, self.time[0], self.time[-1])
        each = [
            nearest_of(
                in_space_time(self.places, self.time, pace), in_space_time(*own, pace), _AROUND
            )
            for pace in paces
        ]
        return _at_paces(each, _AROUND)

    def between(self, first: float, last: float) -> Self:
        first, last = np.round([first, last], _SAME_TIME)
        own = (first <= self.time) & (self.time <= last)
        return replace(self, site=self.site[own], time=self.time[own])


def _index_in(ordered: Array, wanted: Array) -> Array:
    """Or -1 for those that it lacks."""
    index = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return np.where(ordered[index] == wanted, index, -1)
