"""Nested dissection, guided by the coordinates of the unknowns.

A region is split by a set of vertices, the separator, which is ordered after both halves. The
separator starts as the best of many straight cuts, and is then shortened by local moves.
"""

from itertools import product

import numpy as np
from scipy import sparse

from .._kernels import kernel
from .._typing import Array

_LEFT, _RIGHT, _SEPARATOR, _ELSEWHERE = 0, 1, 2, 3
_LEAF = 12
"""The most vertices of a region that is not split. It is all but dense, so any order serves."""
_DIRECTIONS_IN_A_PLANE = 8
"""The number of directions of the straight cuts that are compared in two dimensions."""
_CUTS = 64
"""The number of positions along each direction at which straight cuts are compared."""
_SMALLEST_SHARE = 0.2
"""The least share of the vertices in either half of a split, which bounds the recursion's depth."""
_PATIENCE = 2
"""The moves without a gain after which `_shorten` gives up, in sizes of the separator."""
_PASSES = 8
"""The most passes of `_shorten` over one separator."""
_TILT = 1e-4
"""A tilt of the cuts' directions off the rows of a grid, where rounding would decide the order."""


def nested_dissection(graph: sparse.csr_array, points: Array) -> Array:
    """A fill-reducing order for the vertices of a symmetric graph that lie at `points`."""
    if points.shape[1] == 1:  # Along a line the matrix is a band, which does not fill in.
        return np.argsort(points[:, 0], kind="stable")
    heights = points @ _directions(points.shape[1]).T
    # Ranks spread a graded mesh's vertices evenly over the positions of the cuts.
    ranks = np.empty(heights.shape, np.int32)
    np.put_along_axis(ranks, heights.argsort(axis=0), np.arange(len(points))[:, None], axis=0)
    return _dissect(graph.indptr.astype(np.int64), graph.indices.astype(np.int32), ranks)


def _directions(dimension: int) -> Array:
    if dimension == 2:
        angles = np.pi * np.arange(_DIRECTIONS_IN_A_PLANE) / _DIRECTIONS_IN_A_PLANE
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
    else:  # Towards the faces, edges and corners of a cube, one of each opposite pair.
        directions = np.array(list(product((1, 0, -1), repeat=dimension)))[: 3**dimension // 2]
    return directions + _TILT * np.sqrt(np.arange(2, dimension + 2))


@kernel
def _dissect(indptr: Array, neighbours: Array, ranks: Array) -> Array:
    """The nested dissection order. Each region is a run of it, sorted by side and split further."""
    n = len(ranks)
    order, side = np.empty(n, np.int32), np.empty(n, np.int32)
    for vertex in range(n):
        order[vertex], side[vertex] = vertex, _ELSEWHERE
    scratch, sizes = np.zeros((4, n), np.int32), np.zeros(3, np.int64)
    regions = [(0, n)]
    while regions:
        start, end = regions.pop()
        region = order[start:end]
        if len(region) <= _LEAF:
            continue
        _straight_cut(indptr, neighbours, ranks, region, side)
        idle = 0
        for attempt in range(_PASSES):
            idle = (
                0 if _shorten(indptr, neighbours, region, side, attempt % 2, scratch) else idle + 1
            )
            if idle == 2:
                break
        place = 0
        for wanted in range(3):
            sizes[wanted] = 0
            for vertex in region:
                if side[vertex] == wanted:
                    scratch[0, place] = vertex
                    place, sizes[wanted] = place + 1, sizes[wanted] + 1
        for place in range(len(region)):
            region[place] = scratch[0, place]
            side[region[place]] = _ELSEWHERE
        if max(sizes[_LEFT], sizes[_RIGHT]) < len(region):
            regions.append((start, start + sizes[_LEFT]))
            regions.append((start + sizes[_LEFT], end - sizes[_SEPARATOR]))
    return order


@kernel
def _cost(left: int, right: int, separator: int) -> float:
    """The cost of a split: the separator's size, scaled up the more uneven the two halves are."""
    if min(left, right) < _SMALLEST_SHARE * (left + right) or left * right == 0:
        return 1e9 + separator + abs(left - right)
    return (separator + 1) * (left + right) / np.sqrt(left * right)


@kernel
def _straight_cut(
    indptr: Array, neighbours: Array, ranks: Array, region: Array, side: Array
) -> None:
    """Set the `side` of each vertex of a region by the best straight cut.

    The separator is the vertices that have a neighbour beyond the cut.
    """
    count = ranks.shape[1]
    reach = np.empty((len(region), count), np.int32)
    for vertex in region:
        side[vertex] = _LEFT
    for i, vertex in enumerate(region):
        for d in range(count):
            reach[i, d] = ranks[vertex, d]
        for other in neighbours[indptr[vertex] : indptr[vertex + 1]]:
            if side[other] == _LEFT:
                for d in range(count):
                    reach[i, d] = max(reach[i, d], ranks[other, d])

    best, direction, position = np.inf, 0, 0.0
    for d in range(count):
        low, high = len(ranks), 0
        for vertex in region:
            low, high = min(low, ranks[vertex, d]), max(high, ranks[vertex, d])
        step, tally = (high - low + 1) / _CUTS, np.zeros((2, _CUTS), np.int64)
        for i, vertex in enumerate(region):
            tally[0, int((ranks[vertex, d] - low) / step)] += 1
            tally[1, int((reach[i, d] - low) / step)] += 1
        before = left = 0
        for cut in range(_CUTS - 1):
            before, left = before + tally[0, cut], left + tally[1, cut]
            cost = _cost(left, len(region) - before, before - left)
            if cost < best:
                best, direction, position = cost, d, low + (cut + 1) * step

    for i, vertex in enumerate(region):
        if ranks[vertex, direction] >= position:
            side[vertex] = _RIGHT
        elif reach[i, direction] >= position:
            side[vertex] = _SEPARATOR


@kernel
def _shorten(
    indptr: Array, neighbours: Array, region: Array, side: Array, target: int, scratch: Array
) -> bool:
    """Push the separator one way, keep the best state passed, and return whether it is a gain.

    A move gives a vertex of the separator to the `target` side, and takes its neighbours on the
    other side into the separator (Fiduccia and Mattheyses 1982). The cheapest move goes first.
    """
    queue, price, joined, moved = scratch[0], scratch[1], scratch[2], scratch[3]
    other, size, gained, remaining = 1 - target, 0, 0, 0
    for vertex in region:
        joined[vertex], moved[vertex] = -1, -1
        gained, remaining = gained + (side[vertex] == target), remaining + (side[vertex] == other)
        if side[vertex] == _SEPARATOR:
            queue[size], price[vertex], size = vertex, 0, size + 1
            for near in neighbours[indptr[vertex] : indptr[vertex + 1]]:
                price[vertex] += side[near] == other

    best, kept, move, patience = _cost(gained, remaining, size), 0, 0, _PATIENCE * size
    while size and remaining and move - kept < patience:
        cheapest = size - 1
        for i in range(size - 1, -1, -1):
            cheapest = i if price[queue[i]] < price[queue[cheapest]] else cheapest
        vertex, size = queue[cheapest], size - 1
        queue[cheapest], side[vertex], moved[vertex] = queue[size], target, move
        for new in neighbours[indptr[vertex] : indptr[vertex + 1]]:
            if side[new] == other:
                side[new], joined[new], price[new] = _SEPARATOR, move, 0
                queue[size], size, remaining = new, size + 1, remaining - 1
                for near in neighbours[indptr[new] : indptr[new + 1]]:
                    price[new] += side[near] == other
                    price[near] -= side[near] == _SEPARATOR
        gained, move = gained + 1, move + 1
        cost = _cost(gained, remaining, size)
        if cost < best:
            best, kept = cost, move

    for vertex in region:
        if joined[vertex] >= kept:
            side[vertex] = other
        elif moved[vertex] >= kept:
            side[vertex] = _SEPARATOR
    return kept > 0
