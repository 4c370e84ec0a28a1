"""The likelihood of a covariance-based model."""

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from ..._model.dense import Covariance
from ..._model.nugget import Nugget
from ..._model.parameters import Space
from ..._typing import Array, Values
from ..data import Data
from ..trend import Trend, without_trend

MAX_VALUES = 5000
"""The most values in one replicate, in a fit or in a joint draw."""
_STEP = 1e-6
"""Of the finite differences, on the optimiser's scale."""


class Replicate:
    """One replicate's measured values, and the Cholesky factor of their covariance."""

    def __init__(self, model: Covariance, values: Values, data: Data, rows: Array) -> None:
        self.rows, self._model, own = rows, model, data[rows]
        self.points, self.measured = own.sites.points, own.observed
        self.y, self.design = own.y[self.measured], own.sites.design[self.measured]
        self._known = own.known[self.measured]
        self.matrix = self.covariance(values)
        if not np.isfinite(self.matrix).all():
            raise np.linalg.LinAlgError("The covariance overflowed.")
        self.root = cholesky(self.matrix, lower=True, check_finite=False)

    def covariance(self, values: Values) -> Array:
        n, p = self.measured.shape
        matrix = self._model.between(values, self.points, self.points)
        matrix[np.arange(n), :, np.arange(n), :] += Nugget(p).covariance(values)
        matrix, measured = matrix.reshape(n * p, n * p), self.measured.ravel()
        matrix = matrix if measured.all() else matrix[np.ix_(measured, measured)]
        matrix[np.diag_indices(len(matrix))] += self._known
        return matrix

    def solve(self, vectors: Array) -> Array:
        return (
            cho_solve((self.root, True), vectors, check_finite=False) if vectors.size else vectors
        )

    def whiten(self, vectors: Array) -> Array:
        if vectors.size == 0:
            return vectors
        return solve_triangular(self.root, vectors, lower=True, check_finite=False)


def replicates_of(model: Covariance, values: Values, data: Data) -> list[Replicate]:
    used = data.measured_rows
    return [Replicate(model, values, data, rows[used[rows]]) for _, rows in data.sites.groups()]


class DenseLikelihood:
    """Implements `Likelihood`. The covariance's own derivatives are finite differences, because
    the Bessel function has no usable derivative in its order."""

    def __init__(
        self, model: Covariance, data: Data, space: Space, x: Array, restricted: bool = False
    ) -> None:
        self._space, self._x = space, x
        self._parts = parts = replicates_of(model, space.values(x), data)
        self._solved = [one.solve(one.design) for one in parts]
        trend = Trend.of([one.design for one in parts], self._solved, [one.y for one in parts])
        self.beta, self._root = trend.beta, trend.root if restricted else None
        self.plain = 0.0
        for one in parts:
            white = one.whiten(one.y - one.design @ self.beta)
            self.plain -= np.log(np.sqrt(2 * np.pi) * np.diag(one.root)).sum() + white @ white / 2
        self.value = self.plain + (trend.restriction if restricted else 0.0)

    def derivatives(self) -> tuple[Array, Array]:
        size, informations = len(self._x), []
        gradient = np.zeros(size)
        for one, solved in zip(self._parts, self._solved):
            alpha = one.solve(one.y - one.design @ self.beta)
            inverse, directions = one.solve(np.eye(len(alpha))), np.zeros((len(alpha), size))
            traced = inverse
            if self._root is not None:
                traced = inverse - (solved @ self._root) @ (solved @ self._root).T
                directions = np.hstack([directions, one.design])
            for i, step in enumerate(_STEP * np.eye(size)):
                change = one.covariance(self._space.values(self._x + step)) - one.matrix
                directions[:, i] = change @ alpha / _STEP
                gradient[i] += (alpha @ directions[:, i] - np.vdot(traced, change) / _STEP) / 2
            informations.append(directions.T @ inverse @ directions / 2)
        return gradient, without_trend(np.sum(informations, axis=0), size)
