"""Predictions for rows that are polygons: the mean of the predictions at their pieces."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._mesh import Location
from ..._model.component import Placed
from ..._typing import Array
from .field import FittedField
from .interpolant import in_batches, projector_of
from .process import FittedComponent, Process, Remainder

_FACTORISATIONS = 8
"""The most draws of a type G model over which the variance of an average is taken."""
_WIDEST = 1000
"""The most weights in an average whose variance is sought in the selected inverse."""
_PAIRS = 5_000_000
"""About the number of pairs of weights that are looked up at once."""


@dataclass(frozen=True)
class Averaged:
    """The `inner` `FittedComponent`, averaged over the polygon of each row that has one."""

    inner: FittedComponent
    fitted: FittedField

    def locate(self, rows: Placed) -> Location:
        if rows.support is None:
            return self.inner.locate(rows)
        pieces, shares = self.fitted.field.model.operator.pieces(rows)
        return replace(self.inner.locate(pieces), shares=shares)

    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        """The mean of the pieces' remainders. A polygon needs no `lift` to hide the cells."""
        if rows.support is None:
            return self.inner.remainder(rows, replicate)
        pieces, shares = self.fitted.field.model.operator.pieces(rows)
        rest, is_point = self.inner.remainder(pieces, replicate), rows.support.polygon < 0
        lift = shares @ (rest.lift + np.zeros((len(pieces), self.fitted.data.n_outputs)))
        return Remainder(
            [_Mean(process, shares) for process in rest.processes],
            rest.subgrid and _Mean(rest.subgrid, shares),
            lift=is_point[:, None] * lift,
            follows_noise=rest.follows_noise,
        )


class _Mean(Process):
    """Weighted means of a process, each by a row of `shares`."""

    def __init__(self, process: Process, shares: sparse.csr_array) -> None:
        self._process, self._shares = process, shares

    @cached_property
    def variance(self) -> Array:  # type: ignore[override]
        variance, several = self._shares @ self._process.variance, np.diff(self._shares.indptr) > 1
        if variance[several].any():
            rng = np.random.default_rng(0)
            variance[several] = self._process.sum_variance(self._shares[several], rng)
        return np.asarray(variance)

    def covariance(self, rows: Array, rng: np.random.Generator) -> Array:
        return self._process.sum_covariance(self._shares[rows], rng)

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        n_pieces, p = self._process.variance.shape
        batches = in_batches(np.arange(count), n_pieces * p)
        each = (self._process.draws(len(some), rng).reshape(n_pieces, -1) for some in batches)
        return np.dstack([(self._shares @ x).reshape(-1, p, x.shape[1] // p) for x in each])

    def sum_variance(self, weights: sparse.csr_array, rng: np.random.Generator) -> Array:
        return self._process.sum_variance(weights @ self._shares, rng)


def variance_of_averages(fitted: FittedField, code: int, location: Location) -> Array:
    """The posterior variance of the interpolant's averages, given the mixing variables; (n, p).

    The selected inverse holds that of a training polygon, and any other takes a solve.
    """
    operator = fitted.field.model.operator
    projector = projector_of(location, fitted.spreads[code], operator.n_weights)
    projector.eliminate_zeros()
    variance, widths = np.zeros(projector.shape[0]), np.diff(projector.indptr).astype(np.int64)
    narrow = np.flatnonzero(widths <= _WIDEST)
    draws = np.unique(np.arange(_FACTORISATIONS) * fitted.n_draws // _FACTORISATIONS)
    for posterior, _ in fitted.posteriors(code, draws):
        left = np.ones(len(variance), bool)
        for rows in np.array_split(narrow, (widths[narrow] ** 2).sum() // _PAIRS + 1):
            pairs = operator.pattern.quadratic(projector[rows], projector[rows])
            left[rows] = False
            left[np.repeat(rows, np.diff(pairs.indptr))[pairs.indices < 0]] = True
            if len(known := np.flatnonzero(~left[rows])):
                variance[rows[known]] += pairs[known] @ posterior.covariance
        for rows in in_batches(np.flatnonzero(left), operator.n_weights) if left.any() else ():
            loads = projector[rows].T.toarray()
            variance[rows] += (loads * posterior.factor.solve(loads)).sum(axis=0)
    return np.maximum(variance, 0).reshape(len(location), -1) / len(draws)
