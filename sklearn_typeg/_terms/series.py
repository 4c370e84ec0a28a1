"""Autoregressions beside the field: one for each site, and one that all sites share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from .._inference.prediction.field import FittedField
from .._inference.prediction.process import (
    FittedComponent,
    Remainder,
    SeparableProcess,
    TemporalFactor,
    remainder_of,
)
from .._mesh import Discretisation, Location
from .._mesh.reference import Scattered
from .._model.choice import estimate
from .._model.component import Component, MatrixTerm, Placed, Prior
from .._model.parameters import SMALLEST_STD, Parameters, tangent
from .._model.separable import Separable
from .._model.units import Units, refuse_unless_zero
from .._typing import Array, Values
from .term import Host, RandomEffect, Setting, Situation
from .time import time_range_parameter

_APART = 4.0
"""A series' starting time range is this many times longer than the main field's, or at its second
start this many times shorter than the usual start."""
_BRIEFEST = 4.0
"""The shortest time range of a site's series, in time steps. A series of shorter range would take
the nugget's place."""
_MOST_STEPS = 200
"""The most time steps at which a shared series has weights of its own. Each is tied to every
row."""


@dataclass(frozen=True, kw_only=True)
class _Series(RandomEffect):
    """An AR(1) series with a time range apart from the main field's, which all outputs share."""

    needs_meshless_field = True
    time_range: ClassVar[str]
    kappa: ClassVar[float]
    """The series' kappa in space: infinity if sites are independent, and zero if all share it."""

    @classmethod
    def offered(cls, setting: Setting) -> Self | None:
        if not setting.has_time:
            return None
        return cls.asked("auto") if setting.is_meshless else cls().on_the_mesh()

    def on_the_mesh(self) -> Self:
        return replace(self, wanted=False, reason="the field is on a mesh")

    def units(self, units: Units) -> Values:
        return super().units(units) | {self.time_range: np.array(units.duration)}

    def holding(self, fixed: Values) -> Self:
        if self.wanted is False:
            held = {self.std: fixed.get(self.std, 0) > np.array(SMALLEST_STD)}
            refuse_unless_zero(held, self.std, f"Within a domain there is no {self.name}.")
        return super().holding(fixed)

    def parameters(self, situation: Situation) -> Parameters:
        time_range = {self.time_range: time_range_parameter(situation)}
        return super().parameters(situation) | time_range

    def start(self, simpler: Values, warm: Values, situation: Situation) -> Values:
        slower = {self.time_range: _APART * simpler["time_range"]}
        return slower | super().start(simpler, warm, situation)

    def other_start(self, simpler: Values, situation: Situation) -> Values | None:
        """A second start, with a short time range and all other parameters afresh.

        A main field that has had to stand in for a quick series would not give that up from its
        estimates.
        """
        return {self.time_range: time_range_parameter(situation).value / _APART}

    def separable(self, field: Host) -> Separable | None:
        return Separable(self.std, self.kappa, self.time_range)

    def traced(self, values: Values, units: Units) -> Values:
        if not self.used:
            return {}
        range_ = values[self.time_range][..., 0][()] * units.duration
        return super().traced(values, units) | {self.time_range: range_}

    def attributes(self, values: Values, units: Units) -> Values:
        return {self.time_range: np.array(np.nan)[()]} | super().attributes(values, units)


@dataclass(frozen=True, kw_only=True)
class LocalSeries(_Series):
    """An AR(1) series for each site, which is independent between sites."""

    name = "local series"
    meaning = "an autoregression of each site"
    std, time_range, kappa = "local_std", "local_time_range", np.inf
    differs_by_site = True
    obstacle = "the sites are rarely revisited"

    def parameters(self, situation: Situation) -> Parameters:
        time_range = {self.time_range: time_range_parameter(situation, _BRIEFEST)}
        return super().parameters(situation) | time_range

    def possible(self, situation: Situation) -> bool:
        return situation.revisits


@dataclass(frozen=True, kw_only=True)
class SharedSeries(_Series):
    """A single AR(1) series that is the same at all sites."""

    name = "shared series"
    meaning = "an autoregression that all sites share"
    std, time_range, kappa = "shared_std", "shared_time_range", 0.0

    steps: Array | None = estimate()
    """The times at which the series has weights of its own; None if the field's include it."""

    def added(self, situation: Situation) -> Self:
        """A copy with its own weights, if scattered rows come in a few steps.

        A row's neighbours then lie in many steps. Through them alone, the series could not pool the
        rows of one step, and the changes between steps would be flattened.
        """
        assert situation.times is not None
        steps = np.unique(situation.times)
        is_own = isinstance(situation.nodes, Scattered) and 1 < len(steps) <= _MOST_STEPS
        return replace(self, used=True, steps=steps if is_own else None)

    def parameters(self, situation: Situation) -> Parameters:
        """A series with its own weights has a prior in proportion to the size of its changes.

        That size is std / sqrt(time range). Over a few steps its estimate would often be zero,
        which flattens an index and leaves its intervals too short. The prior would have no maximum
        unless the trend left at least two degrees of freedom to the steps.
        """
        parameters = super().parameters(situation)
        if self.steps is None or _freedom_of_steps(situation) < 2:
            return parameters
        powers = {self.std: 1, self.time_range: -1 / 2}
        return parameters | {k: replace(parameters[k], prior_power=x) for k, x in powers.items()}

    def separable(self, field: Host) -> Separable | None:
        return super().separable(field) if self.steps is None else None

    def component(self, field: Host, discretisation: Discretisation) -> Component | None:
        return (
            None
            if self.steps is None
            else _AtSteps(self.steps, field.n_outputs, discretisation.geometry.n_axes)
        )

    def is_confounded(self, situation: Situation) -> bool:
        """Whether the trend has a drift, a cycle or any covariate."""
        return bool(np.ptp(situation.design, axis=0).max(initial=0) > 1e-6)


def _freedom_of_steps(situation: Situation) -> int:
    """The number of time steps, less that of the patterns among them that the trend can take."""
    assert situation.times is not None
    steps = situation.times[:, None] == np.unique(situation.times)
    trend = np.column_stack([np.ones(len(steps)), situation.design[:, 0]])
    left = steps - trend @ np.linalg.lstsq(trend, steps, rcond=None)[0]
    return int(np.linalg.matrix_rank(left, tol=1e-6))


class _AtSteps(Component):
    """A shared series with a weight at each of the `steps`, and for each output.

    Row t of K is (w_t - a w_(t-1)) / (std sqrt(1 - a^2)), where a is the correlation over the gap.
    """

    def __init__(self, steps: Array, n_outputs: int, n_axes: int) -> None:
        self.steps, self._n_axes, count = steps, n_axes, len(steps)
        ones, weights = np.ones(2 * count - 1), np.arange(count * n_outputs)
        matrix = sparse.coo_array((ones, (np.r_[0:count, 1:count], np.r_[0:count, 0 : count - 1])))
        terms = [
            MatrixTerm(matrix, x, x, np.arange(len(ones)), len(ones))
            for x in weights.reshape(count, -1).T
        ]
        super().__init__(n_outputs, np.ones(len(weights)), len(weights), terms)

    def entries(self, values: Values) -> Array:
        """Each output's diagonal of K and then the entries below it, shape (..., p, entries)."""
        exponents = -2 * np.diff(self.steps) / values[SharedSeries.time_range]
        inverse = (1 - np.exp(2 * exponents)) ** -0.5
        row = np.concatenate([1 + 0 * inverse[..., :1], inverse, -np.exp(exponents) * inverse], -1)
        return row[..., None, :] / values[SharedSeries.std][..., None]

    def coefficients(self, values: Values) -> Array:
        return np.concatenate(np.moveaxis(self.entries(values), -2, 0), axis=-1)

    def prior(self, values: Values) -> Prior:
        return _StepsPrior(self, values)

    def covariance(self, values: Values, lags: Array, noise: Array) -> Array:
        return np.tile(np.diag(values[SharedSeries.std] ** 2), (len(lags), 1, 1))

    @property
    def points(self) -> Array:
        return np.zeros((len(self.steps), self._n_axes))

    def locate(self, rows: Placed) -> Location:
        """The straight line between the two steps around each row's time."""
        nodes, gaps = self.around(rows)
        return Location(nodes, gaps.clip(0)[:, ::-1] / gaps.clip(0).sum(axis=1, keepdims=True))

    def around(self, rows: Placed) -> tuple[Array, Array]:
        """The steps before and after each row, and its lags from them, which beyond an end are
        negative."""
        assert rows.time is not None
        nodes = np.searchsorted(self.steps, rows.time).clip(1, len(self.steps) - 1)[:, None] - [
            1,
            0,
        ]
        return nodes, (rows.time[:, None] - self.steps[nodes]) * [1, -1]

    def fitted(self, field: FittedField) -> FittedComponent:
        values = field.field.values
        return _FittedSteps(self, values[SharedSeries.std], 2 / values[SharedSeries.time_range][0])


@dataclass(frozen=True)
class _StepsPrior:
    """The `Prior` of `_AtSteps`, whose K is small enough to invert."""

    component: _AtSteps
    values: Values

    @property
    def log_det(self) -> float:
        return float(self._log_det(self.values))

    def log_det_gradient(self, probe: Values) -> Array:
        return tangent(self._log_det(probe))

    def solve(self, rhs: Array, v: Array) -> Array:
        return self.field(v[:, None] * (self._inverse.T @ rhs))

    def field(self, noise: Array) -> Array:
        return np.asarray(self._inverse @ noise)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(
            self.component.matrix(self.component.coefficients(self.values)).toarray()
        )

    def _log_det(self, values: Values) -> Array:
        diagonal = self.component.entries(values)[..., : len(self.component.steps)]
        return np.asarray(2 * np.log(diagonal).sum(axis=(-2, -1)))


@dataclass(frozen=True)
class _FittedSteps:
    """The `FittedComponent` of `_AtSteps`, which kriges the series between and beyond its steps."""

    component: _AtSteps
    std: Array
    rate: float
    """The series has the correlation exp(-rate lag)."""

    def locate(self, rows: Placed) -> Location:
        nodes, lags = self.component.around(rows)
        near, between = (
            np.exp(-self.rate * np.abs(lags)),
            np.exp(-self.rate * lags.sum(axis=1))[:, None],
        )
        return Location(nodes, (near - between * near[:, ::-1]) / (1 - between**2))

    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        assert rows.time is not None
        (nodes, lags), known = self.component.around(rows), replicate is not None
        weights = self.locate(rows).weights * known
        left = 1 - (weights * np.exp(-self.rate * np.abs(lags))).sum(axis=1, keepdims=True)
        left = np.where(left > 1e-9, left, 0)
        times = np.column_stack([rows.time, self.component.steps[nodes]])
        combination = np.c_[np.ones(len(rows)), -weights] * (left > 0) / np.sqrt(left.clip(1e-9))
        course, shape = TemporalFactor.of(times, combination, self.rate), _Everywhere(len(self.std))
        return remainder_of(SeparableProcess(left * self.std**2, lambda _: shape, course))


@dataclass(frozen=True)
class _Everywhere:
    """The `SpatialFactor` of a process that is the same at all places."""

    n_outputs: int

    def correlation(self, rows: Array) -> Array:
        return np.ones((self.n_outputs, len(rows), len(rows)))

    def innovations(self, count: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((self.n_outputs, count))

    def at(self, rows: Array, state: Array) -> Array:
        return np.broadcast_to(state, (len(rows), *state.shape))
