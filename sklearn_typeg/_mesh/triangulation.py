"""Simplices in internal coordinates, and point location."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._kernels import kernel
from .._typing import Array
from .geometry import Geometry

_SLACK = 1e-7
"""How far outside a cell a point still counts as inside, in widths of that cell."""
_CANDIDATES = 16
"""The number of shore edges, by distance to their middles, among which the nearest is sought."""


@dataclass(frozen=True)
class Location:
    """The nodes around each point and their weights; all weights are zero outside the mesh."""

    nodes: Array
    weights: Array
    """The interpolation weights, shaped like `nodes`, with a further axis if outputs differ."""
    shares: sparse.csr_array | None = None
    """If the location is that of averages over the points, their weights: (averages, points)."""

    def __len__(self) -> int:
        return len(self.nodes) if self.shares is None else int(self.shares.shape[0])

    def __getitem__(self, rows: Array | slice) -> "Location":
        if self.shares is None:
            return Location(self.nodes[rows], self.weights[rows])
        used = np.unique(self.shares[rows].indices)
        return Location(self.nodes[used], self.weights[used], self.shares[rows][:, used])

    @classmethod
    def at_nodes(cls, nodes: Array, n_corners: int) -> "Location":
        """The location of points that lie exactly at `nodes`, padded to `n_corners` columns."""
        weights = np.tile(np.eye(n_corners)[0], (len(nodes), 1))
        return cls(np.repeat(nodes[:, None], n_corners, axis=1), weights)

    def by_output(self) -> list["Location"]:
        """A `Location` for each output if their weights differ, and otherwise an empty list."""
        by_output = np.moveaxis(self.weights, -1, 0) if self.weights.ndim == 3 else ()
        return [Location(self.nodes, weights, self.shares) for weights in by_output]

    @property
    def inside(self) -> Array:
        """Whether each point lies in the mesh."""
        return np.asarray(self.weights.any(axis=1))

    def projector(self, n_nodes: int) -> sparse.csr_array:
        """The matrix that interpolates values at the nodes to the points, or to their averages."""
        to_points = rows_of(self.weights, self.nodes, n_nodes)
        return to_points if self.shares is None else self.shares @ to_points


def rows_of(values: Array, columns: Array, n_columns: int) -> sparse.csr_array:
    """The sparse matrix whose row i has the entries ``values[i]`` at ``columns[i]``."""
    n_rows, width = values.shape
    indptr = np.arange(n_rows + 1, dtype=np.int64) * width
    return sparse.csr_array((values.ravel(), columns.ravel(), indptr), (n_rows, n_columns))


@dataclass(frozen=True)
class Triangulation:
    """A mesh of intervals, triangles or tetrahedra, in internal coordinates.

    Triangles whose points are unit vectors cover the sphere, or part of it.
    """

    points: Array
    cells: Array
    metric: Array | None = None
    """A matrix of determinant one, which takes vectors to where the field is isotropic."""
    reach: float = 0.0
    """How far outside the mesh a point still counts as on its shore; zero without a shore."""

    @property
    def has_shore(self) -> bool:
        return self.reach > 0

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry(self.dimension, self.spherical, self.closed, self.metric)

    @property
    def n_nodes(self) -> int:
        return len(self.points)

    @property
    def dimension(self) -> int:
        return self.cells.shape[1] - 1

    @property
    def spherical(self) -> bool:
        return self.points.shape[1] > self.dimension

    @property
    def closed(self) -> bool:
        """Whether the mesh covers the whole sphere, by Euler's formula."""
        return self.spherical and len(self.cells) == 2 * self.n_nodes - 4

    def solid(self) -> Array:
        """A mask of the cells that are not flat."""
        edges = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        if self.spherical:
            volume = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
        else:
            volume = np.abs(np.linalg.det(edges))
        return volume > 1e-9 * np.linalg.norm(edges, axis=2).max(axis=1) ** self.dimension

    def tidied(self) -> "Triangulation":
        """The mesh without its flat cells and unused nodes."""
        cells = self.cells[self.solid()]
        used = np.bincount(cells.ravel(), minlength=self.n_nodes) > 0
        return Triangulation(self.points[used], (np.cumsum(used) - 1)[cells], self.metric)

    def boundary(self, among: Array) -> Array:
        """The nodes of the facets on the boundary that lie wholly in the mask `among`."""
        cells = np.sort(self.cells[among[self.cells].any(axis=1)], axis=1)
        facets = np.concatenate([np.delete(cells, k, axis=1) for k in range(cells.shape[1])])
        facets, counts = np.unique(facets[among[facets].all(axis=1)], axis=0, return_counts=True)
        return np.unique(facets[counts == 1])

    def locate(self, points: Array) -> Location:
        """Find each point's cell and barycentric weights, by a search through nested boxes.

        The memory needed is linear in the numbers of points and of cells.
        """
        cells, boxes = self._boxes
        # The boxes fit the cells tightly in the metric.
        queries = points if self.spherical else self.geometry.isotropic(points)
        found, weights = _search(np.ascontiguousarray(queries), self._corners, cells, boxes)
        if self.has_shore and len(lost := np.flatnonzero(~weights.any(axis=1))):
            found[lost], weights[lost] = self._ashore(points[lost])
        return Location(self.cells[found], weights)

    def _ashore(self, points: Array) -> tuple[Array, Array]:
        """The cell and the weights of the nearest point of the shore, if that is within reach."""
        cell, corner, tree = self._shore
        near = tree.query(points, np.arange(min(_CANDIDATES, tree.n)) + 1)[1]
        start, end = (self.points[self.cells[cell[near], (corner[near] + k) % 3]] for k in (0, 1))
        edge, offset = end - start, points[:, None] - start
        along = np.clip((offset * edge).sum(axis=-1) / (edge**2).sum(axis=-1), 0, 1)
        distance = np.linalg.norm(offset - along[..., None] * edge, axis=-1)
        rows = np.arange(len(points))
        best, weights = (rows, distance.argmin(axis=1)), np.zeros((len(points), 3))
        weights[rows, corner[near[best]]] = 1 - along[best]
        weights[rows, (corner[near[best]] + 1) % 3] = along[best]
        return cell[near[best]], weights * (distance[best] <= self.reach)[:, None]

    @cached_property
    def _shore(self) -> tuple[Array, Array, KDTree]:
        """The cell and first corner of each edge on the boundary, and a tree of their middles."""
        edges = np.sort(self.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
        _, first, counts = np.unique(edges, axis=0, return_index=True, return_counts=True)
        alone = first[counts == 1]
        return alone // 3, alone % 3, KDTree(self.points[edges[alone]].mean(axis=1))

    @cached_property
    def _corners(self) -> Array:
        points = self.points if self.spherical else self.geometry.isotropic(self.points)
        return np.ascontiguousarray(points[self.cells])

    @cached_property
    def _boxes(self) -> tuple[Array, Array]:
        """A complete binary tree of bounding boxes, whose leaves are the cells in k-d order."""
        order = KDTree(self._corners.mean(axis=1), leafsize=2, compact_nodes=False).indices
        n_leaves = 1 << (len(order) - 1).bit_length()
        corners = self._corners[order]
        low, high = corners.min(axis=1), corners.max(axis=1)
        width = np.linalg.norm(high - low, axis=1, keepdims=True)
        pad = _SLACK * width + self.spherical * width**2 / 2  # The sphere bulges above a cell.
        leaves = np.arange(len(order), dtype=np.int64) * n_leaves // len(order)
        boxes = np.full((2 * n_leaves, 2, low.shape[1]), np.inf)  # Holds low and -high.
        boxes[n_leaves + leaves] = np.stack([low - pad, -high - pad], axis=1)
        cells = np.zeros(n_leaves, np.int64)
        cells[leaves] = order
        size = n_leaves // 2
        while size:
            children = boxes[2 * size : 4 * size]
            boxes[size : 2 * size] = np.minimum(children[::2], children[1::2])
            size //= 2
        return cells, boxes


@kernel
def _search(points: Array, corners: Array, cells: Array, boxes: Array) -> tuple[Array, Array]:
    """Each point's cell and barycentric weights, by a descent through the boxes."""
    n_corners = corners.shape[1]
    found, weights = np.zeros(len(points), np.int64), np.zeros((len(points), n_corners))
    stack, system = np.zeros(128, np.int64), np.zeros((n_corners, n_corners + 1))
    for i in range(len(points)):
        stack[0], depth, best = 1, 1, -_SLACK
        while depth > 0 and best < 0:
            depth -= 1
            box, inside = stack[depth], True
            for axis in range(points.shape[1]):
                inside &= boxes[box, 0, axis] <= points[i, axis] <= -boxes[box, 1, axis]
            if inside and box < len(cells):
                stack[depth], stack[depth + 1] = 2 * box, 2 * box + 1
                depth += 2
            elif inside:
                least = _barycentric(points[i], corners[cells[box - len(cells)]], system)
                if least > best:
                    best, found[i] = least, cells[box - len(cells)]
                    for corner in range(n_corners):
                        weights[i, corner] = system[corner, -1]
    return found, weights


@kernel
def _barycentric(point: Array, corners: Array, system: Array) -> float:
    """Put a point's barycentric weights in the last column of `system`, and return the least.

    They solve sum(w) = 1 and sum(w (corner - point)) = 0. On the sphere the second holds along
    the two axes least aligned with the point, after a projection from the centre.
    """
    n, up = len(corners), -1
    if len(point) == n:
        up, facing = 0, 0.0
        for axis in range(n):
            up = axis if abs(point[axis]) > abs(point[up]) else up
            facing += (corners[0, axis] + corners[1, axis] + corners[2, axis]) * point[axis]
        if facing <= 0:
            return -np.inf
    for corner in range(n):
        scale = corners[corner, up] / point[up] if up >= 0 else 1.0
        for row in range(n - 1):
            axis = (up + 1 + row) % len(point)
            system[row, corner], system[row, n] = corners[corner, axis] - scale * point[axis], 0.0
        system[n - 1, corner], system[n - 1, n] = 1.0, 1.0
    for column in range(n):
        pivot = column
        for row in range(column, n):
            pivot = row if abs(system[row, column]) > abs(system[pivot, column]) else pivot
        divisor = system[pivot, column]
        for j in range(n + 1):
            system[pivot, j], system[column, j] = system[column, j], system[pivot, j] / divisor
        for row in range(n):
            factor = system[row, column] * (row != column)
            for j in range(n + 1):
                system[row, j] -= factor * system[column, j]
    least = system[0, n]
    for row in range(n):
        least = min(least, system[row, n])
    return least
