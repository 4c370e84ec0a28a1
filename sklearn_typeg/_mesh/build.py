"""Building the automatic mesh: the spacing and number of its nodes, and their triangulation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, KDTree

from .._typing import Array
from .frame import from_chart, to_chart
from .geometry import MARGIN, is_global, stretched
from .nodes import GENERIC, REACH, fibonacci_sphere, graded_lattice, local_spacing, nearest, thin
from .shore import REACH as SHORE_REACH
from .shore import Shore
from .triangulation import Triangulation

MAX_NODES = {1: 2_000_000, 2: 2_000_000, 3: 100_000}
"""The largest mesh, by dimension, counting a node once for each output."""

_AUTOMATIC_NODES = {1: 200_000, 2: 250_000, 3: 20_000}
"""The cap on `Mesher.budget` for one output, by dimension."""
_REFINED_NODES = {1: 200_000, 2: 150_000, 3: 12_000}
"""The most nodes, by dimension, to which a mesh is refined for an operator of second order.

A factorisation then takes a second or two.
"""
_SMOOTH_NODES = {1: 200_000, 2: 150_000, 3: 6000}
"""The most nodes, by dimension, to which a mesh is refined for an operator of fourth order.

A factorisation then takes a second or two.
"""
_THINNING = 0.25
"""The distance, in local spacings, beyond which two sites never share a node."""
_CLEARANCE = 0.72
"""The least distance from a site to a node of the lattice, in local spacings."""
_CELLS_PER_RANGE = 6
"""The fewest cells across one range. With fewer, the variance at the nodes is visibly off."""
_ROUND = 9
"""The cells per range at which the predictive spread around a lone site is round, not a hexagon."""
_NODES_PER_SITE = 1.2
"""The budget's nodes per site: one at the site, and some between sites."""
_EXTRA_PER_SITE = 2
"""The budget's further nodes per site, up to `_MOST_EXTRA`, since small data are cheap."""
_MOST_EXTRA = 2500
"""The most nodes that `_EXTRA_PER_SITE` adds to the budget."""
_FIRST_TRY = 0.7
"""The factor on the first spacing tried for a budget, so that the search starts a little fine."""
_TRIES = 12
"""The most attempts of the search for a spacing."""
_AIM = 0.85
"""The share of the most nodes allowed at which the search for a spacing aims."""
_DAMPING = 0.85
"""The factor by which each step of the search for a spacing is shorter than the last.

It applies only where the number of nodes has a lower limit as well as an upper one.
"""
WORTHWHILE = 1.2
"""The least factor of growth in nodes for which refining a mesh gains anything."""
_FAR_MORE = 1.8
"""The factor of growth in nodes that shows a mesh to have been built for the wrong range."""
_CONDITION = 4
"""Range over spacing stays below 10^(_CONDITION / nu), so the precision keeps half its digits."""
_CLOSEST = 0.02
"""Sites closer than this many spacings always share a node, or they would make slivers."""
_TIE_BREAK = 1e-4
"""The size of a shear that decides which diagonal cuts each square of a grid."""
_NODES_PER_DOUBLING = {1: 130, 2: 130, 3: 400}
"""The budget's nodes, by dimension, for each ring of the extension, where the spacing doubles."""


@dataclass(frozen=True)
class Need:
    """The resolution that a mesh needs to add little to the error of the predictions."""

    spacing: Array
    """The spacing of nodes needed at each site."""
    distinct: float
    """The distance below which two sites may share a node."""
    regular: bool
    """Whether the mesh must be a lattice, as for an operator of fourth order. Otherwise the sites
    are nodes."""


@dataclass(frozen=True)
class NodePlan:
    """A mesh's nodes along the `Mesher`'s axes, without cells, and their spacing at each site."""

    nodes: Array
    spacing: Array


def check_several_sites(points: Array) -> None:
    if np.ptp(points, axis=0).max() < 1e-12:
        raise ValueError(
            "All rows lie at one site, so there is no spatial structure to estimate. Give at "
            "least two distinct sites, or check that `coords` names the coordinate columns."
        )


class Mesher:
    """Builds meshes around one set of sites, given in a `Frame`'s internal coordinates.

    It works along axes that the sites themselves define, so a mesh turns with its data and does not
    depend on the order of the rows. With a `metric`, all lengths and directions are measured in
    that metric. With a `shore`, every mesh ends at the shore.
    """

    def __init__(
        self,
        points: Array,
        spherical: bool,
        metric: Array | None = None,
        shore: Shore | None = None,
    ) -> None:
        self.dimension = points.shape[1] - spherical
        self._closed = spherical and is_global(points)
        self._charted = spherical and not self._closed
        self._metric = metric
        flat = stretched(to_chart(points) if self._charted else points, metric)
        self._axes = _own_axes(flat)
        generic = GENERIC[: len(self._axes)]
        self._shear = np.eye(len(self._axes)) + _TIE_BREAK * np.outer(generic, generic)
        self.extent = 2.0 if self._closed else 2 * float(np.linalg.norm(flat, axis=1).max())
        self._sites = _distinct(flat @ self._axes.T, self.extent)
        check_several_sites(self._sites)
        self._shore = shore and shore.mapped(self._axes if metric is None else self._axes @ metric)
        self.spacing = local_spacing(self._sites, self.dimension)

    @property
    def n_sites(self) -> int:
        return len(self._sites)

    @property
    def breadth(self) -> float:
        """The `extent`, or for a whole sphere the diagonal of a square of the same area."""
        return float(np.sqrt(8 * np.pi)) if self._closed else self.extent

    def affordable(self, wanted: Array, distinct: float, budget: float) -> NodePlan:
        """Plan nodes at the `wanted` spacing, widened where need be to keep within `budget`.

        The wider spacing is a multiple of the sites' spacing.
        """
        nodes, factor = self._search(
            lambda factor: self._nodes(np.maximum(wanted, factor * self.spacing), distinct),
            _FIRST_TRY * (self.n_sites / budget) ** (1 / self.dimension),
            0,
            budget,
        )
        return NodePlan(nodes, np.maximum(wanted, factor * self.spacing))

    def resolving(self, range_: float, nu: float, n_sites: float) -> Triangulation:
        """A mesh that resolves the sites and a field of this range, in the budget for `n_sites`."""
        plan = self.affordable(self.wanted(range_, nu), np.inf, self.budget(n_sites, 1))
        return self.triangulate(plan.nodes)

    def following(self, need: Need, range_: float, n_sites: float, n_outputs: int) -> NodePlan:
        """Plan a mesh as fine as `need` asks, up to a limit on the number of nodes."""
        limit, budget = self.limit(need.regular, n_outputs), self.budget(n_sites, n_outputs)
        if need.regular:
            wanted = np.minimum(need.spacing, range_ / _CELLS_PER_RANGE)
            return self._within(limit, wanted, self._lattice_nodes)

        distinct = need.distinct if limit > self.n_sites else np.inf
        plan = self.affordable(self.wanted(range_ * _CELLS_PER_RANGE / _ROUND, 1), distinct, budget)
        finer = np.maximum(np.minimum(plan.spacing, need.spacing), self.finest(range_, 1))
        pays = self._count(finer) > WORTHWHILE * self._count(plan.spacing)
        if pays and limit > WORTHWHILE * len(plan.nodes):
            return self._within(limit, finer, lambda spacing: self._nodes(spacing, distinct))
        return plan

    def matching(self) -> NodePlan:
        """Plan a lattice that is as fine as the sites."""
        return self._within(self.limit(True, 1), self.spacing, self._lattice_nodes)

    def coarser(self, plan: NodePlan, factor: float) -> NodePlan:
        """Plan a plain lattice with at least `factor` times the spacing of `plan`.

        Around clustered sites a wider spacing alone saves few nodes, so the number of nodes must
        also fall by `factor`.
        """
        return self._within(len(plan.nodes) / factor, factor * plan.spacing, self._lattice_nodes)

    def limit(self, regular: bool, n_outputs: int) -> float:
        """The most nodes to which a mesh may be refined to reduce the predictions' error."""
        return (_SMOOTH_NODES if regular else _REFINED_NODES)[self.dimension] / n_outputs**1.5

    def budget(self, n_sites: float, n_outputs: int) -> float:
        """The most nodes of an automatic mesh, before any refinement for the predictions' error."""
        n_sites = min(n_sites, self.n_sites)
        doublings = np.log2(self.extent / np.median(self.spacing))
        spare = _NODES_PER_DOUBLING[self.dimension] * (4 + max(doublings, 0))
        extra = min(_EXTRA_PER_SITE * n_sites, _MOST_EXTRA) / n_outputs
        wanted = _NODES_PER_SITE * n_sites + extra + spare
        return float(min(wanted, _AUTOMATIC_NODES[self.dimension] / n_outputs**1.5))

    def calls_for_finer(self, meshed_range: float, range_: float, nu: float) -> bool:
        """Whether a field of this range needs far more nodes than one of `meshed_range`."""
        ratio = self.wanted(meshed_range, nu) / self.wanted(range_, nu)
        return bool(np.mean(ratio**self.dimension) > _FAR_MORE)

    def sized(self, n_nodes: int) -> Triangulation:
        """A mesh of about `n_nodes` nodes."""

        def place(factor: float) -> Array:
            return self._nodes(factor * self.spacing)

        factor = (2 * self.n_sites / n_nodes) ** (1 / self.dimension)
        return self.triangulate(self._search(place, factor, 0.9 * n_nodes, 1.1 * n_nodes)[0])

    def lattice(
        self, spacing: Array | float, margin: float = 1.5 * MARGIN, most: float = np.inf
    ) -> Triangulation:
        """A mesh of this `spacing`, or wider to keep to `most` nodes, whose nodes are not sites."""

        def place(spacing: Array) -> Array:
            return graded_lattice(self._sites, spacing, margin * self.extent, self._closed)

        return self.triangulate(self._within(most, np.full(self.n_sites, spacing), place).nodes)

    def uniform(self, n_nodes: int, margin: float) -> Triangulation:
        """About `n_nodes` evenly spaced nodes over the sites' bounding box and a `margin`."""
        if self._closed:
            return self.triangulate(fibonacci_sphere(n_nodes))
        low = self._sites.min(axis=0) - margin * self.extent
        sides = np.ptp(self._sites, axis=0) + 2 * margin * self.extent
        counts = np.ceil(sides * (n_nodes / sides.prod()) ** (1 / self.dimension)).clip(2)
        axes = [np.linspace(a, a + side, int(count)) for a, side, count in zip(low, sides, counts)]
        return self.triangulate(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, self.dimension))

    def _count(self, spacing: Array) -> float:
        """Estimate the number of nodes among the sites at this spacing.

        The lattice coarsens beyond `REACH` spacings from a site, which caps each site's share.
        """
        return float((np.minimum(self.spacing / spacing, 2 * REACH) ** self.dimension).sum())

    def _within(self, limit: float, spacing: Array, place: Callable[[Array], Array]) -> NodePlan:
        """Plan nodes at this spacing, or at a multiple of it that gives at most `limit` nodes."""
        first = max((self._count(spacing) / limit) ** (1 / self.dimension), 1)
        nodes, factor = self._search(lambda factor: place(factor * spacing), first, 0, limit)
        return NodePlan(nodes, factor * spacing)

    def _lattice_nodes(self, spacing: Array) -> Array:
        spacing = np.clip(spacing, 1e-6 * self.extent, MARGIN * self.extent / 2)
        return graded_lattice(self._sites, spacing, MARGIN * self.extent, self._closed)

    def wanted(self, range_: float, nu: float) -> Array:
        """The spacing of nodes wanted at each site, if there were no limit on their number."""
        resolved = np.minimum(self.spacing, range_ / _CELLS_PER_RANGE)
        return np.maximum(resolved, self.finest(range_, nu))

    def finest(self, range_: float, nu: float) -> float:
        """The least spacing at which the precision matrix stays well conditioned.

        Its condition number grows as (range / spacing)^(2 nu).
        """
        return min(range_, self.extent) * 10 ** (-_CONDITION / max(nu, 1))

    def _search(
        self, place: Callable[[float], Array], factor: float, fewest: float, most: float
    ) -> tuple[Array, float]:
        """Search for a factor on the spacing at which `place` gives `fewest` to `most` nodes.

        Returns the nodes and the factor of the attempt that came nearest.
        """
        tried = []
        for attempt in range(_TRIES):
            tried.append((place(factor), factor))
            count = len(tried[-1][0])
            if fewest <= count <= most:
                break
            ratio = count / ((fewest + most) / 2 if fewest else _AIM * most)
            factor *= ratio ** ((_DAMPING**attempt if fewest else 1) / self.dimension)
        return min(tried, key=lambda trial: max(fewest / len(trial[0]), len(trial[0]) / most))

    def _nodes(self, spacing: Array, distinct: float = np.inf) -> Array:
        """A mesh's nodes: the sites, less those within `distinct` of another, and a lattice."""
        spacing = np.clip(spacing, 1e-6 * self.extent, MARGIN * self.extent / 2)
        kept = thin(self._sites, np.clip(distinct, _CLOSEST * spacing, _THINNING * spacing))
        sites, spacing = self._sites[kept], spacing[kept]
        lattice = graded_lattice(sites, spacing, MARGIN * self.extent, self._closed)
        distance, closest = nearest(KDTree(sites, balanced_tree=False), lattice)
        return np.concatenate([sites, lattice[distance > _CLEARANCE * spacing[closest]]])

    def triangulate(self, nodes: Array) -> Triangulation:
        """Triangulate nodes given along the mesher's axes, into a mesh in internal coordinates."""
        # In k-d tree order, neighbours in space are neighbours in memory.
        nodes = nodes[KDTree(nodes @ self._shear, leafsize=1).indices]
        dimension = nodes.shape[1]
        if self._shore is not None:
            nodes, cells = self._shore.triangulate(nodes, self._shear)
        elif self._closed:
            cells = ConvexHull(nodes @ self._shear).simplices
        elif dimension == 1:
            order = np.argsort(nodes[:, 0])
            cells = np.column_stack([order[:-1], order[1:]])
        else:
            # A slight bulge keeps nodes in a row along the boundary from forming flat cells.
            bulge = 1 - 1e-6 * ((nodes / self.extent) ** 2).sum(axis=1, keepdims=True)
            cells = Delaunay(bulge * nodes @ self._shear).simplices
        mesh = Triangulation(nodes @ self._axes, cells.astype(np.int64)).tidied()
        points = mesh.points
        if self._metric is not None:
            points = np.linalg.solve(self._metric, points.T).T
        points = from_chart(points) if self._charted else points
        reach = SHORE_REACH * self._shore.extent if self._shore else 0.0
        return Triangulation(points, mesh.cells, self._metric, reach)


def _own_axes(points: Array) -> Array:
    """Orthonormal axes, each towards the point farthest from the span of those before."""
    dimension = points.shape[1]
    rest = points - points.mean(axis=0)
    size = np.linalg.norm(rest, axis=1).max()
    tie_break = 1e-5 * rest @ GENERIC[:dimension]
    spare, axes = np.eye(dimension), []
    for _ in range(dimension):
        lengths = np.linalg.norm(rest, axis=1)
        if lengths.max() > 1e-4 * size:
            axis = rest[np.argmax(lengths + tie_break)]
        else:
            axis = spare[np.argmax(np.linalg.norm(spare, axis=1) * GENERIC[:dimension])]
        axes.append(axis / np.linalg.norm(axis))
        rest, spare = (array - np.outer(array @ axes[-1], axes[-1]) for array in (rest, spare))
    return np.array(axes)


def _distinct(points: Array, extent: float) -> Array:
    """The sites in a fixed order, with copies and near-copies merged."""
    _, first = np.unique(points @ GENERIC[: points.shape[1]], return_index=True)
    sites = points[first]
    merged = sites[thin(sites, 1e-5 * extent)]
    if 1 < len(merged) < len(sites):
        # If all the sites are tightly clustered, close ones are not copies.
        gap = np.median(KDTree(merged).query(merged, [2])[0])
        return sites[thin(sites, np.clip(_CLOSEST * gap, 1e-9 * extent, 1e-5 * extent))]
    return merged
