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

_ROUNDS = 8
"""How many times one imputation estimates the trend."""
_SWEEPS = 8
"""The number of Gibbs sweeps over the censored values with each estimate of the trend."""


@dataclass(frozen=True)
class Whitening:
    """The sparse matrix W that turns one output's values into errors of variance one.

    Vectors of values have an entry for every row of the data, measured or not.
    """

    matrix: sparse.csr_array
    rows: Array
    """The row of the data that each error belongs to."""
    design: Array

    @classmethod
    def of(cls, data: Data, k: int, fit: Vecchia, every: bool) -> "Whitening":
        """Output k's whitening under a pilot `fit`, for `every` value or else for a sample."""
        return cls.at(data, k, fit.values, fit.metric, every)

    @classmethod
    def at(cls, data: Data, k: int, values: Values, metric: Array, every: bool) -> "Whitening":
        """Output k's whitening at given Matérn parameters and metric; otherwise like `of`."""
        neighbourhoods, pieces = (
            Neighbourhoods.of(data, k, metric, every),
            spline(float(values["nu"][k])),
        )
        weights, _, _ = neighbourhoods.conditionals(values, k, metric, pieces, pieces[:0])
        matrix = rows_of(weights, neighbourhoods.rows[neighbourhoods.sets], len(data.y))
        return cls(matrix, neighbourhoods.rows[neighbourhoods.sets[:, -1]], data.sites.design[:, k])

    @classmethod
    def independent(cls, data: Data, k: int) -> "Whitening":
        """Output k's whitening for independent values: it only selects the measured rows."""
        rows = np.flatnonzero(data.observed[:, k])[:, None]
        return cls(
            rows_of(np.ones(rows.shape), rows, len(data.y)), rows[:, 0], data.sites.design[:, k]
        )

    @property
    def log_det(self) -> float:
        """The log-determinant of W. Each row of W ends with the weight of its own value."""
        return float(np.log(self.matrix.data[self.matrix.indptr[1:] - 1]).sum())

    def residuals(self, y: Array) -> Array:
        """y less its trend, which is estimated by generalised least squares."""
        y = np.nan_to_num(y)
        return y - self.design @ (self._regression @ (self.matrix @ y))

    def errors(self, y: Array) -> Array:
        """The whitened residuals: W times y less its trend."""
        return self.matrix @ self.residuals(y)

    def marginal(self, y: Array) -> tuple[Array, float]:
        """The errors and the log-determinant that make up the likelihood of y."""
        return self.errors(y), self.log_det

    def imputed(self, y: Array, side: Array, depth: Array, rng: np.random.Generator) -> Array:
        """Draw how far each censored value lies beyond its bound, by Gibbs sweeps from `depth`.

        `side` is -1 or 1 for a value beyond the lower or the upper bound, and otherwise 0.
        """
        censored, depth, y = np.flatnonzero(side), depth.copy(), y.copy()
        columns = sparse.csc_array(
            self.matrix[:, censored] @ sparse.diags_array(1.0 * side[censored])
        )
        for _ in range(_ROUNDS):
            depths, structure = depth[censored], (columns.indptr, columns.indices, columns.data)
            _gibbs(*structure, self.errors(y), depths, _SWEEPS, rng)
            y[censored] += side[censored] * (depths - depth[censored])
            depth[censored] = depths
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
    """Draw each censored value's positive depth in turn, updating `depths` and `errors` in place.

    `starts`, `rows` and `slopes` are a CSC matrix of the errors' derivatives in the depths.
    """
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
    """Draw how far a standard normal exceeds `least`, given that it does (Robert 1995)."""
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
