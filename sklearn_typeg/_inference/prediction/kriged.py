"""A nearest-neighbour field at new rows: kriging from the nodes around them, and its error."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import row_numbers
from ..._mesh import Location
from ..._mesh.reference import earlier_at
from ..._model.component import Placed
from ..._model.nearest_neighbours import NearestNeighbours, pace_of
from ..._model.separable import conditionals, substitute, table_of
from ..._typing import Array
from .field import FittedField
from .innovations import Innovations
from .process import Process, Remainder, scaled

_TYPICAL = 500
"""Training rows, enough to tell what they lose between the time steps."""


class _Kriging(NamedTuple):
    around: Array
    """The nodes that each row is kriged from, or -1."""
    weights: Array
    """Shape (n, nodes, p)."""
    variance: Array
    """Of the error, for Gaussian noise and without any local scale; shape (n, p)."""


class Kriged:
    """Implements `FittedComponent`."""

    def __init__(self, component: NearestNeighbours, fitted: FittedField) -> None:
        field, sites = fitted.field, fitted.data.sites[fitted.data.measured_rows]
        self.component, self.table = component, table_of(component.law.terms, field.values)
        self.paces = [pace_of(field.values) * pace / component.paces[0] for pace in component.paces]
        self.innovations = Innovations(component, field)
        self._last: tuple[Placed, _Kriging] | None = None
        sites = sites[:: len(sites) // _TYPICAL + 1]
        typical = self._kriging(component.place(sites.points, sites.time))
        self._absorbed = typical.variance.mean(axis=0)
        """What lies between the time steps has gone into the fitted nugget."""

    def locate(self, rows: Placed) -> Location:
        around, weights, _ = self._kriging(rows)
        nodes = np.where(around < 0, around[:, :1], around)
        return Location(nodes, weights if weights.shape[-1] > 1 else weights[..., 0])

    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        if replicate is None:
            around = np.zeros((len(rows), 0), int)
            own = seen = np.tile((self.table[..., 0] ** 2).sum(axis=1), (len(rows), 1))
        else:
            around, _, own = self._kriging(rows)
            seen = np.maximum(own - self._absorbed, 0)
        scale = self.component.scale_at(rows.on_mesh) if self.component.moves else 1.0
        variance = seen * scale**2 * self.innovations.variance
        return Remainder([_Error(variance, own, self, rows, around)] if variance.any() else [])

    def given(self, places: Array, times: Array, around: Array, earlier: Array) -> Array:
        """`conditionals` of new points, given the nodes `around` and some `earlier` points."""
        nodes, own = self.component.nodes, np.column_stack([earlier, np.arange(len(places))])
        sets = np.hstack([around, np.where(own < 0, -1, own + len(nodes))])
        places, times = np.vstack([nodes.places, places]), np.append(nodes.node_times, times)
        return conditionals(self.component.law.terms, self.table, places, times, sets)[0]

    def _kriging(self, rows: Placed) -> _Kriging:
        """Both methods ask for the same rows in turn."""
        if (last := self._last) and last[0] is rows:
            return last[1]
        nodes, times, p = self.component.nodes, self.component.times_of(rows), len(self.table)
        node = nodes.node_at(rows.points, times)
        around, new = node[:, None], np.flatnonzero(node < 0)
        weights, variance = np.ones((len(rows), 1, p)), np.zeros((len(rows), p))
        if len(new):
            near = nodes.around(rows.points[new], times[new], self.paces)
            u = self.given(nodes.place(rows.points[new]), times[new], near, near[:, :0])
            more = (0, 0), (0, near.shape[1] - 1)
            around, weights = (
                np.pad(around, more, constant_values=-1),
                np.pad(weights, (*more, (0, 0))),
            )
            around[new], variance[new] = near, u[..., -1].T ** -2
            weights[new] = np.moveaxis(-u[..., :-1] / u[..., -1:], 0, -1)
        self._last = rows, (found := _Kriging(around, weights, variance))
        return found


@dataclass(frozen=True)
class _Error(Process):
    """Jointly, each row is also conditioned on the nearest earlier ones, as the nodes are."""

    variance: Array
    kriging_variance: Array
    field: Kriged
    placed: Placed
    around: Array

    def tails(self, count: int) -> tuple[Array, Array] | None:
        if (own := self.field.innovations.mixture(self.kriging_variance, count)) is None:
            return None
        return np.sqrt(self.variance)[..., None] * own[0], self.variance[..., None] * own[1]

    def covariance(self, rows: Array, rng: np.random.Generator) -> Array:
        sequence = _Sequence(self, rows)
        count, correlation = len(sequence.first), []
        for k in range(self.variance.shape[1]):
            own = sequence.solved(k, sequence.solved(k, np.eye(count), True), False)
            own = np.pad(own / np.sqrt(np.outer(own.diagonal(), own.diagonal())), (0, 1))
            correlation.append(own[sequence.index[:, None], sequence.index])
        return scaled(np.array(correlation), self.variance[rows])

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        sequence = _Sequence(self, np.arange(len(self.variance)))
        noise = self.field.innovations.sample(len(sequence.first), count, rng)
        draws = np.stack([sequence.solved(k, x, False) for k, x in enumerate(noise)], axis=1)
        gain = np.sqrt(self.variance / np.maximum(self.kriging_variance, 1e-300))
        return gain[..., None] * draws[sequence.index]


class _Sequence:
    """The distinct ones among some rows that have an error, in order of time."""

    def __init__(self, error: _Error, rows: Array) -> None:
        self._field, placed = error.field, error.placed[rows]
        component, new = self._field.component, np.flatnonzero(error.kriging_variance[rows, 0])
        places, times = component.nodes.place(placed.points), component.times_of(placed)
        same = row_numbers(np.column_stack([places, times])[new])
        first = np.random.default_rng(0).permutation(np.unique(same, return_index=True)[1])
        first = first[np.argsort(times[new[first]], kind="stable")]
        self.first, self.index = new[first], np.full(len(rows), -1)
        """The rows in order, and each row's place in it."""
        self.index[new] = np.argsort(same[first])[same]
        self._points = places[self.first], times[self.first]
        self._around = error.around[rows[self.first]]

    def solved(self, k: int, x: Array, transposed: bool) -> Array:
        """With output k's triangular factor."""
        (sets, weights), x = self._factor, np.array(x, order="C")
        substitute(sets, np.arange(len(sets)), np.ascontiguousarray(weights[k]), x, transposed)
        return x

    @cached_property
    def _factor(self) -> tuple[Array, Array]:
        earlier = earlier_at(*self._points, self._field.paces)
        weights = self._field.given(*self._points, self._around, earlier)
        sets = np.column_stack([earlier, np.arange(len(earlier))]).astype(np.int32)
        return sets, weights[..., self._around.shape[1] :]
