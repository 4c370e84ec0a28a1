"""Combining the predictions of neighbouring windows, and what stands in where there is none."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._distribution import Components
from .._typing import Array

_NEIGHBOURS = 10
_LEAST_OVERALL = 0.05
"""The overall mean's weight even among close neighbours, which keeps the spread above zero."""

Part = tuple[Array, Array, Any]
"""Rows, the share of each, and what is predicted there."""


def taper(distance: Array, width: float) -> Array:
    """One inside a box, falling smoothly to zero at `width` outside it."""
    t = 1 - distance / width
    return t**2 * (3 - 2 * t)


def mixture(parts: list[Part], n_rows: int) -> Components:
    """The components of all parts side by side, padded with copies of weight zero."""
    used, firsts = np.zeros(n_rows, int), []
    for rows, _, components in parts:
        firsts.append(used[rows])
        used[rows] += components.means.shape[-1]

    def side_by_side(arrays: list[Array], weights: bool) -> Array:
        whole = np.zeros((n_rows, arrays[0].shape[1], used.max()))
        for (rows, share, _), first, array in zip(parts, firsts, arrays):
            whole[rows[first == 0]] = 0 if weights else array[first == 0, :, :1]
            slots = first[:, None, None] + np.arange(array.shape[-1])
            index = rows[:, None, None], np.arange(whole.shape[1])[:, None], slots
            whole[index] = share[:, None, None] * array if weights else array
        return whole

    return Components.joined([components for _, _, components in parts], side_by_side)


def neighbour_average(
    training: Array, y: Array, points: Array, side: float, skip_self: bool = False
) -> Components:
    """A normal with the weighted mean and spread of the nearest training values.

    The weights fall to zero at the first neighbour left out, so there are no steps. All the
    training values together count as one more neighbour, which takes over as the nearest one
    recedes beyond `side`.
    """
    means, stds = np.empty((2, len(points), y.shape[1], 1))
    for k, values in enumerate(y.T):
        seen = ~np.isnan(values)
        ranks = np.arange(1, _NEIGHBOURS + 2) + skip_self
        distance, index = KDTree(training[seen]).query(points, np.minimum(ranks, seen.sum()))
        weights = (1 - distance / np.maximum(distance[:, -1:], 1e-300)) ** 2
        near, overall = values[seen][index], _LEAST_OVERALL + (distance[:, 0] / side) ** 2
        total = weights.sum(axis=1) + overall
        centre, variance = values[seen].mean(), values[seen].var()
        mean = ((weights * near).sum(axis=1) + overall * centre) / total
        squares = (weights * (near - mean[:, None]) ** 2).sum(axis=1)
        squares += overall * (variance + (centre - mean) ** 2)
        means[:, k, 0], stds[:, k, 0] = mean, np.sqrt(squares / total)
    return Components(means, stds, np.ones(1))
