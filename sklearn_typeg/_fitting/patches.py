"""Patches: sets of training rows that can be compared by straight distance alone.

The pilot, the warp and the search for outliers come before any mesh, and know nothing of time or of
land. They treat rows in different patches as independent.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.stats import rankdata

from .._arrays import row_numbers
from .._inference.data import Data
from .._mesh.nodes import nearest_others
from .._mesh.shore import Shore
from .._mesh.time_steps import nearest_step
from .._typing import Array

_NEIGHBOURS = 14
"""The neighbours of each site that are checked for land between: as many as the pilot uses."""
_CROSSING = 0.02
"""The most pairs of neighbours with land between them in a patch, per pair without."""
_LONGER = 4
"""The factor between the lengths that are tried for a run of merged time steps."""
_ALIKE = 4
"""The number of neighbours whose mean rank predicts a value's, when a run's length is judged."""
_JUDGED = 5000
"""About the most rows on which a run's length is judged."""


def with_patches(data: Data, shore: Shore | None, merging: bool = False) -> Data:
    """The data with each row's patch, from its replicate, time step and body of open water.

    With `merging`, successive time steps may share a patch.
    """
    sites, keys = data.sites, [data.sites.replicate]
    if sites.time is not None:
        steps = nearest_step(data.time_steps(), sites.time)
        keys.append(_merged(data, steps) if merging else steps)
    if shore is not None:
        distinct, site = np.unique(shore.flat(sites.points), axis=0, return_inverse=True)
        keys.append(_open_waters(distinct, shore)[site.ravel()])
    if len(keys) == 1:
        return data
    patch = row_numbers(np.column_stack(keys))
    return replace(data, sites=replace(sites, patch=patch))


def _merged(data: Data, steps: Array) -> Array:
    """Number each row's run of time steps, of the length at which neighbours are most alike.

    Where the field changes slowly, a single step of scattered data would show too little of it.
    """
    measured, k = data.measured_rows, data.observed.sum(axis=0).argmax()
    if (
        2 * len(np.unique(data.sites.points[measured], axis=0)) <= measured.sum()
    ):  # Sites are revisited.
        return steps
    rows = np.flatnonzero(data.observed[:, k])
    ranks, sites = rankdata(data.y[rows, k]), data.sites[rows]
    judged = slice(None, None, len(rows) // _JUDGED + 1)

    def misfit(length: int) -> float:
        patch = row_numbers(np.column_stack([sites.replicate, steps[rows] // length]))
        points = replace(sites, patch=patch).apart
        near = nearest_others(points, _ALIKE, judged)
        return float(np.mean((ranks[judged] - ranks[near].mean(axis=1)) ** 2))

    lengths = _LONGER ** np.arange(int(np.log(steps.max() + 1) / np.log(_LONGER)) + 2)
    return np.asarray(steps // min(lengths.tolist(), key=misfit))


def _open_waters(sites: Array, shore: Shore) -> Array:
    """Label each site with its body of open water, in which land parts few neighbours.

    A set of sites is halved, by distance over water, until it meets that condition.
    """
    n = len(sites)
    distances, near = KDTree(sites).query(sites, np.arange(2, min(_NEIGHBOURS + 1, n) + 1))
    first, second = np.repeat(np.arange(n), near.shape[1]), near.ravel()
    blocked = shore.parts(shore.nearest_inside(sites), first, second)
    over_water, over_land = (
        sparse.csr_matrix((distances.ravel()[pairs], (first[pairs], second[pairs])), (n, n))
        for pairs in (~blocked, blocked)
    )
    numbers, sets = np.zeros(n, int), [np.arange(n)]
    while sets:
        members = sets.pop()
        water = over_water[members][:, members]
        if over_land[members][:, members].nnz <= _CROSSING * water.nnz:
            numbers[members] = members[0]
            continue
        one_end = dijkstra(water, False, dijkstra(water, False, 0).argmax())
        nearer = one_end < dijkstra(water, False, one_end.argmax())
        sets += [members[nearer], members[~nearer]]
    return numbers
