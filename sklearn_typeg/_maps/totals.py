"""Totals, means and other statistics of the expected values at many rows, from joint draws.

Only a few draws of all the rows are held at a time. A group with very many rows is drawn at a
weighted sample of them, which adds far less error than the field's own uncertainty has.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._data.table import Table
from .._distribution import Components, PredictiveDistribution
from .._families.expected import with_mean
from .._fitted.interface import SingleField, spatial_model
from .._fitted.kriging import FittedKriging
from .._inference.prediction.predictor import batches
from .._typing import Array

MOST_ROWS = 100_000
"""About the most rows that are drawn jointly."""
_FEWEST_KEPT = 2000
"""The fewest rows in the sample of a group."""
_NUMBERS = 10_000_000
"""About how many drawn values are held in memory at once."""
_DRAWS = 1000
"""The number of joint draws from which the distribution of a block average is estimated."""
_STRATA = 100
"""The number of equal groups of an average's sorted draws. Each becomes one normal component."""
_SMOOTHING = 2
"""The factor on the inner strata's standard deviations, since neighbouring strata must overlap to
give a smooth density. It adds under 1% to the variance."""


@dataclass(frozen=True)
class JointRows:
    """The rows of X, as a model with one field sees them."""

    field: SingleField
    table: Table

    @classmethod
    def of(cls, estimator: Any, X: Any) -> "JointRows":
        fitted, table = spatial_model(estimator), estimator._read(X)
        table = fitted.field_input(table) if isinstance(fitted, FittedKriging) else table
        return cls(joint_field(estimator), table)

    @cached_property
    def forecast(self) -> Any:
        return self.field.at(self.table)

    def blocks(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield joint draws of the expected values, shape (n, p, some), until there are `count`."""
        p = sum(model.encoding.n_outputs for model in self.field.models)
        rounds = min(self.table.n_rows * p * count // _NUMBERS + 1, count)
        for some in np.array_split(np.arange(count), rounds):
            yield self.forecast.draws(len(some), rng, False, True)

    def averages(
        self, weights: sparse.csr_array, unit: float
    ) -> tuple[PredictiveDistribution, bool]:
        """The distribution of each weighted mean over a `unit`, and whether any row is far outside.

        It is shaped like y. Its mean is exact, and the rest is from seeded draws unless it is
        normal.
        """
        mean = weights @ self.forecast.mean(False)
        if (variance := self.field.variance_of_sums(self.table, weights)) is not None:
            found = Components(mean[..., None], np.sqrt(variance)[..., None], np.ones(1))
        else:
            strata = np.sort(self._sums(weights)).reshape(*mean.shape, _STRATA, -1)
            stds = strata.std(axis=-1)
            stds[..., 1:-1] *= _SMOOTHING
            equal = np.full(_STRATA, 1 / _STRATA)
            found = with_mean(strata.mean(axis=-1), stds, equal, mean, self._limits(weights))
        found = Components.of(found.times(np.array(1 / unit)).distribution())
        found = found.map(lambda x: x[:, 0]) if self.field.y_is_1d else found
        return found.distribution(), self.forecast.n_outside > 0

    def _sums(self, weights: sparse.csr_array) -> Array:
        """Seeded draws of the weighted sums, shape (sums, p, `_DRAWS`)."""
        rng, sums = np.random.default_rng(0), []
        for batch, rows in batches(weights, MOST_ROWS):
            blocks = JointRows(self.field, self.table[rows]).blocks(_DRAWS, rng)
            sums.append(np.concatenate([weighted_sums(batch, draws) for draws in blocks], axis=-1))
        return np.concatenate(sums)

    def _limits(self, weights: sparse.csr_array) -> tuple[Array, Array]:
        """The least and the greatest value of each weighted mean, shape (means, p)."""
        exposure = weights @ self.field.models[0].family.exposure_in(
            self.table, self.field.scope.exposure
        )
        each = [
            [
                np.broadcast_to(x, (len(exposure), model.encoding.n_outputs))
                for x in model.family.limits_of_mean(exposure)
            ]
            for model in self.field.models
        ]
        low, high = map(np.hstack, zip(*each))
        return low, high


def joint_field(estimator: Any) -> SingleField:
    """The one field of a fitted estimator, which may be that of a `RegressionKriging`."""
    fitted = spatial_model(estimator)
    field = spatial_model(fitted.field) if isinstance(fitted, FittedKriging) else fitted
    if not isinstance(field, SingleField):
        raise ValueError("Moving windows define no joint distribution. Use a single field.")
    return field


def weighted_sums(weights: sparse.csr_array, draws: Array) -> Array:
    """The sums of `draws`, shape (n, p, count), under each row of `weights`."""
    return (weights @ draws.reshape(len(draws), -1)).reshape(-1, *draws.shape[1:])


def sampled(weights: sparse.csr_array, rng: np.random.Generator) -> sparse.csr_array:
    """The groups' weights, on a sample of the rows of each large group if there are too many.

    A group's rows are cut into runs of equal weight, and one row of each run stands for it. Every
    weighted sum thus keeps its expectation.
    """
    if weights.nnz <= MOST_ROWS:
        return weights
    most = max(MOST_ROWS // weights.shape[0], _FEWEST_KEPT)
    values, kept = weights.data.copy(), np.ones(weights.nnz, bool)
    for group in np.flatnonzero(np.diff(weights.indptr) > most):
        own = slice(*weights.indptr[group : group + 2])
        ends = np.cumsum(np.abs(values[own]))
        picks = np.searchsorted(ends, (np.arange(most) + rng.random(most)) / most * ends[-1])
        counts = np.bincount(picks, minlength=len(ends))
        values[own], kept[own] = np.sign(values[own]) * counts * ends[-1] / most, counts > 0
    starts = np.append(0, np.cumsum(kept))[weights.indptr]
    return sparse.csr_array((values[kept], weights.indices[kept], starts), weights.shape)
