"""Starting values from the data."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata, zscore

from .._model.matern import matern
from .._typing import Array
from .data import Data

_SHARES = np.array([0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7])
_GROSS = 6.0


@dataclass(frozen=True)
class Pilot:
    """Rough estimates for each output, and the scales on which the sites can tell anything."""

    range_: Array
    sigma: Array
    nugget_std: Array
    shortest_range: float
    extent: float
    grain: Array | None
    """The direction, in the first two coordinates, along which values differ least."""

    @classmethod
    def of(cls, data: Data, nu: Array) -> "Pilot":
        """Fit a Matérn variogram to each output, by a search over ranges and nugget shares."""
        points = data.sites.points
        extent = 2 * float(np.linalg.norm(points - points.mean(axis=0), axis=1).max())
        extent = extent if extent > 1e-12 else 1.0
        fits, lean = [], 0j
        for k in range(data.n_outputs):
            own = data[data.observed[:, k]]
            first, second = _pairs(own)
            vectors = own.sites.points[first] - own.sites.points[second]
            lags = np.linalg.norm(vectors, axis=1)
            halves = (own.y[first, k] - own.y[second, k]) ** 2 / 2
            fits.append(_fit_variogram(lags / extent, halves, nu[k]))
            lean += _lean(vectors, lags, halves)
        range_, sigma, nugget_std, shortest = np.transpose(fits)
        angle = np.angle(-lean) / 2
        grain = np.array([np.cos(angle), np.sin(angle)]) if abs(lean) > 1e-9 else None
        shortest_range = float(shortest.min()) * extent / 2
        return cls(range_ * extent, sigma, nugget_std, shortest_range, extent, grain)


def gross_errors(data: Data) -> Array:
    """How far each value lies beyond `_GROSS` robust deviations of its neighbours' median."""
    excess = np.zeros(data.y.shape)
    for k in range(data.n_outputs):
        rows = np.flatnonzero(data.observed[:, k])
        if len(rows) < 20:
            continue
        points, y = _apart(data[rows]), data.y[rows, k]
        neighbours = KDTree(points).query(points, 9)[1][:, 1:]
        residual = y - np.median(y[neighbours], axis=1)
        limit = _GROSS * 1.4826 * np.median(np.abs(residual))
        if limit > 0:
            excess[rows, k] = residual - np.clip(residual, -limit, limit)
    return excess


def neighbours_agree(data: Data) -> bool:
    """Whether any output's ranks are clearly correlated between neighbours, by Moran's test."""
    for k in range(data.n_outputs):
        own = data[data.observed[:, k]]
        if len(own.y) >= 20 and np.ptp(own.y[:, k]) > 1e-9:
            ranks, points = zscore(rankdata(own.y[:, k])), _apart(own)
            neighbours = KDTree(points).query(points, 5)[1]
            others = neighbours != np.arange(len(points))[:, None]
            products = (ranks[:, None] * ranks[neighbours])[others]
            if products.sum() > 3.5 * np.sqrt(2 * len(products)):
                return True
    return False


def _apart(data: Data) -> Array:
    """The sites, with the replicates far apart along an extra axis."""
    return np.column_stack([data.sites.points, 10.0 * data.sites.replicate])


def _pairs(data: Data, most: int = 400) -> tuple[Array, Array]:
    """Pairs within a replicate: all those among a few rows, and near neighbours of more."""
    n = len(data.y)
    few = np.linspace(0, n - 1, min(n, most)).astype(int)
    first, second = (few[index] for index in np.triu_indices(len(few), 1))
    if n > most:
        points, more = _apart(data), np.linspace(0, n - 1, min(n, 5 * most)).astype(int)
        near = KDTree(points, balanced_tree=False).query(points[more], 13)[1][:, 1:]
        first, second = np.append(first, np.repeat(more, 12)), np.append(second, near)
    same = data.sites.replicate[first] == data.sites.replicate[second]
    return first[same], second[same]


def _lean(vectors: Array, lags: Array, halves: Array) -> complex:
    """The covariance, over the closest pairs, of their differences with exp(2i direction)."""
    if vectors.shape[1] < 2 or len(lags) < 100:
        return 0j
    close = (lags > 0) & (lags <= 1.001 * np.quantile(lags, 0.15))
    twice = ((vectors[close, 0] + 1j * vectors[close, 1]) / lags[close]) ** 2
    sizes = halves[close] ** 0.25
    return complex(((sizes - sizes.mean()) * twice).mean()) if close.any() else 0j


def _fit_variogram(lags: Array, halves: Array, nu: float) -> tuple[float, float, float, float]:
    """Range, sigma, nugget and a short lag, from half squared differences; the extent is 1."""
    apart = lags > 1e-7
    if apart.sum() < 10 or not halves[apart].any():
        return 0.5, 0.8, 0.5, 0.1
    lags, halves = lags[apart], halves[apart]
    bins = (-2 * np.log2(np.minimum(lags, 1)) + 0.123).astype(int)
    counts = np.bincount(bins)
    used = counts > 0
    lag, gamma = (np.bincount(bins, x)[used] / counts[used] for x in (lags, halves))
    weight = np.minimum(counts[used], 100) * np.where(lag < 0.5, 1.0, 0.1)

    shortest = max(float(np.partition(lags, len(lags) // 200)[len(lags) // 200]), 1e-6)
    ranges = 2 ** (-np.arange(max(2, 1.123 - 2 * np.log2(2 * shortest))) / 2)
    shape = 1 - matern(np.sqrt(8 * nu) * lag / ranges[:, None, None], nu)
    shape = _SHARES[:, None] + (1 - _SHARES[:, None]) * shape
    sill = (gamma / shape) @ weight / weight.sum()
    loss = np.log(sill[..., None] * shape) @ weight  # A gamma likelihood, with the sill profiled.
    i, j = np.unravel_index(loss.argmin(), loss.shape)
    sigma, nugget = np.sqrt(sill[i, j] * np.array([1 - _SHARES[j], _SHARES[j]]))
    return float(ranges[i]), sigma, nugget, shortest
