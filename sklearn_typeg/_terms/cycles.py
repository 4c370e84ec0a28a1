"""Cycles and a drift: waves in time, each with an amplitude that may vary across the map."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from .._inference.shrinkage import PriorGroup, unshrunk
from .._model.matern import matern_of_log
from .._typing import Array
from .term import Term

_OWN_SHARE = 0.02
"""The share of an amplitude's variance that belongs to a centre alone, like a nugget, and is not
carried to other places."""
_AT_A_CENTRE = 1e-6
"""The distance, in ranges, within which a point counts as being at a centre."""
_DRIFT_DOUBT = 2.5
"""The error of a drift as a guide to the future, in its standard errors. A short record understates
the slowest variation of a series, whose passing slope looks like a drift."""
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
        return f"{count} harmonic{'s' * (count != 1)}, {shape}"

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
    doubts: Array | None = None
    """The standard deviations of the errors in `remainder`, shape (waves, p).

    For the drift it is that of its rate beyond the training period. For any other wave it is that
    of a Matérn field that would give the amplitudes at the centres.
    """

    def with_doubts(self, drift_errors: Array) -> Self:
        """A copy with its `doubts`, given the standard error of each output's drift's amplitude."""
        at_centres = np.tensordot(bumps(self.centres, self.centres), self.varying, 1)
        sills = np.maximum((self.varying * at_centres).mean(axis=0), 0)
        rates = _DRIFT_DOUBT * np.sqrt(12) * np.nan_to_num(drift_errors)
        return replace(self, doubts=np.where(self.frequencies[:, None], np.sqrt(sills), rates))

    @property
    def groups(self) -> list[PriorGroup]:
        """The prior of the refitted amplitudes, with a variance for each harmonic and output."""
        (wave, output), (precision, centre) = np.nonzero(self.refitted), self.prior
        keys = list(zip(self.frequencies[wave].tolist(), output.tolist()))
        return [
            PriorGroup(
                key=key,
                columns=columns,
                centre=centre[columns],
                unit=np.ones(len(columns)),
                std=float(precision[columns[0]] ** -0.5),
                widest=1.0,
                doubt=_DRIFT_DOUBT * (key[0] == 0),
            )
            for key in dict.fromkeys(keys)
            for columns in [np.flatnonzero([other == key for other in keys])]
        ]

    def drifts(self, beta: Array, variances: Array, prior: Array) -> Array:
        """Each output's unshrunken amplitude of the drift and its standard error, shape (2, p).

        They come from beta's posterior means and variances, and are NaN without a drift.
        """
        (wave, output), found = (
            np.nonzero(self.refitted),
            np.full((2, self.shared.shape[1]), np.nan),
        )
        (columns,) = np.nonzero(self.frequencies[wave] == 0)
        amplitudes = beta[columns] - self.prior[1, columns]
        found[:, output[columns]] = unshrunk(amplitudes, variances[columns], prior[0, columns])
        return found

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

    def drift_error(self, times: Array) -> Array:
        """The factor on the standard normal error of extrapolating the drift, shape (n, p).

        A drift may be the passing slope of a slow series, so beyond the training period its rate is
        in doubt. Such a slope lasts about as long as that period, so the error then levels off.
        """
        doubts = 0 * self.shared if self.doubts is None else self.doubts
        beyond = np.tanh(times - np.clip(times, 0, 1))
        return np.outer(beyond, doubts[self.frequencies == 0].sum(axis=0))

    def remainder(self, points: Array, times: Array) -> tuple[Array, Array]:
        """The errors that the amplitudes in beta leave, as `Sites.unknown` and `Sites.keys`.

        The first is the `drift_error`. Away from the centres, a varying amplitude has the error of
        kriging it from them.
        """
        doubts = 0 * self.shared if self.doubts is None else self.doubts
        errors, keys = [self.drift_error(times)], [np.sign(times - np.clip(times, 0, 1))]
        if (varies := doubts.any(axis=1) & (self.frequencies > 0)).any():
            sites, site = np.unique(points, axis=0, return_inverse=True)
            inverse, left = np.linalg.inv(bumps(self.centres, self.centres)), []
            for some in np.array_split(sites, len(sites) // _ROWS_AT_ONCE + 1):
                near = bumps(some, self.centres)
                left.append(1 + _OWN_SHARE - (near @ inverse * near).sum(axis=1))
            std = np.sqrt(np.maximum(np.concatenate(left), 0))[site.ravel()]
            columns = std[:, None] * waves(times, self.frequencies[varies], self.phases[varies])
            errors += map(np.outer, columns.T, doubts[varies])
            keys += [site.ravel()] * varies.sum()
        return np.stack(errors, axis=-1), np.column_stack(keys)
