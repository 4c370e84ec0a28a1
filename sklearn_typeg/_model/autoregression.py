"""A field that follows an autoregression of order one, AR(1), through time."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from .._mesh import Location
from .._mesh.time_steps import share_of_interval
from .._typing import Array, Values
from .component import Placed, Prior, Term
from .composite import Composite
from .operator import Operator
from .parameters import tangent


def decay(values: Values) -> Array:
    """The rate at which correlation falls. As in space, it is exp(-2), or 0.14, at the range."""
    return 2 / values["time_range"]


class AR1(Composite):
    """K = R kron K_main, with the weights of one time step after those of another.

    R is bidiagonal, with rows (x_t - r x_(t-1)) / sqrt(1 - r^2) for the correlation r over each
    gap between the `steps`, and a first row of x_0. So the field is stationary, and has the
    covariance of `main` at each time. Type G noise drives its innovations. Between two steps it is
    interpolated.
    """

    def __init__(self, main: Operator, steps: Array) -> None:
        self.steps, self._per_step = steps, main.n_weights // main.n_outputs
        self._gaps, self._gap = np.unique(np.round(np.diff(steps), 12), return_inverse=True)
        weights, spatial = np.arange(len(steps) * main.n_weights), main.term_matrices()
        terms = [
            Term(sparse.kron(temporal, matrix, "coo"), weights, weights)
            for temporal in self._temporal_terms()
            for matrix in spatial
        ]
        super().__init__(main, np.tile(main.h, len(steps)), terms)

    def coefficients(self, values: Values) -> Array:
        own, earlier = self._entries(values)
        temporal = np.concatenate([np.ones((*own.shape[:-1], 1)), own, earlier], axis=-1)
        both = temporal[..., :, None] * self.main.coefficients(values)[..., None, :]
        return both.reshape(*own.shape[:-1], np.prod(both.shape[-2:]))

    def bidiagonal(self, values: Values) -> tuple[Array, Array]:
        """R's diagonal after its first one, and the entries to the left of those."""
        own, earlier = self._entries(values)
        return own[..., self._gap], earlier[..., self._gap]

    def prior(self, values: Values) -> Prior:
        return _Separable(self, values, self.main.prior(values))

    def locate(self, rows: Placed) -> Location:
        assert rows.time is not None
        interval, share = share_of_interval(self.steps, rows.time)
        return self.between(rows, interval, np.column_stack([1 - share, share]))

    def between(self, rows: Placed, interval: Array, ends: Array) -> Location:
        """With weights `ends` on the two steps of each row's interval."""
        own = self.main.locate(rows)
        first = own.nodes + self._per_step * interval[:, None]
        weights = [own.weights * ends[:, :1], own.weights * ends[:, 1:]]
        return Location(np.hstack([first, first + self._per_step]), np.hstack(weights))

    def probes(self, rows: Placed) -> Placed:
        """Each of the rows in each interval."""
        middles = (self.steps[1:] + self.steps[:-1]) / 2
        each = rows[np.tile(np.arange(len(rows)), len(middles))]
        return Placed(each.points, each.on_mesh, np.repeat(middles, len(rows)))

    @property
    def driven_nodes(self) -> Array:
        firsts = self._per_step * np.arange(len(self.steps))
        return (firsts[:, None] + self.main.driven_nodes).ravel()

    @property
    def points(self) -> Array:
        """With time as one more axis, on which a step is like the spacing of the nodes."""
        places = self.main.points[:, : self.mesh.dimension + self.mesh.closed]
        spacing = np.median(self.elements.h) ** (1 / self.mesh.dimension)
        step = np.repeat(np.arange(len(self.steps)), len(places))
        return np.column_stack([np.tile(places, (len(self.steps), 1)), spacing * step])

    def _entries(self, values: Values) -> tuple[Array, Array]:
        """R's two entries for each distinct gap."""
        exponent = -decay(values) * self._gaps
        own = 1 / np.sqrt(-np.expm1(2 * exponent))
        return own, -own * np.exp(exponent)

    def _temporal_terms(self) -> list[sparse.coo_array]:
        """The places in R of its first one, of each gap's diagonal, and of each one's other."""
        later = [np.flatnonzero(self._gap == gap) + 1 for gap in range(len(self._gaps))]
        places = [(np.zeros(1, int),) * 2, *((x, x) for x in later), *((x, x - 1) for x in later)]
        shape = (len(self.steps),) * 2
        return [sparse.coo_array((np.ones(len(one[0])), one), shape) for one in places]


@dataclass(frozen=True)
class _Separable:
    component: AR1
    values: Values
    spatial: Prior

    @property
    def log_det(self) -> float:
        spatial = len(self.component.steps) * self.spatial.log_det
        return spatial + float(self._temporal_log_det(self.values))

    def log_det_gradient(self, probe: Values) -> Array:
        spatial = len(self.component.steps) * self.spatial.log_det_gradient(probe)
        return spatial + tangent(self._temporal_log_det(probe))

    def solve(self, rhs: Array, v: Array) -> Array:
        """K^-1 V K^-T, in which K_main^-T is H^-1 K_main times that operator's own solve."""
        main = self.component.main
        matrix = main.matrix(main.coefficients(self.values))
        noise = matrix @ self.spatial.solve(self._by_weight(rhs), main.h) / main.h[:, None]
        return self.field(v[:, None] * self._through_time(noise, transposed=True))

    def field(self, noise: Array) -> Array:
        return self._through_time(self.spatial.field(self._by_weight(noise)), transposed=False)

    def _by_weight(self, columns: Array) -> Array:
        """From (steps x weights, m) to (weights, steps x m)."""
        cube = columns.reshape(len(self.component.steps), self.component.main.n_weights, -1)
        return cube.swapaxes(0, 1).reshape(cube.shape[1], -1)

    def _through_time(self, by_weight: Array, transposed: bool) -> Array:
        """Apply R^-1 or R^-T, and undo `_by_weight`."""
        n_steps, (own, earlier) = len(self.component.steps), self.component.bidiagonal(self.values)
        series = by_weight.reshape(len(by_weight), n_steps, -1).swapaxes(0, 1).reshape(n_steps, -1)
        bands = (
            [np.r_[0, earlier], np.r_[1, own]] if transposed else [np.r_[1, own], np.r_[earlier, 0]]
        )
        solved = linalg.solve_banded((0, 1) if transposed else (1, 0), bands, series)
        return np.asarray(solved).reshape(n_steps * len(by_weight), -1)

    def _temporal_log_det(self, values: Values) -> Array:
        own = self.component.bidiagonal(values)[0]
        return 2 * self.component.main.n_weights * np.log(own).sum(axis=-1)
