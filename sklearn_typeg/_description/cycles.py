"""Cycles and a drift: waves in time, each with an amplitude that may vary across the map."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from .._model.matern import matern_of_log
from .._typing import Array

_OWN_SHARE = 0.02
"""Of an amplitude's variance, that belongs to a centre alone and is not carried to other places."""
_AT_A_CENTRE = 1e-6
"""In ranges."""
_ROWS_AT_ONCE = 10_000


def waves(times: Array, frequencies: Array, phases: Array) -> Array:
    """sqrt(2) cos(2 pi f t - phase), or for f = 0 a line; each of variance one over [0, 1]."""
    cosines = np.sqrt(2) * np.cos(2 * np.pi * times[:, None] * frequencies - phases)
    return np.where(frequencies > 0, cosines, np.sqrt(12) * (times[:, None] - 0.5))


def bumps(points: Array, centres: Array) -> Array:
    """The Matérn correlations with the centres, at a range of their own extent."""
    distances = cdist(points, centres) / (np.linalg.norm(np.ptp(centres, axis=0)) or 1.0)
    smooth = matern_of_log(np.log(np.maximum(distances, 1e-300)), np.sqrt(8), 1.0)
    return smooth + _OWN_SHARE * (distances < _AT_A_CENTRE)


@dataclass(frozen=True)
class Cycles:
    """Output k gains sum_j wave_j(t) (shared[j, k] + bumps(s) @ varying[:, j, k]).

    Times and points are internal ones. The fit estimates each shared amplitude again, as a
    coefficient with a normal prior, and holds the rest.
    """

    frequencies: Array
    phases: Array
    shared: Array
    refitted: Array
    """Shaped like `shared`: whether the data show it."""
    prior: Array
    """The precision and the mean of the change to each of those."""
    centres: Array
    varying: Array

    def at(self, points: Array, times: Array) -> tuple[Array, Array]:
        """Their sum, shape (n, p), and the design of the refitted amplitudes, shape (n, p, r)."""
        distinct, time = np.unique(times, return_inverse=True)
        columns = waves(distinct, self.frequencies, self.phases)[time]
        mean, (wave, output) = columns @ self.shared, np.nonzero(self.refitted)
        for start in range(0, len(times) * self.varying.any(), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            sites, site = np.unique(points[rows], axis=0, return_inverse=True)
            amplitudes = np.tensordot(bumps(sites, self.centres), self.varying, 1)
            mean[rows] += np.einsum("nj,njp->np", columns[rows], amplitudes[site.ravel()])
        return mean, columns[:, None, wave] * np.eye(mean.shape[1])[:, output]
