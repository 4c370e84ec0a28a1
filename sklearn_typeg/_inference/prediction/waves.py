"""A continuous stand-in for the exact prior field, as a sum of plane waves."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._mesh import Location, Triangulation
from ..._model.field import Field
from ..._model.spectrum import Spectrum
from ..._typing import Array

_COUNT = 384
"""The number of waves.

Half of them follow the spectrum's variance, and half spread evenly over the scales, to reach fine
ones.
"""
_LOG_K = np.linspace(-4, 14, 721)
"""The grid of wavenumbers to sample from, as logarithms of multiples of kappa."""
_NUMBERS = 2_000_000
"""The number of values of waves that are held at once."""


@dataclass(frozen=True)
class Waves:
    """Random plane waves whose sum, with normal coefficients, approximates a prior field."""

    vectors: Array
    """The wave vectors in the mesh's metric, shape (waves, coordinates)."""
    amplitudes: Array
    """Each wave's amplitude in each output, shape (p, waves)."""
    mesh: Triangulation

    @classmethod
    def of(
        cls, spectrum: Spectrum, kappa: float, mesh: Triangulation, rng: np.random.Generator
    ) -> "Waves":
        """Draw waves from a spectrum, by stratified sampling of the wavenumbers.

        `kappa` is the smallest inverse length scale in the spectrum.
        """
        k = kappa * np.exp(_LOG_K)
        variance = spectrum(k**2).diagonal(0, 1, 2).T * k**mesh.dimension
        variance /= variance.sum(axis=1, keepdims=True)
        scales = variance.mean(axis=0) ** 0.1
        chance = (variance.mean(axis=0) + scales / scales.sum()) / 2
        strata = (np.arange(_COUNT) + rng.random()) / _COUNT
        picks = np.minimum(np.searchsorted(np.cumsum(chance), strata), len(k) - 1)
        directions = rng.standard_normal((_COUNT, mesh.points.shape[1]))
        # On the sphere, a third of a direction's square is on average across the surface.
        lengths = k[picks] * np.sqrt(mesh.points.shape[1] / mesh.dimension)
        vectors = directions * (lengths / np.linalg.norm(directions, axis=1))[:, None]
        return cls(vectors, np.sqrt(variance[:, picks] / chance[picks] / _COUNT), mesh)

    @classmethod
    def like(cls, field: Field, rng: np.random.Generator, whole: bool) -> "Waves":
        """Draw waves for the `whole` field, or for the part that lives on the finest mesh."""
        operator, values = field.model.operator, field.values
        spectrum = operator.whole_spectrum if whole else operator.spectrum
        longest = 1 / operator.longest_range(values) or np.inf
        kappa = min(float(operator.kappa(values).min()), longest)
        return cls.of(spectrum(values, field.noise_covariance), kappa, operator.mesh, rng)

    def features(self, points: Array, location: Location | None = None) -> Array:
        """The waves' cosines and sines at the points, in rows of length one; (p, n, 2 waves).

        Times standard normals, they are draws of the field with variance one. With a `location`,
        they are the features of what the field's linear interpolant misses.
        """
        waves = self._at(points)
        if location is not None:
            nodes, index = np.unique(location.nodes, return_inverse=True)
            local = Location(index.reshape(location.nodes.shape), location.weights)
            waves -= local.projector(len(nodes)) @ self._at(self.mesh.points[nodes])
        features = waves * np.tile(self.amplitudes, 2)[:, None]
        return features / np.maximum(np.linalg.norm(features, axis=-1, keepdims=True), 1e-300)

    def draws(self, points: Array, location: Location | None, normals: Array) -> Array:
        """Draws of variance one, shape (n, p, count), from normals of shape (2 waves, p, count)."""
        chunks = []
        for rows in _chunks(len(points)):
            features = self.features(points[rows], location and location[rows])
            chunks.append((features @ normals.swapaxes(0, 1)).swapaxes(0, 1))
        return np.concatenate(chunks)

    def sums(
        self, weights: sparse.csr_array, points: Array, location: Location, stds: Array
    ) -> Array:
        """Weighted sums of the features times `stds`, shape (p, sums, 2 waves)."""
        sums = np.zeros((len(self.amplitudes), weights.shape[0], 2 * len(self.vectors)))
        for rows in _chunks(len(points)):
            features = self.features(points[rows], location[rows]) * stds[rows].T[..., None]
            sums += [weights[:, rows] @ output_features for output_features in features]
        return sums

    def _at(self, points: Array) -> Array:
        phases = self.mesh.geometry.isotropic(points) @ self.vectors.T
        return np.hstack([np.cos(phases), np.sin(phases)])


def _chunks(count: int) -> list[slice]:
    step = _NUMBERS // _COUNT
    return [slice(start, start + step) for start in range(0, count, step)]
