"""Least squares for waves in time whose amplitudes are maps.

A map is written in orthonormal patterns, from a constant to the finest detail. Values are summed by
time and by their nearest centre, and each centre has a level of its own, which drops out.
"""

import numpy as np
from scipy import linalg, sparse

from ..._inference.data import Data
from ..._inference.outliers import without_wild
from ..._mesh.earlier import nearest_of
from ..._terms.cycles import bumps, waves
from ..._typing import Array

_ALIASED = 0.05
"""A wave that keeps less than this share beside the others cannot be seen at these times."""
_COVARIATES_FIRST = 1e-9, 1e-4
"""Ridges, by which a covariate keeps whatever it can explain as well as a wave could."""


class HarmonicRegression:
    """Of one output. Amplitudes have a row for each pattern, and a column for each wave."""

    def __init__(
        self, data: Data, k: int, centres: Array, frequencies: Array, phases: Array
    ) -> None:
        own = data[data.observed[:, k]]
        assert own.sites.time is not None
        self.n_values = len(own.y)
        self.times, time = np.unique(own.sites.time, return_inverse=True)
        self.waves = waves(self.times, frequencies, phases)
        cell = nearest_of(centres, own.sites.points, 1)[:, 0]
        shape = len(centres), len(self.times)
        self._counts = sparse.csr_array((np.ones(len(cell)), (cell, time)), shape)
        self._sizes = np.maximum(self._counts.sum(axis=1), 1e-9)

        def within(x: Array) -> Array:
            return np.asarray(x - (np.bincount(cell, x, len(centres)) / self._sizes)[cell])

        y, design = within(without_wild(own.y[:, k])), own.sites.design[:, k]
        if count := (varies := np.ptp(design, axis=0) > 1e-9).sum():
            columns = np.transpose([within(x) for x in (*design.T[varies], *self.waves[time].T)])
            ridge = len(y) * np.repeat(_COVARIATES_FIRST, [count, len(phases)])
            slopes = np.linalg.solve(columns.T @ columns + np.diag(ridge), columns.T @ y)
            y = y - columns[:, :count] @ slopes[:count]
        self._sums = sparse.csr_array((y, (cell, time)), shape)

        # A Matérn field's eigenvectors, with a constant in place of the first.
        scales, vectors = np.linalg.eigh(bumps(centres, centres))
        order = -2 - np.arange(np.count_nonzero(self._sizes > 0.5) - 1)
        self._to_bumps, raw = (vectors / scales)[:, order], np.insert(vectors[:, order], 0, 1, 1)
        triangle = np.linalg.qr(np.sqrt(self._sizes / len(y))[:, None] * raw, "r")
        self._triangle = triangle * np.sign(triangle[0][0])
        self._patterns = linalg.solve_triangular(self._triangle, raw.T, "T").T
        self.n_patterns = raw.shape[1]

    def can_see(self, columns: Array) -> Array:
        """Whether each of these columns over the times varies enough at the centres."""
        return self._gram(columns, columns).sum(axis=0).diagonal() > _ALIASED * self.n_values

    def scores(self, columns: Array, amplitudes: Array) -> tuple[Array, Array]:
        """Each pattern times each column: its product with what is left of y, and with itself."""
        gram, at_centres = self._gram(columns, self.waves), self._patterns @ amplitudes
        left = self._sums @ columns - np.einsum("cij,cj->ci", gram, at_centres)
        squares = self._gram(columns, columns).diagonal(0, 1, 2)
        return self._patterns.T @ left, np.maximum(self._patterns.T**2 @ squares, 1e-9)

    def shrunken(self, columns: Array, others: Array, signal: Array) -> Array:
        """Their amplitudes, given `others` and each pattern's prior variance over its error's."""
        kept, count = np.flatnonzero(signal), columns.shape[1]
        scores, sizes = (x[kept] for x in self.scores(columns, others))
        patterns, gram = self._patterns[:, kept], self._gram(columns, columns)
        normal = np.tensordot(patterns, patterns[..., None, None] * gram[:, None], (0, 0))
        normal = normal.swapaxes(1, 2).reshape(sizes.size, sizes.size)
        ridge, amplitudes = sizes / signal[kept, None], np.zeros((len(signal), count))
        solved = np.linalg.solve(normal + np.diag(ridge.ravel()), scores.ravel())
        amplitudes[kept] = solved.reshape(sizes.shape)
        return amplitudes

    def beside(self, known: Array, columns: Array) -> Array:
        """What the `known` columns leave of others, orthonormal and without aliased ones."""
        weights, basis = self._counts.sum(axis=0) / self.n_values, np.ones((len(self.times), 1))
        for group in (known, columns):
            start = basis.shape[1]
            for column in group.T:
                rest = column - basis @ (weights * column @ basis)
                if (square := weights @ rest**2) > _ALIASED:
                    basis = np.column_stack([basis, rest / np.sqrt(square)])
        return basis[:, start:]

    def on_centres(self, amplitudes: Array) -> tuple[Array, Array]:
        """As `Cycles.shared` and `varying`."""
        raw = linalg.solve_triangular(self._triangle, amplitudes)
        return raw[0], self._to_bumps @ raw[1:]

    def _gram(self, first: Array, second: Array) -> Array:
        """At each centre, the sums of products of two sets of columns about their means there."""
        products = np.stack([self._counts @ (x[:, None] * second) for x in first.T], axis=1)
        sums = self._counts @ first, self._counts @ second / self._sizes[:, None]
        return np.asarray(products - sums[0][:, :, None] * sums[1][:, None, :])
