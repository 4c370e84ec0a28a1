"""Placing nodes: thinned data sites, and nested lattices that coarsen away from them.

The nearest-neighbour searches and the max-min ordering of points are here too.
"""

from collections.abc import Callable
from itertools import product
from math import gamma
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from .._kernels import kernel
from .._threads import team_size
from .._typing import Array

REACH = 3.0
"""How far each level of a lattice extends from the sites that need it, in that level's spacings."""
GENERIC = np.array([1.0, 0.5772156649, 0.3183098862])
"""A direction parallel to no grid, which breaks ties that rounding would otherwise decide."""

_NEIGHBOURS = 6
"""The number of neighbours that give a site's local spacing, as in a hexagonal lattice."""
_WIDEST_ARC = 0.8
"""The widest spacing on the sphere, in radians. Two dozen nodes still give good triangles."""
_OFF_CENTRE = 0.0271
"""The lattice's shift in steps, so that no site is exactly at the limit of a level's `REACH`."""
_MANY_QUERIES = 10_000
"""The number of neighbours sought in all, above which a search uses several threads."""
_LATTICES = {
    1: np.array([[1.0]]),
    2: np.array([[1.0, 0.0], [0.5, np.sqrt(0.75)]]),  # Hexagonal.
    3: np.array([[-1.0, 1, 1], [1, -1, 1], [1, 1, -1]]) / np.sqrt(3),  # Body-centred cubic.
}


def nearest(tree: KDTree, points: Array, k: Any = 1, within: float = np.inf) -> tuple[Array, Array]:
    """Call ``tree.query``, on the package's threads if there is enough work for them."""
    workers = team_size() if len(points) * np.max(k) > _MANY_QUERIES else 1
    return tree.query(points, k, distance_upper_bound=within, workers=workers)


def nearest_others(points: Array, count: int, rows: Array | slice = slice(None)) -> Array:
    """The indices of the `count` nearest other points to each of `rows`, or of all if fewer.

    Among points at one site, a search need not give the point itself first.
    """
    ranks = np.arange(min(count + 1, len(points))) + 1
    found = nearest(KDTree(points), points[rows], ranks)[1]
    dropped = found == np.arange(len(points))[rows, None]
    dropped[:, -1] |= ~dropped.any(axis=1)
    return found[~dropped].reshape(len(found), -1)


def thin(points: Array, radius: Array | float) -> Array:
    """Indices of points to keep so that none lies within its `radius` of an earlier one."""
    kept, radii = np.arange(len(points)), np.broadcast_to(radius, len(points))
    while True:
        tree = KDTree(points[kept], balanced_tree=False)
        distance, neighbour = nearest(tree, tree.data, 8, radii.max())
        close = distance < radii[kept, None]
        keep = _first_come(np.where(close, neighbour, len(kept)))
        kept = kept[keep]
        if keep.all() or not close[:, -1].any():  # Otherwise some neighbours went unseen.
            return kept


@kernel
def _first_come(neighbours: Array) -> Array:
    """Keep each point unless an earlier neighbour was kept."""
    keep = np.zeros(len(neighbours), np.bool_)
    for point in range(len(neighbours)):
        keep[point] = True
        for other in neighbours[point]:
            if other < point and keep[other]:
                keep[point] = False
    return keep


def local_spacing(points: Array, dimension: int) -> Array:
    """The side of the interval, square or cube that each point has to itself."""
    k = min(_NEIGHBOURS, len(points) - 1)
    radius = nearest(KDTree(points, balanced_tree=False), points, [k + 1])[0][:, 0]
    ball = np.pi ** (dimension / 2) / gamma(dimension / 2 + 1)
    return radius * (ball / k) ** (1 / dimension)


def graded_lattice(sites: Array, spacing: Array, margin: float, closed: bool) -> Array:
    """Points about `spacing` apart near each site, and ever wider out to `margin`.

    With `closed`, the sites are unit vectors and the points cover the whole sphere.
    """
    typical = float(np.median(spacing))
    widest = _WIDEST_ARC if closed else margin / 2
    step = min(typical * 2 ** np.floor(np.log2(widest / typical)), widest)
    reach = REACH if closed or sites.shape[1] < 3 else REACH / 2
    trees: dict[int, KDTree] = {}

    def near(points: Array, step: float, slack: float) -> Array:
        """Whether points are within reach, plus `slack` steps, of a site that needs `step`."""
        needy = spacing <= step * np.sqrt(2)
        count = int(needy.sum())
        if count not in trees:
            trees[count] = KDTree(sites[needy], balanced_tree=False)
        bound = min(reach * step, margin - step) + slack * step
        return np.isfinite(nearest(trees[count], points, within=bound)[0])

    if closed:
        return _subdivide_sphere(step, near)
    return _subdivide_lattice(sites, margin, step, near)


_Near = Callable[[Array, float, float], Array]


def _subdivide_lattice(sites: Array, margin: float, step: float, near: _Near) -> Array:
    """A lattice out to `margin`, whose `step` is halved again and again where `near` asks."""
    dimension = sites.shape[1]
    basis = _LATTICES[dimension]
    span = int(1.5 * (np.linalg.norm(sites, axis=1).max() + margin) / step) + 2
    corners = np.array(list(product(range(-span, span + 1), repeat=dimension))) @ basis * step
    corners += _OFF_CENTRE * step * GENERIC[:dimension]
    distance = KDTree(sites, balanced_tree=False).query(corners)[0]
    levels = [corners[distance < margin + step / 2]]
    offsets = np.array(list(product((0, 1), repeat=dimension))) @ basis
    while len(corners):
        step /= 2
        corners = corners[near(corners + offsets[-1] * step, step, 2.0)]
        children = corners + offsets[:, None] * step
        new = children[1:].reshape(-1, dimension)
        levels.append(new[near(new, step, 0.0)])
        corners = children.reshape(-1, dimension)
    return np.concatenate(levels)


def fibonacci_sphere(count: int) -> Array:
    """`count` unit vectors that are spread evenly over the sphere."""
    turn = np.arange(count) + 0.5
    height, angle = 1 - 2 * turn / count, np.pi * (1 + np.sqrt(5)) * turn
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])


def _subdivide_sphere(step: float, near: _Near) -> Array:
    """Points on the whole sphere, whose `step` is halved again and again where `near` asks."""
    levels = [fibonacci_sphere(round(4 * np.pi / (np.sqrt(0.75) * step**2)))]
    triangles = levels[0][ConvexHull(levels[0]).simplices]
    while len(triangles):
        step /= 2
        triangles = triangles[near(_normalised(triangles.sum(axis=1)), step, 1.5)]
        middles = _normalised(triangles + triangles[:, [1, 2, 0]])
        new = np.unique(middles.reshape(-1, 3), axis=0)
        levels.append(new[near(new, step, 0.0)])
        six = np.concatenate([triangles, middles], axis=1)
        triangles = six[:, [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]].reshape(-1, 3, 3)
    return np.concatenate(levels)


def _normalised(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def far_apart(points: Array, count: int) -> Array:
    """The first `count` indices of the max-min ordering of the points.

    It starts with point 0, and each next point is the one farthest from all before it.
    """
    chosen, distances = [0], np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return np.array(chosen)
