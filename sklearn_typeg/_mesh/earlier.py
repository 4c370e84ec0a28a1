"""Neighbour sets for a Vecchia approximation, such as each point's nearest earlier points."""

import numpy as np
from scipy.spatial import KDTree

from .._typing import Array
from .nodes import nearest

_AT_ONCE = 128
"""The most points that are compared with one another directly, without a tree."""


def nearest_earlier(points: Array, count: int) -> Array:
    """The indices of each point's `count` nearest predecessors, padded with -1.

    Each half of the points is searched within itself, and then the second half in the first.
    """
    distances, found = np.full((len(points), count), np.inf), np.full((len(points), count), -1)

    def offer(rows: slice, far: Array, others: Array) -> None:
        far, others = np.hstack([distances[rows], far]), np.hstack([found[rows], others])
        best = np.argsort(far, axis=1, kind="stable")[:, :count]
        distances[rows], found[rows] = (np.take_along_axis(x, best, 1) for x in (far, others))

    def search(start: int, end: int) -> None:
        if end - start <= _AT_ONCE:
            block, index = points[start:end], np.arange(start, end)
            far = np.linalg.norm(block[:, None] - block, axis=-1)
            far[index[:, None] <= index] = np.inf
            return offer(slice(start, end), far, np.broadcast_to(index, far.shape))
        middle = (start + end) // 2
        search(start, middle)
        search(middle, end)
        tree = KDTree(points[start:middle], balanced_tree=False)
        far, others = nearest(tree, points[middle:end], np.arange(count) + 1)
        offer(slice(middle, end), far, start + others)

    search(0, len(points))
    return found


def nearest_of(among: Array, points: Array, count: int) -> Array:
    """The indices of the `count` points of `among` nearest to each point, or of all if fewer."""
    tree = KDTree(among, balanced_tree=False)
    return nearest(tree, points, np.arange(min(count, tree.n)) + 1)[1]


def first_distinct(sets: Array, count: int) -> Array:
    """The first `count` indices of each row that are neither repeats nor -1, padded with -1."""
    order = np.argsort(sets, axis=1, kind="stable")
    ranked = np.take_along_axis(sets, order, 1)
    dropped = np.empty(sets.shape, bool)
    np.put_along_axis(dropped, order, np.diff(ranked, prepend=-1) == 0, 1)
    kept = np.argsort(dropped, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(np.where(dropped, -1, sets), kept, 1)
