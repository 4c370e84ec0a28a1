"""Operators that are built around a main field: their base class, and sums of components."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._inference.prediction.field import FittedField, predicting
from .._inference.prediction.process import FittedComponent, Remainder
from .._linalg import Pattern
from .._mesh import Location, rows_of
from .._model.component import BlockDiagonal, Component, MatrixTerm, Placed, Prior
from .._model.operator import Operator
from .._model.spectrum import Spectrum
from .._typing import Array, Values


class Composite(Operator):
    """An operator that takes its geometry, spectrum and local scale from a `main` field."""

    def __init__(self, main: Operator, h: Array, terms: list[MatrixTerm]) -> None:
        self.main = main
        super().__init__(main.discretisation, main.n_outputs, h, len(h), terms)

    def transfer(self, values: Values, eigenvalues: Array) -> Array:
        return self.main.transfer(values, eigenvalues)

    def kappa(self, values: Values) -> Array:
        return self.main.kappa(values)

    def covariance(self, values: Values, lags: Array, noise: Array) -> Array:
        return self.main.covariance(values, lags, noise)

    def scale_at(self, rows: Placed) -> Array:
        return self.main.scale_at(rows)

    def place(self, points: Array, time: Array | None) -> Placed:
        return self.main.place(points, time)

    def is_outside(self, rows: Placed) -> Array:
        return self.main.is_outside(rows)

    @cached_property
    def edges(self) -> Pattern:
        """The pairs of nodes that a row in any cell of the main field's mesh can depend on."""
        cells, n_nodes = self.mesh.cells, self.n_nodes
        rows = Placed.anonymous(Location(cells, np.ones(cells.shape)), self.mesh, None)
        nodes = self.locate(self.probes(rows)).nodes
        seen = rows_of(np.ones(nodes.shape, bool), nodes, n_nodes)
        return Pattern(sparse.eye_array(n_nodes, dtype=bool, format="csr") + seen.T @ seen)


class Sum(Composite):
    """Independent components that add up: K = blockdiag(K_1, K_2, ...) and A = [A_1, A_2, ...].

    Each K must be square. Type G noise drives the `main` component alone.
    """

    def __init__(self, main: Operator, others: Sequence[Component]) -> None:
        self.parts = [main, *others]
        self.starts = np.cumsum([0, *(part.n_weights for part in self.parts)])
        weights = np.arange(self.starts[-1])
        terms = [part.as_term(weights[start:]) for part, start in zip(self.parts, self.starts)]
        super().__init__(main, np.concatenate([part.h for part in self.parts]), terms)

    def coefficients(self, values: Values) -> Array:
        return np.concatenate([part.coefficients(values) for part in self.parts], axis=-1)

    def prior(self, values: Values) -> Prior:
        return BlockDiagonal([part.prior(values) for part in self.parts], self.starts[1:-1])

    def covariance(self, values: Values, lags: Array, noise: Array) -> Array:
        others = (part.covariance(values, lags, np.eye(len(noise))) for part in self.parts[1:])
        return sum(others, self.main.covariance(values, lags, noise))

    def locate(self, rows: Placed) -> Location:
        return self.joined([part.locate(rows) for part in self.parts])

    def fitted(self, field: FittedField) -> FittedComponent:
        return _FittedSum(self, [predicting(part, field) for part in self.parts])

    def joined(self, locations: list[Location]) -> Location:
        """Join the parts' locations, one for each part, into the projector of the sum.

        Where a row has no node in a part (-1), it gets a node of the main part that it uses anyway.
        """
        firsts, spare = self.starts // self.n_outputs, locations[0].nodes[:, :1]
        nodes = [
            np.where(x.nodes < 0, spare, x.nodes + first) for x, first in zip(locations, firsts)
        ]
        weights = [location.weights for location in locations]
        if weights[0].ndim > 2:  # Kriging gives each output weights of its own.
            weights = [np.atleast_3d(block) * np.ones(self.n_outputs) for block in weights]
        return Location(np.hstack(nodes), np.hstack(weights))

    def probes(self, rows: Placed) -> Placed:
        for part in reversed(self.parts):
            rows = part.probes(rows)
        return rows

    def whole_spectrum(self, values: Values, noise: Array) -> Spectrum:
        return self.main.whole_spectrum(values, noise)

    def variance_factor(self, values: Values, noise: Array) -> Array:
        return self.main.variance_factor(values, noise)

    def longest_range(self, values: Values) -> float:
        return self.main.longest_range(values)

    @property
    def activity(self) -> Array | None:
        return self.main.activity

    @property
    def driven_nodes(self) -> Array:
        return self.main.driven_nodes

    @property
    def points(self) -> Array:
        """The coordinates of all parts' nodes.

        On any axis that only the main part has, such as time, the other parts' nodes lie one step
        before its first.
        """
        main, d = self.main.points, self.geometry.dimension + self.geometry.closed
        before = [2 * first - second for first, second, *_ in map(np.unique, main[:, d:].T)]
        others = (part.points[:, :d] for part in self.parts[1:])
        return np.vstack([main, *(np.c_[x, np.tile(before, (len(x), 1))] for x in others)])


@dataclass(frozen=True)
class _FittedSum:
    """The `FittedComponent` of a `Sum`, which joins its parts' projectors and remainders."""

    whole: Sum
    parts: list[FittedComponent]

    def locate(self, rows: Placed) -> Location:
        return self.whole.joined([part.locate(rows) for part in self.parts])

    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        main, *others = (part.remainder(rows, replicate) for part in self.parts)
        return sum(others, main)
