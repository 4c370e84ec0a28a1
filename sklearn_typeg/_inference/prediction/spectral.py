"""Processes in space that follow the exact Matérn field, and are drawn by spectral simulation."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._model.component import Placed
from ..._typing import Array
from .field import FittedField
from .predictor import batches
from .prior import correlation_root_of, mesh_correlation
from .process import Process, scaled
from .waves import Waves

_LAGS = 1_000_000
"""The number of pairs of points whose prior covariance is computed at once."""
_PER_WAVES = 50
"""The number of draws that share one set of waves. New sets average out each set's error."""
_MOST_WAVES = 20
"""The most sets of waves in one call for draws."""
_WAVE_POINTS = 30_000
"""The budget of points for all sets of waves together, which a single set may exceed."""


@dataclass(frozen=True)
class _Spectral(Process):
    """A process that is drawn from random `Waves` with the fitted field's spectrum."""

    variance: Array
    fitted: FittedField
    placed: Placed

    def _simulated(self, count: int, rng: np.random.Generator, whole: bool) -> Array:
        """Draw the `whole` field, or else what its interpolant misses; shape (n, p, count)."""
        field, (n, p) = self.fitted.field, self.variance.shape
        draws, rows = np.zeros((n, p, count)), np.flatnonzero(self.variance.any(axis=1))
        n_sets = min(count // _PER_WAVES + 1, _MOST_WAVES, _WAVE_POINTS // n + 1)
        root, placed = correlation_root_of(field), self.placed[rows]
        for columns in np.array_split(np.arange(count), n_sets):
            waves = Waves.like(field, rng, whole)
            normals = root @ rng.standard_normal((2 * len(waves.vectors), p, len(columns)))
            if len(rows):
                shapes = waves.draws(placed.points, None if whole else placed.on_mesh, normals)
                draws[np.ix_(rows, np.arange(p), columns)] = shapes
        draws *= np.sqrt(self.variance)[..., None]
        return draws


class OffMesh(_Spectral):
    """The subgrid process: a prior field less its linear interpolant on the mesh."""

    def covariance(self, rows: Array, rng: np.random.Generator) -> Array:
        placed, waves = self.placed[rows], Waves.like(self.fitted.field, rng, whole=False)
        features = (
            waves.features(placed.points, placed.on_mesh)
            * np.sqrt(self.variance[rows].T)[..., None]
        )
        return np.asarray(features @ features.swapaxes(1, 2))

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        return self._simulated(count, rng, whole=False)

    def sum_variance(self, weights: sparse.csr_array, rng: np.random.Generator) -> Array:
        waves, variances = Waves.like(self.fitted.field, rng, whole=False), []
        for batch, rows in batches(weights, _WAVE_POINTS):
            placed, stds = self.placed[rows], np.sqrt(self.variance[rows])
            variances.append(
                (waves.sums(batch, placed.points, placed.on_mesh, stds) ** 2).sum(-1).T
            )
        return np.concatenate(variances)


class ExactPrior(_Spectral):
    """A prior field with the exact Matérn covariance, independent of the data."""

    def covariance(self, rows: Array, rng: np.random.Generator) -> Array:
        field, points, variance = self.fitted.field, self.placed.points[rows], self.variance[rows]
        if self.fitted.mesh.has_shore and variance.any():
            return scaled(mesh_correlation(field, points), variance)
        p, step = variance.shape[1], _LAGS // len(points) + 1
        covariance, present = (
            np.zeros((p, len(rows), len(rows))),
            np.flatnonzero(variance.any(axis=1)),
        )
        roots = np.sqrt(variance / np.diag(field.site_covariance)).T
        for start in range(0, len(present), step):
            some = present[start : start + step]
            lags = (points[present] - points[some, None]).reshape(-1, points.shape[1])
            prior = field.covariance(lags).diagonal(0, -2, -1).T.reshape(p, len(some), -1)
            covariance[:, some[:, None], present] = (
                roots[:, some, None] * prior * roots[:, None, present]
            )
        return covariance

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        return self._simulated(count, rng, whole=True)
