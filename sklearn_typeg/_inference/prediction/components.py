"""How each latent component of a fitted model is carried to new rows.

A prediction is A w plus a remainder, and each component gives its share of both. `marginal` and
`joint` need know nothing else of the model.
"""

from dataclasses import dataclass

import numpy as np

from ..._mesh import Location
from ..._mesh.rings import Rings
from ..._mesh.time_steps import interval_of
from ..._model.autoregression import AR1, decay
from ..._model.component import Component, Placed
from ..._model.composite import Sum
from ..._model.field import Field, FieldModel
from ..._model.nearest_neighbours import NearestNeighbours
from ..._model.noise import DrivingNoise
from ..._model.operator import Operator
from ..._model.random_effects import IID, BySite
from ..._typing import Array
from .field import FittedField
from .in_space import FieldInSpace
from .kriged import Kriged
from .process import Course, FittedComponent, Independent, Process, Remainder
from .smoothing import Smoothed
from .snapshot import Snapshot

_ON_A_STEP = 1e-9
"""A smaller share of the variance is rounding."""


def fitted_component(fitted: FittedField) -> FittedComponent:
    """That of the whole model."""
    operator = fitted.field.model.operator
    whole = _fitted(operator, operator, fitted)
    return Smoothed(whole, fitted, Rings(fitted.mesh, operator.elements.pattern))


def _fitted(part: Component, whole: Component, fitted: FittedField) -> FittedComponent:
    if isinstance(part, Sum):
        return _FittedSum(part, [_fitted(one, whole, fitted) for one in part.parts])
    if isinstance(part, AR1):
        return _FittedAR1(part, fitted)
    if isinstance(part, NearestNeighbours):
        return Kriged(part, fitted)
    if isinstance(part, IID):
        return _FittedIID(part, fitted.field.values[part.std] ** 2)
    if fitted.in_space:
        return FieldInSpace(fitted)
    assert isinstance(part, Operator) and isinstance(whole, Sum)
    snapshot = _snapshot(FieldModel.gaussian(part, fitted.field.model.nugget), fitted)
    return _FittedStatic(snapshot, [one for one in whole.parts if isinstance(one, BySite)])


@dataclass(frozen=True)
class _FittedSum:
    whole: Sum
    parts: list[FittedComponent]

    def locate(self, rows: Placed) -> Location:
        return self.whole.joined([part.locate(rows) for part in self.parts])

    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        main, *others = (part.remainder(rows, replicate) for part in self.parts)
        return sum(others, main)


@dataclass(frozen=True)
class _FittedIID:
    """A level that the fit did not see gets the prior."""

    component: IID
    variance: Array

    def locate(self, rows: Placed) -> Location:
        return self.component.locate(rows)

    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        new = (self.component.level_of(rows) < 0) | (replicate is None)
        variance, root = new[:, None] * self.variance, np.eye(len(self.variance))
        return _of(Independent(variance, self.component.keys(rows), root))


@dataclass(frozen=True)
class _FittedStatic:
    """A field that is the same at all times. A site's own effect has absorbed its subgrid part."""

    snapshot: Snapshot
    effects: list[BySite]

    def locate(self, rows: Placed) -> Location:
        return rows.on_mesh

    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        always, snapshot = Course.constant(len(rows)), self.snapshot
        if replicate is None:
            return _of(snapshot.on_mesh(rows, 1.0, always), snapshot.subgrid(rows, 1.0, always))
        new = np.all([one.level_of(rows) < 0 for one in self.effects], axis=0)
        return _of(snapshot.subgrid(rows, np.reshape(new, (-1, 1)), always))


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
        self._snapshot = _snapshot(driven, fitted)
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
            return rest + _of(snapshot.on_mesh(rows, 1.0, free))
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
        return rest + _of(snapshot.on_mesh(rows, unseen, bridged))

    def _bridge(self, times: Array | None) -> _Bridge:
        return _Bridge.of(self._component.steps, times, self._rate)


def _snapshot(model: FieldModel, fitted: FittedField) -> Snapshot:
    sites = np.unique(fitted.data.sites.points[fitted.data.measured_rows], axis=0)
    return Snapshot(Field(model, fitted.field.values), fitted.mesh.locate(sites))


def _of(*processes: Process) -> Remainder:
    """Those that have any variance."""
    return Remainder([process for process in processes if process.variance.any()])
