"""Values that lie far from their neighbours'."""

import numpy as np
from scipy.spatial import KDTree

from ..._typing import Array
from ..data import Data

_GROSS = 6.0
"""In robust standard deviations, which a normal value never reaches."""
_MAD_TO_STD = 1.4826
_NEIGHBOURS, _FEWEST_VALUES = 8, 20
"""A median of this many survives three outliers; with few values, all are neighbours."""


def gross_errors(data: Data) -> Array:
    """How far each value lies beyond `_GROSS` robust deviations of its neighbours' median."""
    excess = np.zeros(data.y.shape)
    for k in range(data.n_outputs):
        rows = np.flatnonzero(data.observed[:, k])
        if len(rows) < _FEWEST_VALUES:
            continue
        points, y = data.sites[rows].apart, data.y[rows, k]
        neighbours = KDTree(points).query(points, _NEIGHBOURS + 1)[1][:, 1:]
        residual = y - np.median(y[neighbours], axis=1)
        limit = _GROSS * _MAD_TO_STD * np.median(np.abs(residual))
        if limit > 0:
            excess[rows, k] = residual - np.clip(residual, -limit, limit)
    return excess
