"""The reference set of a nearest-neighbour field: nodes at the data's own sites and times.

Nodes are ordered by time, and each is conditioned on a few earlier ones (Datta and others 2016).
A `Network` has a node for every site at every step, and `Scattered` data one for each row.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._typing import Array
from .earlier import first_distinct, nearest_earlier, nearest_of
from .geometry import Geometry, is_global, stretched
from .nodes import far_apart, nearest, thin
from .time_steps import share_of_interval, thinned
from .triangulation import Location, rows_of

SAME_SITE = 1e-6
"""The distance, in extents of the sites, below which two points are one site."""
_SAME_TIME = 12
"""The decimals to which times are rounded, in units of the data's duration, to compare them."""
_MOST_PER_ROW = 4
"""The most nodes of a network per observed site and time. Emptier data count as scattered."""
_STEPS_PER_WAIT = 20, 3
"""The most time steps of a network in the median wait between two visits to a site.

The first value that `_MOST_PER_ROW` allows is used. Rows between steps are interpolated.
"""
_STATIONS = 12
"""The number of earlier sites at the same step on which a network's node is conditioned."""
_STATIONS_AROUND = 16
"""The number of a network's sites from which a new place is kriged.

A node is conditioned on as many sites at the step before.
"""
_SPREAD = 16
"""The number of well-spread sites between which `Network.pairs` looks for holes."""
_EARLIER = 16
"""The number of earlier nodes on which a node of scattered data is conditioned.

Each further pace adds half as many.
"""
_PER_SURVEY = 30
"""The mean number of nodes to a time step from which scattered data count as a survey."""
_SAME_STEP = 0.5
"""The share of the neighbours in a survey that are sought at the same time step."""
_FAST = 100
"""The factor on the pace that finds the neighbours at the same time step."""
_AROUND = 24
"""The number of nodes of scattered data from which a new row is kriged.

Each further pace adds half as many.
"""


def distinct_sites(points: Array) -> Array:
    """The distinct sites among the points, with near copies merged."""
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
    """Each point's nearest earlier points in space and time, padded with -1.

    Those nearest at the first of the `paces` come first, and each other pace adds some more.
    """
    return _at_paces(
        [nearest_earlier(in_space_time(places, times, pace), _EARLIER) for pace in paces], _EARLIER
    )


def _at_paces(each: list[Array], count: int) -> Array:
    """Merge the neighbours found at each pace: `count`, and half as many for each further pace."""
    return first_distinct(np.hstack(each), count * (len(each) + 1) // 2)


@dataclass(frozen=True)
class ReferenceSet(ABC):
    """The nodes of a nearest-neighbour field, each at one of the `sites` and at a time.

    The methods take points in internal coordinates, before the `metric` is applied. A pace is the
    distance that one unit of time counts as; see `in_space_time`.
    """

    sites: Array
    metric: Array | None

    @staticmethod
    def of(points: Array, times: Array, metric: Array | None) -> "ReferenceSet":
        """The reference set for rows at these points and times: a `Network` or `Scattered`."""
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
    def node_sites(self) -> Array:
        """The index in `sites` of each node."""

    @property
    @abstractmethod
    def node_times(self) -> Array:
        """The time of each node."""

    @abstractmethod
    def conditioning(self, paces: Sequence[float]) -> tuple[Array, Array]:
        """The earlier nodes on which each node is conditioned, padded with -1.

        Also returns, for each node, the first node whose set has the same layout in space and time,
        and so the same kriging weights.
        """

    @abstractmethod
    def locate(self, points: Array, times: Array) -> Location:
        """The nodes and interpolation weights of training rows at these points and times."""

    @abstractmethod
    def node_at(self, points: Array, times: Array) -> Array:
        """The node that each row is at, or -1."""

    @abstractmethod
    def around(self, points: Array, times: Array, paces: Sequence[float]) -> Array:
        """The nodes from which each new row is kriged, padded with -1."""

    @abstractmethod
    def between(self, first: float, last: float) -> Self:
        """The part of the reference set needed by rows with times from `first` to `last`."""

    def geometry(self, dimension: int) -> Geometry:
        """The geometry of a field of this dimension at the sites."""
        spherical = self.sites.shape[1] > dimension
        return Geometry(dimension, spherical, spherical and is_global(self.sites), self.metric)

    def __len__(self) -> int:
        return len(self.node_sites)

    @cached_property
    def places(self) -> Array:
        """The nodes' spatial coordinates in the `metric`, in which the field is isotropic."""
        return stretched(self.sites, self.metric)[self.node_sites]

    def place(self, points: Array) -> Array:
        """The coordinates of any points in the `metric`, snapped to any site that they are at."""
        site = self.site_of(points)
        return stretched(np.where(site[:, None] < 0, points, self.sites[site]), self.metric)

    def site_of(self, points: Array) -> Array:
        return site_of(self._tree, points)

    @cached_property
    def spacing(self) -> float:
        """The median distance from a site to the nearest other site, in the `metric`."""
        sites = stretched(self.sites, self.metric)
        return float(np.median(nearest(KDTree(sites), sites, [2])[0]))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.sites)


@dataclass(frozen=True)
class Network(ReferenceSet):
    """A reference set with a node for every site at every one of the time `steps`.

    The sites are in max-min order, so that the first nodes of a step carry its large scales.
    """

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
        """The network with a single step, for a spatial field, which is the same at all times."""
        return replace(self, steps=np.zeros(1))

    def conditioning(self, paces: Sequence[float]) -> tuple[Array, Array]:
        """Condition each node on nearby sites at its step and at the step before.

        Using the same sites at both steps is exact in time for a single AR(1) field.
        """
        m, sites = len(self.sites), stretched(self.sites, self.metric)
        now = nearest_earlier(sites, min(_STATIONS, m - 1))
        nearby = np.hstack([np.arange(m)[:, None], now, nearest_of(sites, sites, _STATIONS_AROUND)])
        before = first_distinct(nearby, _STATIONS_AROUND * (len(self.steps) > 1))
        step = np.arange(len(self.steps), dtype=np.int32)[:, None, None]
        sets = [
            np.where((neighbours >= 0) & (at >= 0), neighbours.astype(np.int32) + m * at, -1)
            for neighbours, at in ((before, step - 1), (now, step))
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

    def pairs(self) -> sparse.csr_array:
        """A sparse matrix of the pairs of sites that are kriged from together.

        It covers the sets that `around` gives at the sites themselves, and at points midway between
        well-spread sites and beyond them, which find the network's holes and its surroundings.
        """
        spread = self.sites[:_SPREAD]
        probes = [spread + t * (spread[:, None] - spread) for t in (0.5, 1.5)]
        near = self._near(np.vstack([self.sites, *np.concatenate(probes)]))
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
    """A reference set with a node for each distinct site and time in the data.

    The nodes are ordered by time, and those of one time at random.
    """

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
        def earlier(pace: float) -> Array:
            return nearest_earlier(in_space_time(self.places, self.time, pace), _EARLIER)

        return self._neighbours(earlier, paces), np.arange(len(self))

    def locate(self, points: Array, times: Array) -> Location:
        return Location.at_nodes(self.node_at(points, times), 1)

    def node_at(self, points: Array, times: Array) -> Array:
        # Complex numbers sort by their real parts, and then by the imaginary ones.
        keys = self.site + 1j * self.time
        order = np.argsort(keys)
        found = _index_in(keys[order], self.site_of(points) + 1j * np.round(times, _SAME_TIME))
        return np.where(found < 0, -1, order[found])

    def around(self, points: Array, times: Array, paces: Sequence[float]) -> Array:
        """The nodes nearest each new row, whose time is first clipped to the data's span."""
        targets = self.place(points), np.clip(times, self.time[0], self.time[-1])

        def near(pace: float) -> Array:
            nodes = in_space_time(self.places, self.time, pace)
            return nearest_of(nodes, in_space_time(*targets, pace), _AROUND)

        return self._neighbours(near, paces)

    def _neighbours(self, search: Callable[[float], Array], paces: Sequence[float]) -> Array:
        """The neighbours that `search` finds at the `paces`.

        In a survey of a few time steps, some of them are sought at the same step. The nearest nodes
        of a slowly changing field lie in all steps, and would flatten its changes.
        """
        first, *others = map(search, paces)
        count = first.shape[1]
        if len(self) >= _PER_SURVEY * len(np.unique(self.time)):
            kept = first[:, : count - int(count * _SAME_STEP)]
            first = first_distinct(np.hstack([kept, search(_FAST * paces[0])]), count)
        return _at_paces([first, *others], count)

    def between(self, first: float, last: float) -> Self:
        first, last = np.round([first, last], _SAME_TIME)
        within = (first <= self.time) & (self.time <= last)
        return replace(self, site=self.site[within], time=self.time[within])


def _index_in(ordered: Array, wanted: Array) -> Array:
    """The index of each `wanted` value in the sorted array `ordered`, or -1 if it is absent."""
    index = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return np.where(ordered[index] == wanted, index, -1)
