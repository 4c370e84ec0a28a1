"""The pilot's model as a sparse matrix W that turns y into independent errors of variance one."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._kernels import kernel
from ..._mesh import rows_of
from ..._model.matern import spline
from ..._typing import Array, Values
from ..data import Data
from .neighbours import Neighbourhoods
from .vecchia import Vecchia

_ROUNDS, _SWEEPS = 8, 8
"""Of imputation: estimates of the trend, and Gibbs sweeps with each."""


@dataclass(frozen=True)
class Whitening:
    """For one output. Vectors have an entry for every row of the data, measured or not."""

    matrix: sparse.csr_array
    rows: Array
    """The row of the data that each error belongs to."""
    design: Array

    @classmethod
    def of(cls, data: Data, k: int, fit: Vecchia, every: bool) -> "Whitening":
        """With an error for `every` value, or else for a sample of them."""
        return cls.at(data, k, fit.values, fit.metric, every)

    @classmethod
    def at(cls, data: Data, k: int, values: Values, metric: Array, every: bool) -> "Whitening":
        """The same from the pilot's estimates."""
        own, pieces = Neighbourhoods.of(data, k, metric, every), spline(float(values["nu"][k]))
        weights, _, _ = own.conditionals(values, k, metric, pieces, pieces[:0])
        matrix = rows_of(weights, own.rows[own.sets], len(data.y))
        return cls(matrix, own.rows[own.sets[:, -1]], data.sites.design[:, k])

    @classmethod
    def independent(cls, data: Data, k: int) -> "Whitening":
        """That of values with no spatial structure."""
        rows = np.flatnonzero(data.observed[:, k])[:, None]
        return cls(
            rows_of(np.ones(rows.shape), rows, len(data.y)), rows[:, 0], data.sites.design[:, k]
        )

    @property
    def log_det(self) -> float:
        """Each row of W ends with the weight of its own value."""
        return float(np.log(self.matrix.data[self.matrix.indptr[1:] - 1]).sum())

    def residuals(self, y: Array) -> Array:
        """About the trend of generalised least squares."""
        y = np.nan_to_num(y)
        return y - self.design @ (self._regression @ (self.matrix @ y))

    def errors(self, y: Array) -> Array:
        return self.matrix @ self.residuals(y)

    def marginal(self, y: Array) -> tuple[Array, float]:
        """The errors and the log-determinant that make up the likelihood of y."""
        return self.errors(y), self.log_det

    def imputed(self, y: Array, side: Array, depth: Array, rng: np.random.Generator) -> Array:
        """New depths for the censored values, which lie this far to their `side` of a bound."""
        own, depth, y = np.flatnonzero(side), depth.copy(), y.copy()
        columns = sparse.csc_array(self.matrix[:, own] @ sparse.diags_array(1.0 * side[own]))
        for _ in range(_ROUNDS):
            depths, structure = depth[own], (columns.indptr, columns.indices, columns.data)
            _gibbs(*structure, self.errors(y), depths, _SWEEPS, rng)
            y[own] += side[own] * (depths - depth[own])
            depth[own] = depths
        return depth

    @cached_property
    def _regression(self) -> Array:
        return np.linalg.pinv(self.matrix @ self.design)


@kernel
def _gibbs(
    starts: Array,
    rows: Array,
    slopes: Array,
    errors: Array,
    depths: Array,
    n_sweeps: int,
    rng: np.random.Generator,
) -> None:
    """Draw each positive depth in turn. Its column of `slopes` says how it moves the errors."""
    for _ in range(n_sweeps):
        for j in range(len(depths)):
            precision, pull = 0.0, 0.0
            for entry in range(starts[j], starts[j + 1]):
                precision += slopes[entry] ** 2
                pull += slopes[entry] * errors[rows[entry]]
            std = 1 / math.sqrt(precision)
            step = std * _excess((pull / precision - depths[j]) / std, rng) - depths[j]
            depths[j] += step
            for entry in range(starts[j], starts[j + 1]):
                errors[rows[entry]] += step * slopes[entry]


@kernel
def _excess(least: float, rng: np.random.Generator) -> float:
    """How far a standard normal exceeds `least`, given that it does (Robert 1995)."""
    rate = (least + math.sqrt(least**2 + 4)) / 2
    while True:
        if least < 0:
            excess = rng.standard_normal() - least
            if excess > 0:
                return excess
        else:
            excess = rng.standard_exponential() / rate
            if not (least + excess - rate) ** 2 / 2 > rng.standard_exponential():
                return excess
