"""Dealing the nodes into small patches of neighbours, in several ways."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._typing import Array

_NODES, _WAYS = 16, 6
"""To a patch, on average. In so many ways, two neighbours nearly always share one."""
_JITTER = 1e-7
"""On a lattice many distances are equal, and rounding should not decide between them."""


class Partition(NamedTuple):
    """For each node, its patch and the mean size of the nodes there."""

    patch: Array
    mean_h: Array


def partitions_of(points: Array, h: Array, wanted: Array) -> list[Partition]:
    """Voronoi cells about random ones of the `wanted` nodes. Any others are in patch 0."""
    rng, own, partitions = np.random.default_rng(0), points[wanted], []
    for _ in range(_WAYS):
        centres = rng.permutation(own)[::_NODES]
        centres = centres + _JITTER * rng.standard_normal(centres.shape)
        cells = KDTree(centres).query(own)[1]
        patch, mean_h = np.zeros(len(points), np.int32), h.copy()
        patch[wanted] = cells
        mean_h[wanted] = np.bincount(cells, h[wanted])[cells] / np.bincount(cells)[cells]
        partitions.append(Partition(patch, mean_h))
    return partitions
