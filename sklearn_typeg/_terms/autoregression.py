"""A field that follows an autoregression of order one, AR(1), through time."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from .._inference.prediction.field import FittedField
from .._inference.prediction.process import Course, FittedComponent, Remainder, remainder_of
from .._inference.prediction.snapshot import snapshot_of
from .._mesh import Location
from .._mesh.time_steps import interval_of, share_of_interval
from .._model.component import MatrixTerm, Placed, Prior
from .._model.field import FieldModel
from .._model.noise import DrivingNoise
from .._model.operator import Operator
from .._model.parameters import tangent
from .._typing import Array, Values
from .composite import Composite

_ON_A_STEP = 1e-9
"""A smaller share of the variance is rounding."""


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
            MatrixTerm(sparse.kron(temporal, matrix, "coo"), weights, weights)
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

    def fitted(self, field: FittedField) -> FittedComponent:
        return _FittedAR1(self, field)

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


@dataclass(frozen=True)
class _Bridge:
    """The regression of a stationary autoregression on the time steps around each time."""

    interval: Array
    ends: Array
    """The weights on its two steps."""
    share: Array
    """Of the variance, that those leave."""

    @classmethod
    def of(cls, steps: Array, times: Array | None, rate: float) -> "_Bridge":
        assert times is not None
        interval = interval_of(steps, times)
        since, until = times - steps[interval], steps[interval + 1] - times
        near = np.exp(-rate * np.abs([since, until]))
        loose = -np.expm1(-2 * rate * np.abs([until, since]))
        ends = near * loose / -np.expm1(-2 * rate * (np.abs(since) + np.abs(until)))
        ends = np.where((since < 0) | (until < 0), near * [since < 0, until < 0], ends)
        return cls(interval, ends.T, np.maximum(1 - (ends * near).sum(axis=0), 0))


class _FittedAR1:
    """At any time the field is its regression on the two nearest steps, plus a new field.

    Before the first step and after the last, the weight decays and the new field takes over.
    """

    def __init__(self, component: AR1, fitted: FittedField) -> None:
        model, data, main = fitted.field.model, fitted.data, component.main
        self._component, self._rate = component, float(decay(fitted.field.values)[0])
        driven = FieldModel(main, DrivingNoise(main, model.noise.sharing), model.nugget)
        self._snapshot = snapshot_of(driven, fitted)
        self._absorbed = self._bridge(data.sites[data.measured_rows].time).share.mean()
        """The share of the field that lies between steps, and so in the fitted nugget."""

    def locate(self, rows: Placed) -> Location:
        bridge = self._bridge(rows.time)
        return self._component.between(rows, bridge.interval, bridge.ends)

    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        assert rows.time is not None
        snapshot, free = self._snapshot, Course.at(rows.time, self._rate)
        rest = Remainder([], snapshot.subgrid(rows, 1.0, free), snapshot.parts(rows.on_mesh))
        if replicate is None:
            return rest + remainder_of(snapshot.on_mesh(rows, 1.0, free))
        bridge, steps = self._bridge(rows.time), self._component.steps
        share = bridge.share[:, None]
        # A stationary series less its regression on the steps.
        weights = np.column_stack([np.ones(len(rows)), -bridge.ends])
        weights *= (share > _ON_A_STEP) / np.sqrt(np.maximum(share, _ON_A_STEP))
        times = np.column_stack([rows.time, steps[bridge.interval], steps[bridge.interval + 1]])
        bridged, unseen = (
            Course.of(times, weights, self._rate),
            np.maximum(share - self._absorbed, 0),
        )
        return rest + remainder_of(snapshot.on_mesh(rows, unseen, bridged))

    def _bridge(self, times: Array | None) -> _Bridge:
        return _Bridge.of(self._component.steps, times, self._rate)
