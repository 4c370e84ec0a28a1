"""The sets of training rows that can be compared by straight distance alone.

The pilot, the warp and the search for outliers come before any mesh, and know nothing of time or
of land. They take rows of different patches for independent.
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
"""As many as the pilot conditions on."""
_CROSSING = 0.02
"""The share of a patch's pairs of neighbours that may have land between them."""
_LONGER, _ALIKE, _JUDGED = 4, 4, 5000
"""The factor between the lengths that are tried; the neighbours and the rows that judge them."""


def with_patches(data: Data, shore: Shore | None, merging: bool = False) -> Data:
    """With `merging`, successive time steps may share a patch."""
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
    """Runs of steps, of the length within which neighbours are most alike.

    Where the field changes slowly, a single step of scattered data would show too little of it.
    """
    own, k = data.measured_rows, data.observed.sum(axis=0).argmax()
    if 2 * len(np.unique(data.sites.points[own], axis=0)) <= own.sum():  # Sites are revisited.
        return steps
    rows = np.flatnonzero(data.observed[:, k])
    ranks, sites = rankdata(data.y[rows, k]), data.sites[rows]
    some = slice(None, None, len(rows) // _JUDGED + 1)

    def misfit(length: int) -> float:
        patch = row_numbers(np.column_stack([sites.replicate, steps[rows] // length]))
        points = replace(sites, patch=patch).apart
        near = nearest_others(points, _ALIKE, some)
        return float(np.mean((ranks[some] - ranks[near].mean(axis=1)) ** 2))

    lengths = _LONGER ** np.arange(int(np.log(steps.max() + 1) / np.log(_LONGER)) + 2)
    return np.asarray(steps // min(lengths.tolist(), key=misfit))


def _open_waters(sites: Array, shore: Shore) -> Array:
    """A number for each site. Sets are halved, by distance over water, until they are open."""
    n = len(sites)
    distances, near = KDTree(sites).query(sites, np.arange(2, min(_NEIGHBOURS + 1, n) + 1))
    first, second = np.repeat(np.arange(n), near.shape[1]), near.ravel()
    blocked = shore.parts(shore.nearest_inside(sites), first, second)
    over_water, over_land = (
        sparse.csr_matrix((distances.ravel()[own], (first[own], second[own])), (n, n))
        for own in (~blocked, blocked)
    )
    numbers, sets = np.zeros(n, int), [np.arange(n)]
    while sets:
        own = sets.pop()
        water = over_water[own][:, own]
        if over_land[own][:, own].nnz <= _CROSSING * water.nnz:
            numbers[own] = own[0]
            continue
        one_end = dijkstra(water, False, dijkstra(water, False, 0).argmax())
        nearer = one_end < dijkstra(water, False, one_end.argmax())
        sets += [own[nearer], own[~nearer]]
    return numbers
