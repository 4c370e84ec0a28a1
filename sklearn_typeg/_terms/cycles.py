"""Cycles and a drift: waves in time, each with an amplitude that may vary across the map."""

from dataclasses import dataclass, replace
from typing import Self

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


@dataclass(frozen=True, kw_only=True)
class Cycle:
    """A periodic term with a few harmonics, or with an infinite period a straight drift."""

    label: str
    """The term's name in the summary and in the model's equation."""
    period: float
    """Its length in the units of the times, or in days."""
    requested: bool = False
    """Whether the model keeps its first harmonic without evidence."""
    bands: tuple[tuple[tuple[int, ...], ...], ...] | None = None
    """By output and harmonic: the bands of patterns that its amplitude has, of which band 0 is the
    same everywhere. None leaves them open."""

    @property
    def is_open(self) -> bool:
        return self.bands is None

    @property
    def is_present(self) -> bool:
        """Whether any output has it, or may come to have it."""
        return self.bands is None or any(map(any, self.bands))

    @property
    def meaning(self) -> str:
        """A few words on the term, for a printed specification."""
        if np.isinf(self.period):
            return "a straight line in time"
        count = max((sum(map(bool, output)) for output in self.bands or ()), default=0)
        varies = any(any(bands) for output in self.bands or () for bands in output)
        shape = "varying across the map" if varies else "the same everywhere"
        return f"{count} harmonic(s), {shape}"

    def of_output(self, k: int) -> Self:
        """The term of output k alone."""
        return replace(self, bands=self.bands and self.bands[k : k + 1])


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
