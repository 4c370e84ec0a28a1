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


class Process(ABC):
    """It has mean zero, and is independent of the weights and of every other process."""

    variance: Array
    """At each row, shape (n, p)."""

    @abstractmethod
    def covariance(self, rows: Array, rng: np.random.Generator) -> Array:
        """Among some of the rows, shape (p, m, m). A process may need `rng` to approximate it."""

    @abstractmethod
    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """Shape (n, p, count)."""

    def tails(self, count: int) -> tuple[Array, Array] | None:
        """Unless it is normal, the means and variances of normals that mix to it; (n, p, count)."""
        return None

    def sum_variance(self, weights: sparse.csr_array, rng: np.random.Generator) -> Array:
        """Of weighted sums, shape (sums, p). A sum of very many rows is taken on some of them."""
        variance = np.zeros((weights.shape[0], self.variance.shape[1]))
        for k in np.flatnonzero(weights @ self.variance.sum(axis=1)):
            own = weights[[k]]
            step = -(-own.nnz // _POINTS_IN_A_SUM)
            merged = np.add.reduceat(own.data, np.arange(0, own.nnz, step))
            variance[k] = self.covariance(own.indices[::step], rng) @ merged @ merged
        return variance


@dataclass(frozen=True)
class Remainder:
    """What the posterior of the weights lacks at some rows of one replicate."""

    processes: list[Process] = field(default_factory=list)
    subgrid: Process | None = None
    """One more: what the main field does within the cells of its mesh."""
    parts: Parts | None = None
    """The prior variances from which to refine that one's."""
    lift: Array | float = 0.0
    """A further variance, which is more of the weights' own deviation."""
    follows_noise: bool = False
    """Whether `subgrid` and `lift` follow the type G noise nearby, from draw to draw."""

    def __add__(self, other: "Remainder") -> "Remainder":
        """The main field's comes first."""
        return replace(self, processes=self.processes + other.all)

    @property
    def all(self) -> list[Process]:
        return [self.subgrid, *self.processes] if self.subgrid else self.processes

    @property
    def variance(self) -> Array:
        """That of the `processes`."""
        return sum((process.variance for process in self.processes), np.zeros(()))

    def within_cells(self, variance: Array, lift: Array) -> "Remainder":
        """With another variance of the `subgrid`."""
        subgrid: Any = self.subgrid
        return replace(self, subgrid=replace(subgrid, variance=variance), lift=lift)


class FittedComponent(Protocol):
    """A latent component, as it is carried to new rows."""

    def locate(self, rows: Placed) -> Location:
        """The projector A at new rows."""

    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        """Given the data of one replicate, or none."""


@dataclass(frozen=True)
class Independent(Process):
    """Rows with equal `keys` share one value, and all others are independent."""

    variance: Array
    keys: Array
    root: Array
    """Of the outputs' correlation matrix."""

    def covariance(self, rows: Array, rng: np.random.Generator) -> Array:
        return scaled(self._group[rows, None] == self._group[rows], self.variance[rows])

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        normals = self.root @ rng.standard_normal((self._group.max() + 1, len(self.root), count))
        return np.sqrt(self.variance)[..., None] * normals[self._group]

    def sum_variance(self, weights: sparse.csr_array, rng: np.random.Generator) -> Array:
        by_group = sparse.csr_array((np.ones(len(self.keys)), (range(len(self.keys)), self._group)))
        sums = (weights.multiply(std) @ by_group for std in np.sqrt(self.variance).T)
        return np.column_stack([one.power(2).sum(axis=1) for one in sums])

    @cached_property
    def _group(self) -> Array:
        return row_numbers(self.keys)


class Shape(Protocol):
    """A field in space, of variance one, at some rows."""

    def correlation(self, rows: Array) -> Array:
        """Shape (p, m, m)."""

    def innovations(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of whatever the field is linear in."""

    def at(self, rows: Array, state: Array) -> Array:
        """The field of such draws, shape (rows, p, count)."""


@dataclass(frozen=True)
class Course:
    """Each row's combination, of variance one, of a stationary AR(1) series at some `times`."""

    times: Array
    weights: sparse.csc_array
    rate: float

    @classmethod
    def of(cls, times: Array, weights: Array, rate: float) -> "Course":
        row, column = np.nonzero(weights)
        distinct, index = np.unique(times[row, column], return_inverse=True)
        shape = len(times), len(distinct)
        return cls(distinct, sparse.csc_array((weights[row, column], (row, index)), shape), rate)

    @classmethod
    def at(cls, times: Array, rate: float) -> "Course":
        return cls.of(times[:, None], np.ones((len(times), 1)), rate)

    @classmethod
    def constant(cls, n_rows: int) -> "Course":
        return cls.at(np.zeros(n_rows), 1.0)

    def correlation(self, rows: Array) -> Array:
        series = np.exp(-self.rate * np.abs(self.times - self.times[:, None]))
        own = self.weights[rows]
        return np.asarray(own @ (own @ series).T)


@dataclass(frozen=True)
class SeparableProcess(Process):
    """The product of a correlation in space and one in time."""

    variance: Array
    shape: Callable[[np.random.Generator], Shape]
    course: Course

    def covariance(self, rows: Array, rng: np.random.Generator) -> Array:
        correlation = self.shape(rng).correlation(rows) * self.course.correlation(rows)
        return scaled(correlation, self.variance[rows])

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """By running the autoregression through the times in order."""
        shape, weights = self.shape(rng), self.course.weights
        draws, state = np.zeros((*self.variance.shape, count)), np.zeros(1)
        for k, gap in enumerate(np.diff(self.course.times, prepend=-np.inf)):
            kept = np.exp(-self.course.rate * gap)
            state = kept * state + np.sqrt(1 - kept**2) * shape.innovations(count, rng)
            own = slice(weights.indptr[k], weights.indptr[k + 1])
            rows = weights.indices[own]
            draws[rows] += weights.data[own, None, None] * shape.at(rows, state)
        return np.sqrt(self.variance)[..., None] * draws


def scaled(correlation: Array, variance: Array) -> Array:
    """Covariances of shape (p, m, m), from variances of shape (m, p)."""
    stds = np.sqrt(variance).T
    return stds[:, :, None] * correlation * stds[:, None, :]


def remainder_of(*processes: Process) -> Remainder:
    """The remainder that is made of those processes that have any variance."""
    return Remainder([process for process in processes if process.variance.any()])
