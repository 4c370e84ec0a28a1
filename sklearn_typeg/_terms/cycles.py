"""Cycles and a drift: waves in time, each with an amplitude that may vary across the map."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from .._model.matern import matern_of_log
from .._typing import Array
from .term import Term

_OWN_SHARE = 0.02
"""The share of an amplitude's variance that belongs to a centre alone, like a nugget, and is not
carried to other places."""
_AT_A_CENTRE = 1e-6
"""The distance, in ranges, within which a point counts as being at a centre."""
_ROWS_AT_ONCE = 10_000


def waves(times: Array, frequencies: Array, phases: Array) -> Array:
    """The basis functions in time, shape (times, waves), each of variance one over [0, 1].

    A wave is sqrt(2) cos(2 pi f t - phase), or a straight line if its frequency f is zero.
    """
    cosines = np.sqrt(2) * np.cos(2 * np.pi * times[:, None] * frequencies - phases)
    return np.where(frequencies > 0, cosines, np.sqrt(12) * (times[:, None] - 0.5))


def bumps(points: Array, centres: Array) -> Array:
    """The basis functions in space: the points' Matérn correlations with the centres.

    The range is the extent of the centres, and the result has shape (points, centres).
    """
    distances = cdist(points, centres) / (np.linalg.norm(np.ptp(centres, axis=0)) or 1.0)
    smooth = matern_of_log(np.log(np.maximum(distances, 1e-300)), np.sqrt(8), 1.0)
    return smooth + _OWN_SHARE * (distances < _AT_A_CENTRE)


@dataclass(frozen=True, kw_only=True)
class Cycle(Term):
    """A periodic term with a few harmonics, or with an infinite period a straight drift."""

    name: str
    period: float
    """The cycle's length in the units of the times, or in days if the times are dates."""
    requested: bool = False
    """Whether the user asked for the cycle, so that its first harmonic is kept without a test."""
    bands: tuple[tuple[tuple[int, ...], ...], ...] | None = None
    """The bands of spatial patterns in the amplitude, by output and then by harmonic. Band 0 is the
    same everywhere. None leaves the bands open, for the search to choose."""

    @property
    def label(self) -> str:
        return self.name

    @property
    def is_open(self) -> bool:
        return self.bands is None

    @property
    def is_present(self) -> bool:
        return self.bands is None or any(map(any, self.bands))

    @property
    def meaning(self) -> str:
        if np.isinf(self.period):
            return "a straight line in time"
        count = max((sum(map(bool, output)) for output in self.bands or ()), default=0)
        varies = any(any(bands) for output in self.bands or () for bands in output)
        shape = "varying across the map" if varies else "the same everywhere"
        return f"{count} harmonic(s), {shape}"

    def of_output(self, k: int) -> Self:
        return replace(self, bands=self.bands and self.bands[k : k + 1])


@dataclass(frozen=True)
class Cycles:
    """The estimated cycles and drift of a model, as a sum of waves with amplitudes.

    Output k gains sum_j wave_j(t) (shared[j, k] + bumps(s) @ varying[:, j, k]), with times and
    points in internal units. The fit estimates each shared amplitude again, as a coefficient with a
    normal prior, and holds the rest.
    """

    frequencies: Array
    phases: Array
    shared: Array
    """The part of each amplitude that is the same everywhere, shape (waves, p)."""
    refitted: Array
    """Whether the data show each shared amplitude, so that the fit refits it; shape (waves, p)."""
    prior: Array
    """The prior precision and prior mean of the change to each refitted amplitude, shape (2, r)."""
    centres: Array
    varying: Array
    """The coefficients of `bumps` in each amplitude, shape (centres, waves, p)."""

    def at(self, points: Array, times: Array) -> tuple[Array, Array]:
        """The cycles' sum, shape (n, p), and the refitted amplitudes' design, shape (n, p, r)."""
        distinct, time = np.unique(times, return_inverse=True)
        columns = waves(distinct, self.frequencies, self.phases)[time]
        mean, (wave, output) = columns @ self.shared, np.nonzero(self.refitted)
        for start in range(0, len(times) * self.varying.any(), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            sites, site = np.unique(points[rows], axis=0, return_inverse=True)
            amplitudes = np.tensordot(bumps(sites, self.centres), self.varying, 1)
            mean[rows] += np.einsum("nj,njp->np", columns[rows], amplitudes[site.ravel()])
        return mean, columns[:, None, wave] * np.eye(mean.shape[1])[:, output]
