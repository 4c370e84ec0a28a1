"""A field that follows an autoregression of order one, AR(1), through time."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from .._inference.prediction.field import FittedField
from .._inference.prediction.process import FittedComponent, Remainder, TemporalFactor, remainder_of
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
"""A time counts as on a step if the steps leave less than this share of the variance, which is only
rounding error."""


def decay(values: Values) -> Array:
    """The rate at which correlation falls with the time lag.

    As in space, the correlation at the range is exp(-2), or 0.14.
    """
    return 2 / values["time_range"]


class AR1(Composite):
    """The operator of a field on a mesh that follows an AR(1) process through time.

    K = R kron K_main, with the weights of one time step after those of another. R is bidiagonal,
    with rows (x_t - r x_(t-1)) / sqrt(1 - r^2) for the correlation r over each gap between the
    `steps`, and a first row of x_0. So the field is stationary, and has the covariance of `main` at
    each time. Type G noise drives its innovations. Between two steps the field is interpolated.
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
        diagonal, earlier = self._entries(values)
        temporal = np.concatenate([np.ones((*diagonal.shape[:-1], 1)), diagonal, earlier], axis=-1)
        both = temporal[..., :, None] * self.main.coefficients(values)[..., None, :]
        return both.reshape(*diagonal.shape[:-1], np.prod(both.shape[-2:]))

    def bidiagonal(self, values: Values) -> tuple[Array, Array]:
        """R's diagonal without its first entry, which is 1, and R's subdiagonal."""
        diagonal, earlier = self._entries(values)
        return diagonal[..., self._gap], earlier[..., self._gap]

    def prior(self, values: Values) -> Prior:
        return _AR1Prior(self, values, self.main.prior(values))

    def locate(self, rows: Placed) -> Location:
        assert rows.time is not None
        interval, share = share_of_interval(self.steps, rows.time)
        return self.between(rows, interval, np.column_stack([1 - share, share]))

    def fitted(self, field: FittedField) -> FittedComponent:
        return _FittedAR1(self, field)

    def between(self, rows: Placed, interval: Array, ends: Array) -> Location:
        """The projector that gives the weights `ends`, shape (n, 2), to the two time steps that
        bound each row's `interval`."""
        in_space = self.main.locate(rows)
        first = in_space.nodes + self._per_step * interval[:, None]
        weights = [in_space.weights * ends[:, :1], in_space.weights * ends[:, 1:]]
        return Location(np.hstack([first, first + self._per_step]), np.hstack(weights))

    def probes(self, rows: Placed) -> Placed:
        """The rows, repeated at the middle of every interval between time steps."""
        middles = (self.steps[1:] + self.steps[:-1]) / 2
        repeated = rows[np.tile(np.arange(len(rows)), len(middles))]
        return replace(repeated, time=np.repeat(middles, len(rows)))

    @property
    def driven_nodes(self) -> Array:
        firsts = self._per_step * np.arange(len(self.steps))
        return (firsts[:, None] + self.main.driven_nodes).ravel()

    @property
    def points(self) -> Array:
        """The nodes' coordinates, with time as one more axis.

        On that axis, one time step is as long as the typical spacing of the mesh's nodes.
        """
        places = self.main.points[:, : self.mesh.dimension + self.mesh.closed]
        spacing = np.median(self.main.h) ** (1 / self.mesh.dimension)
        step = np.repeat(np.arange(len(self.steps)), len(places))
        return np.column_stack([np.tile(places, (len(self.steps), 1)), spacing * step])

    def _entries(self, values: Values) -> tuple[Array, Array]:
        """R's diagonal entry and its subdiagonal entry, for each distinct gap between time
        steps."""
        exponent = -decay(values) * self._gaps
        diagonal = 1 / np.sqrt(-np.expm1(2 * exponent))
        return diagonal, -diagonal * np.exp(exponent)

    def _temporal_terms(self) -> list[sparse.coo_array]:
        """The 0/1 matrices of which R is a weighted sum.

        They mark R's first entry, then the diagonal entries of each distinct gap, and then the
        subdiagonal entries of each.
        """
        later = [np.flatnonzero(self._gap == gap) + 1 for gap in range(len(self._gaps))]
        places = [(np.zeros(1, int),) * 2, *((x, x) for x in later), *((x, x - 1) for x in later)]
        shape = (len(self.steps),) * 2
        return [sparse.coo_array((np.ones(len(indices[0])), indices), shape) for indices in places]


@dataclass(frozen=True)
class _AR1Prior:
    """The `Prior` of an `AR1` operator, which factorises into a temporal and a spatial part."""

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
        """Apply the prior covariance K^-1 V K^-T to `rhs`, where V = diag(v).

        K_main^-T is applied as H^-1 K_main times the spatial prior's solve, where H = diag(h).
        """
        main = self.component.main
        matrix = main.matrix(main.coefficients(self.values))
        noise = matrix @ self.spatial.solve(self._by_weight(rhs), main.h) / main.h[:, None]
        return self.field(v[:, None] * self._through_time(noise, transposed=True))

    def field(self, noise: Array) -> Array:
        return self._through_time(self.spatial.field(self._by_weight(noise)), transposed=False)

    def _by_weight(self, columns: Array) -> Array:
        """Rearrange columns of shape (steps x weights, m) into shape (weights, steps x m)."""
        cube = columns.reshape(len(self.component.steps), self.component.main.n_weights, -1)
        return cube.swapaxes(0, 1).reshape(cube.shape[1], -1)

    def _through_time(self, by_weight: Array, transposed: bool) -> Array:
        """Apply R^-1 or R^-T, and undo `_by_weight`."""
        n_steps, (diagonal, earlier) = (
            len(self.component.steps),
            self.component.bidiagonal(self.values),
        )
        series = by_weight.reshape(len(by_weight), n_steps, -1).swapaxes(0, 1).reshape(n_steps, -1)
        bands = (
            [np.r_[0, earlier], np.r_[1, diagonal]]
            if transposed
            else [np.r_[1, diagonal], np.r_[earlier, 0]]
        )
        solved = linalg.solve_banded((0, 1) if transposed else (1, 0), bands, series)
        return np.asarray(solved).reshape(n_steps * len(by_weight), -1)

    def _temporal_log_det(self, values: Values) -> Array:
        diagonal = self.component.bidiagonal(values)[0]
        return 2 * self.component.main.n_weights * np.log(diagonal).sum(axis=-1)


@dataclass(frozen=True)
class _Bridge:
    """The regression of a stationary autoregression on the time steps around each time."""

    interval: Array
    """The index of the time step that begins each time's interval."""
    ends: Array
    """The regression weights on the two steps that bound the interval, shape (n, 2)."""
    share: Array
    """The share of the variance that the two steps leave unexplained, shape (n,)."""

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
    """The `FittedComponent` of an `AR1` operator, which predicts the field at new times.

    At any time the field is its regression on the two nearest steps, plus a new field. Before the
    first step and after the last, the regression weight decays and the new field takes over.
    """

    def __init__(self, component: AR1, fitted: FittedField) -> None:
        model, data, main = fitted.field.model, fitted.data, component.main
        self._component, self._rate = component, float(decay(fitted.field.values)[0])
        driven = FieldModel(main, DrivingNoise(main, model.noise.sharing), model.nugget)
        self._snapshot = snapshot_of(driven, fitted)
        self._absorbed = self._bridge(data.sites[data.measured_rows].time).share.mean()
        """The share of the field's variance that the steps miss at the training times. The fitted
        nugget has absorbed it."""

    def locate(self, rows: Placed) -> Location:
        bridge = self._bridge(rows.time)
        return self._component.between(rows, bridge.interval, bridge.ends)

    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        assert rows.time is not None
        snapshot, free = self._snapshot, TemporalFactor.at(rows.time, self._rate)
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
            TemporalFactor.of(times, weights, self._rate),
            np.maximum(share - self._absorbed, 0),
        )
        return rest + remainder_of(snapshot.on_mesh(rows, unseen, bridged))

    def _bridge(self, times: Array | None) -> _Bridge:
        return _Bridge.of(self._component.steps, times, self._rate)
