"""Starting values from a variogram, for the pilot and for the models that have no pilot."""

import numpy as np
from scipy.spatial import KDTree

from .._model.matern import matern
from .._model.parameters import Initial
from .._typing import Array
from .data import Data

_SHARES = np.array([0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7])
"""The nugget's shares of the variance that are tried."""
_ALL_PAIRS = 400
"""The most rows among which every pair enters the variogram."""
_NEAR_PAIRS = 2000
"""The most rows that are also paired with their nearest neighbours, for short lags."""
_NEIGHBOURS = 12
"""The number of nearest neighbours that each of the `_NEAR_PAIRS` rows is paired with."""
_FEWEST_PAIRS = 10
"""The fewest pairs of rows that a variogram needs."""
_GUESS = 0.5, 0.8, 0.5, 0.1
"""The range, sigma, nugget and short lag that `_fit_variogram` gives with too few pairs.

The field and the nugget are of similar size.
"""
_OFF_GRID = 0.123
"""A shift that keeps the bins' edges, half an octave apart, off the lags of a regular grid."""
_FULL_BIN = 100
"""The number of pairs at which a bin has full weight. Pairs share sites, so more add little."""
_FAR_WEIGHT = 0.1
"""The factor on the weight of lags beyond half the extent, which are the least reliable."""
_SHORT_LAGS = 200
"""The shortest lag is taken as the distance below which one pair in this many lies."""


def initial_values(data: Data, nu: Array) -> Initial:
    """Fit a Matérn variogram to each output, by a search over ranges and nugget shares."""
    extent, fits = data.extent, []
    for k in range(data.n_outputs):
        measured = data[data.observed[:, k]]
        first, second = _pairs(measured)
        vectors = measured.sites.points[first] - measured.sites.points[second]
        lags = np.linalg.norm(vectors, axis=1)
        halves = (measured.y[first, k] - measured.y[second, k]) ** 2 / 2
        fits.append(_fit_variogram(lags / extent, halves, nu[k]))
    range_, sigma, nugget_std, shortest = np.transpose(fits)
    shortest_range = float(shortest.min()) * extent / 2
    return Initial(range_ * extent, sigma, nugget_std, shortest_range, extent)


def _pairs(data: Data) -> tuple[Array, Array]:
    """The two row indices of each pair for the variogram, always within one group.

    They are all pairs among a few rows, and the near neighbours of more rows.
    """
    n = len(data.y)
    few = np.linspace(0, n - 1, min(n, _ALL_PAIRS)).astype(int)
    first, second = (few[index] for index in np.triu_indices(len(few), 1))
    if n > _ALL_PAIRS:
        points, more = data.sites.apart, np.linspace(0, n - 1, min(n, _NEAR_PAIRS)).astype(int)
        near = KDTree(points, balanced_tree=False).query(points[more], _NEIGHBOURS + 1)[1][:, 1:]
        first, second = np.append(first, np.repeat(more, _NEIGHBOURS)), np.append(second, near)
    same = data.sites.group[first] == data.sites.group[second]
    return first[same], second[same]


def _fit_variogram(lags: Array, halves: Array, nu: float) -> tuple[float, float, float, float]:
    """Estimate the range, sigma, the nugget's standard deviation and the shortest lag.

    `halves` are half the pairs' squared differences. Lags are in units of the data's extent.
    """
    apart = lags > 1e-7
    if apart.sum() < _FEWEST_PAIRS or not halves[apart].any():
        return _GUESS
    lags, halves = lags[apart], halves[apart]
    bins = (-2 * np.log2(np.minimum(lags, 1)) + _OFF_GRID).astype(int)
    counts = np.bincount(bins)
    used = counts > 0
    lag, gamma = (np.bincount(bins, x)[used] / counts[used] for x in (lags, halves))
    weight = np.minimum(counts[used], _FULL_BIN) * np.where(lag < 0.5, 1.0, _FAR_WEIGHT)

    rank = len(lags) // _SHORT_LAGS
    shortest = max(float(np.partition(lags, rank)[rank]), 1e-6)
    ranges = 2 ** (-np.arange(max(2, 1 + _OFF_GRID - 2 * np.log2(2 * shortest))) / 2)
    shape = 1 - matern(np.sqrt(8 * nu) * lag / ranges[:, None, None], nu)
    shape = _SHARES[:, None] + (1 - _SHARES[:, None]) * shape
    sill = (gamma / shape) @ weight / weight.sum()
    loss = np.log(sill[..., None] * shape) @ weight  # A gamma likelihood, with the sill profiled.
    i, j = np.unravel_index(loss.argmin(), loss.shape)
    sigma, nugget = np.sqrt(sill[i, j] * np.array([1 - _SHARES[j], _SHARES[j]]))
    return float(ranges[i]), sigma, nugget, shortest
