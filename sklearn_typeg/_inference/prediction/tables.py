"""Tables of the posterior at the mesh's nodes, so that marginal predictions never factorise."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from threading import Lock

import numpy as np

from ..._linalg import Pattern
from ..._mesh import Location, rows_of
from ..._model.field import Field
from ..._typing import Array
from ..posterior import Posterior, Weights

_GAIN_EVERY = 5
"""The trend's `gain` is averaged over one draw in this many, as it adds little to the spread."""
_PAIRS = 2_000_000
"""The number of pairs of nodes whose covariances are looked up at once."""


@dataclass(frozen=True)
class Tables:
    """The field's posterior at the nodes of the mesh, for each of m draws of v and u."""

    edges: Pattern
    mean: Array
    """The posterior mean of the weights, shape (nodes, p, m)."""
    covariance: Array
    """The posterior covariance of each pair of nodes that share a cell, shape (edges, p, m)."""
    activity: Array
    """The noise's local variance over its mean, shape (nodes, p, m)."""
    gain: Array
    """Minus the derivative of the posterior mean in beta, shape (nodes, p, r)."""
    trend_information: Array
    """The information on beta given the mixing variables, averaged over their draws."""
    trend_scores: Array
    """The score of beta given each draw, shape (r, m). It is zero if any value is censored."""

    @classmethod
    def of(
        cls,
        field: Field,
        draws: Iterable[tuple[Posterior, Weights]],
        count: int,
        n_coefficients: int,
        per_covariance: int = 1,
    ) -> "Tables":
        """Tabulate one replicate's `count` posteriors, each of which comes with its mean."""
        tabulator = Tabulator(field, count, n_coefficients, per_covariance)
        for draw, (posterior, weights) in enumerate(draws):
            tabulator.add(draw, posterior, weights)
        return tabulator.tables

    def pooled(self) -> "Tables":
        """Tables of a single draw, which has the mean and covariance of the whole mixture."""
        count = self.mean.shape[-1]
        if count == 1:
            return self
        mean, rows = self.mean.mean(axis=-1, keepdims=True), self.edges.rows
        covariance = self.covariance.mean(axis=-1, keepdims=True)
        for draw in range(count):
            deviation = self.mean[..., draw, None] - mean
            covariance += deviation[rows] * deviation[self.edges.columns] / count
        activity = self.activity.mean(axis=-1, keepdims=True)
        return replace(self, mean=mean, covariance=covariance, activity=activity)

    @cached_property
    def variance(self) -> Array:
        """The posterior variance at the nodes, shape (nodes, p, m).

        Each row of the pattern ends on its diagonal.
        """
        return self.covariance[self.edges.indptr[1:] - 1]

    def scaled(self, taper: Array, spread: Array) -> "Tables":
        """A copy with the means times `taper` by node, and the deviations times `spread`.

        `spread` has shape (nodes, p).
        """
        factors = spread[self.edges.rows] * spread[self.edges.columns]
        taper = taper[:, None, None]
        covariance = self.covariance * factors[..., None]
        return replace(self, mean=taper * self.mean, covariance=covariance, gain=taper * self.gain)

    def variance_at(self, location: Location) -> Array:
        """The posterior variance of the interpolant at located points, shape (n, p, m).

        Two nodes that share no edge are far apart among the data, and count as independent.
        An average gets the mean of its points' variances, which is only an upper bound.
        """
        if each := location.by_output():
            return np.stack(
                [self.variance_at(output_location)[:, k] for k, output_location in enumerate(each)],
                axis=1,
            )
        (first, second), table = np.triu_indices(location.nodes.shape[1]), self.covariance
        variance = np.empty((len(location.nodes), table[0].size))
        for rows in np.array_split(
            np.arange(len(variance)), len(variance) * len(first) // _PAIRS + 1
        ):
            nodes, weights = location.nodes[rows], location.weights[rows]
            slots = self.edges.slots(nodes[:, first], nodes[:, second])
            products = (
                weights[:, first] * weights[:, second] * (1 + (first < second)) * (slots >= 0)
            )
            pairs = rows_of(products, np.maximum(slots, 0), len(table))
            variance[rows] = pairs @ table.reshape(len(table), -1)
        variance = variance if location.shares is None else location.shares @ variance
        return np.maximum(variance, 0).reshape(len(variance), *table.shape[1:])


class Tabulator:
    """Fills the `tables` of one replicate, a draw at a time, in any order and on any thread."""

    def __init__(self, field: Field, count: int, n_coefficients: int, per_covariance: int) -> None:
        operator = field.model.operator
        p, n, edges = operator.n_outputs, operator.edges.n, operator.edges
        output = np.arange(p)
        self._slots = operator.pattern.slots(
            edges.rows[:, None] * p + output, edges.columns[:, None] * p + output
        )
        shares = operator.transfer(field.values, np.zeros(1))[0] ** 2
        self._shares = shares / (shares @ np.diag(field.noise_covariance))[:, None]
        self._field, self._per_covariance = field, per_covariance
        self._waiting: dict[int, tuple[Array, Array]] = {}
        self._n_summed, self._lock = 0, Lock()
        self.tables = Tables(
            edges,
            mean=np.empty((n, p, count)),
            covariance=np.empty((edges.size, p, count)),
            activity=np.ones((n, p, count)),
            gain=np.zeros((n, p, n_coefficients)),
            trend_information=np.zeros((n_coefficients,) * 2),
            trend_scores=np.zeros((n_coefficients, count)),
        )

    def add(self, draw: int, posterior: Posterior, weights: Weights) -> None:
        """Enter the posterior of draw number `draw`, whose mean is `weights`."""
        field, operator, tables = self._field, self._field.model.operator, self.tables
        n, p, _ = tables.mean.shape
        tables.mean[..., draw] = weights.w[: n * p].reshape(n, p)
        if draw % self._per_covariance == 0:
            sharing = slice(draw, draw + self._per_covariance)
            tables.covariance[..., sharing] = posterior.covariance[self._slots][..., None]
        if field.model.noise.outputs:
            ratio = (posterior.variance / operator.h)[: n * p].reshape(n, p)
            tables.activity[..., draw] = ratio * np.diag(field.noise_covariance) @ self._shares.T
        if operator.activity is not None:
            tables.activity[: len(operator.activity), :, draw] *= operator.activity
        if not len((seen := posterior.observations).censored):
            tables.trend_scores[:, draw] = posterior.weigh(weights.residual) @ seen.design
        if draw % _GAIN_EVERY == 0:
            if len(tables.trend_scores) > p:  # There is more in beta than the intercepts.
                posterior = posterior.without_imputation(weights)
            gain = posterior.gain[: n * p].reshape(tables.gain.shape)
            self._average(draw // _GAIN_EVERY, gain, posterior.trend_information)

    def _average(self, turn: int, gain: Array, information: Array) -> None:
        """Add one draw's gain and trend information to their averages.

        They are summed in the order of the draws, so that rounding does not depend on the threads.
        """
        share = 1 / -(-self.tables.mean.shape[-1] // _GAIN_EVERY)
        with self._lock:
            self._waiting[turn] = gain, information
            while self._n_summed in self._waiting:
                gain, information = self._waiting.pop(self._n_summed)
                self.tables.gain[...] += share * gain
                self.tables.trend_information[...] += share * information
                self._n_summed += 1


def interpolate(location: Location, table: Array) -> Array:
    """Interpolate a table, whose first axis is the nodes, to located points."""
    if each := location.by_output():
        return np.stack(
            [interpolate(output_location, table[:, k]) for k, output_location in enumerate(each)],
            axis=1,
        )
    flat = table.reshape(len(table), table[0].size)
    return (location.projector(len(table)) @ flat).reshape(len(location), *table.shape[1:])
