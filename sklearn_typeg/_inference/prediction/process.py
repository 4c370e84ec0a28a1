"""Processes that make up what the weights miss at new rows: the remainder of a prediction."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ..._arrays import row_numbers
from ..._mesh import Location
from ..._model.component import Placed
from ..._typing import Array
from .subgrid import Parts

_POINTS_IN_A_SUM = 2000
"""The most rows whose covariance is formed for the variance of one weighted sum."""
_ROWS_IN_A_COVARIANCE = 8000
"""The most rows whose covariance is formed for the covariance among weighted sums."""


class Process(ABC):
    """A random process at some rows, which is one part of a prediction's remainder.

    It has mean zero, and is independent of the weights and of every other process.
    """

    variance: Array
    """The variance at each row, shape (n, p)."""

    @abstractmethod
    def covariance(self, rows: Array, rng: np.random.Generator) -> Array:
        """The covariance among some of the rows, shape (p, m, m).

        A process may need `rng` to approximate it.
        """

    @abstractmethod
    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Draw the process at all its rows, shape (n, p, count)."""

    def tails(self, count: int) -> tuple[Array, Array] | None:
        """The means and variances of a normal mixture for the process, shape (n, p, count).

        A normal process gives None.
        """
        return None

    def sum_variance(self, weights: sparse.csr_array, rng: np.random.Generator) -> Array:
        """The variances of weighted sums of the process, shape (sums, p).

        A sum over very many rows is approximated on a subset of them.
        """
        variance = np.zeros((weights.shape[0], self.variance.shape[1]))
        for k in np.flatnonzero(weights @ self.variance.sum(axis=1)):
            sum_weights = weights[[k]]
            step = -(-sum_weights.nnz // _POINTS_IN_A_SUM)
            merged = np.add.reduceat(sum_weights.data, np.arange(0, sum_weights.nnz, step))
            variance[k] = self.covariance(sum_weights.indices[::step], rng) @ merged @ merged
        return variance

    def sum_covariance(self, weights: sparse.csr_array, rng: np.random.Generator) -> Array:
        """The covariance among weighted sums of the process, shape (p, sums, sums).

        Sums over very many rows get their exact variances, and the correlations of draws.
        """
        used, p = np.unique(weights.indices), self.variance.shape[1]
        if not self.variance[used].any():
            return np.zeros((p, *[weights.shape[0]] * 2))
        if len(used) <= _ROWS_IN_A_COVARIANCE:
            weights = weights[:, used]
            return np.array([weights @ (weights @ x).T for x in self.covariance(used, rng)])
        draws = [[weights @ x for x in self.draws(100, rng).swapaxes(0, 1)] for _ in range(10)]
        sums = np.concatenate(draws, axis=-1)
        sums /= np.maximum(np.linalg.norm(sums, axis=-1, keepdims=True), 1e-300)
        return scaled(sums @ sums.swapaxes(1, 2), self.sum_variance(weights, rng))


@dataclass(frozen=True)
class Remainder:
    """The part of a field's variance that its weights cannot represent, at some rows."""

    processes: list[Process] = field(default_factory=list)
    subgrid: Process | None = None
    """The main field's variation within the cells of its mesh. It is not among `processes`."""
    parts: Parts | None = None
    """The prior variances from which `Smoothed` refines the variance of `subgrid`."""
    lift: Array | float = 0.0
    """A further variance, which draws get by stretching the weights' deviation from its mean."""
    follows_noise: bool = False
    """Whether `subgrid` and `lift` follow the type G noise nearby, from draw to draw."""

    def __add__(self, other: "Remainder") -> "Remainder":
        """Join two remainders. The left one is the main field's, and keeps its `subgrid`."""
        return replace(self, processes=self.processes + other.all)

    @property
    def all(self) -> list[Process]:
        return [self.subgrid, *self.processes] if self.subgrid else self.processes

    @property
    def variance(self) -> Array:
        """The total variance of the `processes`, without `subgrid` and `lift`."""
        return sum((process.variance for process in self.processes), np.zeros(()))

    def within_cells(self, variance: Array, lift: Array) -> "Remainder":
        """A copy with a new `variance` of the `subgrid` process, and a new `lift`."""
        subgrid: Any = self.subgrid
        return replace(self, subgrid=replace(subgrid, variance=variance), lift=lift)


class FittedComponent(Protocol):
    """A fitted latent component, with its projector and its remainder at new rows."""

    def locate(self, rows: Placed) -> Location:
        """The projector A at new rows."""

    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        """The remainder at new rows given one replicate's data, or given no data for None."""


@dataclass(frozen=True)
class Independent(Process):
    """A normal process in which rows with equal `keys` share a value and others are independent."""

    variance: Array
    keys: Array
    root: Array
    """A square root of the outputs' correlation matrix."""
    signs: Array | float = 1.0
    """The sign with which each value takes its key's normal, shaped like `variance`."""

    def covariance(self, rows: Array, rng: np.random.Generator) -> Array:
        factors, shared = self._factors[rows].T, self._group[rows, None] == self._group[rows]
        return np.asarray(factors[:, :, None] * shared * factors[:, None, :])

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        normals = self.root @ rng.standard_normal((self._group.max() + 1, len(self.root), count))
        return self._factors[..., None] * normals[self._group]

    def sum_variance(self, weights: sparse.csr_array, rng: np.random.Generator) -> Array:
        by_group = sparse.csr_array((np.ones(len(self.keys)), (range(len(self.keys)), self._group)))
        sums = (weights.multiply(std) @ by_group for std in self._factors.T)
        return np.column_stack([group_weights.power(2).sum(axis=1) for group_weights in sums])

    @property
    def _factors(self) -> Array:
        return self.signs * np.sqrt(self.variance)

    @cached_property
    def _group(self) -> Array:
        return row_numbers(self.keys)


class SpatialFactor(Protocol):
    """The spatial factor of a `SeparableProcess`: a field of variance one at some rows."""

    def correlation(self, rows: Array) -> Array:
        """The field's correlation among some of the rows, shape (p, m, m)."""

    def innovations(self, count: int, rng: np.random.Generator) -> Array:
        """Draw the random coefficients, such as weights, in which the field is linear."""

    def at(self, rows: Array, state: Array) -> Array:
        """The field at `rows` for the coefficients in `state`, shape (rows, p, count)."""


@dataclass(frozen=True)
class TemporalFactor:
    """The temporal factor of a `SeparableProcess`.

    Each row is a combination, of variance one, of a stationary AR(1) series at some `times`. The
    series has the correlation exp(-`rate` lag).
    """

    times: Array
    weights: sparse.csc_array
    rate: float

    @classmethod
    def of(cls, times: Array, weights: Array, rate: float) -> "TemporalFactor":
        """The course in which each row combines the series at its row of `times`, by `weights`."""
        row, column = np.nonzero(weights)
        distinct, index = np.unique(times[row, column], return_inverse=True)
        shape = len(times), len(distinct)
        return cls(distinct, sparse.csc_array((weights[row, column], (row, index)), shape), rate)

    @classmethod
    def at(cls, times: Array, rate: float) -> "TemporalFactor":
        """The course in which each row is the series at its own time."""
        return cls.of(times[:, None], np.ones((len(times), 1)), rate)

    @classmethod
    def constant(cls, n_rows: int) -> "TemporalFactor":
        """The course of a process that does not change in time."""
        return cls.at(np.zeros(n_rows), 1.0)

    def correlation(self, rows: Array) -> Array:
        series = np.exp(-self.rate * np.abs(self.times - self.times[:, None]))
        weights = self.weights[rows]
        return np.asarray(weights @ (weights @ series).T)


@dataclass(frozen=True)
class SeparableProcess(Process):
    """A process whose correlation is the product of a `shape` in space and a `course` in time."""

    variance: Array
    shape: Callable[[np.random.Generator], SpatialFactor]
    course: TemporalFactor

    def covariance(self, rows: Array, rng: np.random.Generator) -> Array:
        correlation = self.shape(rng).correlation(rows) * self.course.correlation(rows)
        return scaled(correlation, self.variance[rows])

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Draw the process by running the autoregression through the times in order."""
        shape, weights = self.shape(rng), self.course.weights
        draws, state = np.zeros((*self.variance.shape, count)), np.zeros(1)
        for k, gap in enumerate(np.diff(self.course.times, prepend=-np.inf)):
            kept = np.exp(-self.course.rate * gap)
            state = kept * state + np.sqrt(1 - kept**2) * shape.innovations(count, rng)
            entries = slice(weights.indptr[k], weights.indptr[k + 1])
            rows = weights.indices[entries]
            draws[rows] += weights.data[entries, None, None] * shape.at(rows, state)
        return np.sqrt(self.variance)[..., None] * draws


def scaled(correlation: Array, variance: Array) -> Array:
    """Covariances of shape (p, m, m), from a correlation and variances of shape (m, p)."""
    stds = np.sqrt(variance).T
    return stds[:, :, None] * correlation * stds[:, None, :]


def remainder_of(*processes: Process) -> Remainder:
    """The remainder that is made of those processes that have any variance."""
    return Remainder([process for process in processes if process.variance.any()])
