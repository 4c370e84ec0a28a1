"""Propagating each output's predictive uncertainty to its children, row by row.

A child's mixture is that of its model given the parents, shifted by the effects of a sample of the
parents' values. The sample is not random. It holds the quantiles of each output's error given its
parents, paired in a fixed way and made uncorrelated. So the mean and the variance are exact
wherever the effects are linear.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._typing import Array
from .parents import Parent, effect_of

_LEAST_SAMPLE = 100
"""The least size of the sample of each output in a row."""
_PER_QUANTILE = 4
"""The number of points that are averaged into each quantile of a mixture."""
_BLUR = 0.15
"""The share of the parents' variance that widens every component, and so joins them into one
smooth density (West 1993). It is about the sample's size to the power -2/5."""


def sample_size(n_outputs: int) -> int:
    """The size of each row's sample: enough for all the outputs' errors to be uncorrelated."""
    return max(_LEAST_SAMPLE, 2 * n_outputs)


@dataclass(frozen=True)
class Normals:
    """A mixture of m equally likely normals in each row, on the warped scale; shape (n, m)."""

    means: Array
    variances: Array

    def __getitem__(self, rows: Array) -> "Normals":
        return Normals(self.means[rows], self.variances[rows])

    @property
    def mean(self) -> Array:
        return self.means.mean(axis=1)

    @property
    def variance(self) -> Array:
        return self.means.var(axis=1) + self.variances.mean(axis=1)


class Cascade:
    """A sample of each output in each row, shape (n, size), built up in fitting order."""

    def __init__(self, n_rows: int, n_outputs: int) -> None:
        self.size, self._shape = sample_size(n_outputs), (n_rows, sample_size(n_outputs))
        self.samples: dict[int, Array] = {}
        self._errors = np.zeros((n_rows, n_outputs, self.size))
        """The sample of each output's error given its parents, with mean zero and length one."""
        self._normal: dict[int, bool] = {}

    def expected(self, parents: list[Parent]) -> Array:
        """The means of the parents' samples, clipped to their bounds; shape (n, parents)."""
        means = [parent.recorded(self.samples[parent.output]).mean(axis=1) for parent in parents]
        return np.reshape(means, (len(parents), self._shape[0])).T

    def shift(self, parents: list[Parent], reference: Array) -> Array:
        """The sample of the parents' effect, less that at their `reference` values."""
        return np.zeros(self._shape) + effect_of(parents, self.samples, reference)

    def log_noise(self, parents: list[Parent], reference: Array) -> Array:
        """The sample of the parents' effect on the log nugget, less that at `reference`."""
        logs = np.zeros(self._shape)
        for parent, at in zip(parents, reference.T):
            if parent.log_noise is not None:
                logs += (
                    parent.noise_effect(self.samples[parent.output])
                    - parent.noise_effect(at)[:, None]
                )
        return logs

    def add(self, output: int, parents: list[Parent], normals: Normals, shift: Array) -> Normals:
        """Record the next output's sample, and return its mixture over its parents' values.

        `normals` is its mixture with the parents at their reference values, and `shift` is a sample
        of what is added to that, of shape (n, size).
        """
        place = len(self.samples)
        quantiles = _quantiles(normals, self.size)[
            :, np.random.default_rng(place).permutation(self.size)
        ]
        self._errors[:, place] = error = _apart(quantiles, self._errors[:, :place])
        spread = np.sqrt(self.size * normals.variance)
        self.samples[output] = normals.mean[:, None] + spread[:, None] * error + shift
        inherited = all(parent.is_linear and self._normal[parent.output] for parent in parents)
        self._normal[output] = inherited and normals.means.shape[1] == 1

        level, variance = shift.mean(axis=1, keepdims=True), shift.var(axis=1, keepdims=True)
        if inherited or not variance.any():
            return Normals(normals.means + level, normals.variances + variance)
        repeats = -(-self.size // normals.means.shape[1])
        means, variances = np.tile(normals.means, repeats), np.tile(normals.variances, repeats)
        paired = shift[:, np.arange(means.shape[1]) % self.size]
        moves = _apart(paired, _apart(means, np.zeros((len(means), 0, means.shape[1])))[:, None])
        moves *= np.sqrt((1 - _BLUR) * variance * means.shape[1])
        return Normals(
            means + level + moves, variances + variance - moves.var(axis=1, keepdims=True)
        )


def _quantiles(normals: Normals, size: int) -> Array:
    """Approximate quantiles of each row's mixture, up to location and scale; shape (n, size).

    They are the means of successive groups in a larger sorted sample, in which each normal has
    several strata.
    """
    count = _PER_QUANTILE * size
    scores = special.ndtri((np.arange(count) + 0.5) / count)
    if (m := normals.means.shape[1]) == 1:
        return np.tile(scores.reshape(size, -1).mean(axis=1), (len(normals.means), 1))
    which = np.arange(count) % m
    values = np.sort(normals.means[:, which] + np.sqrt(normals.variances)[:, which] * scores)
    return values.reshape(len(values), size, -1).mean(axis=-1)


def _apart(sample: Array, others: Array) -> Array:
    """Each row centred, made orthogonal to its orthonormal `others`, and scaled to length one.

    A row without any spread gives zeros.
    """
    sample = sample - sample[:, :1]  # Exactly zero if it is constant, as its mean might not be.
    sample = sample - sample.mean(axis=1, keepdims=True)
    sample = sample - ((others @ sample[..., None]).swapaxes(1, 2) @ others)[:, 0]
    return sample / np.maximum(np.linalg.norm(sample, axis=1, keepdims=True), 1e-300)
