"""Predictions from a field in time, each row on its own.

Given the moving field at the knots, its value at any other time is a weighted sum of the two
nearest, plus a new field that the data say nothing of. Before the first knot and after the last,
the weight decays and the new field takes over.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._mesh import Location
from ..._mesh.knots import interval_of
from ..._model.field import Field, FieldModel
from ..._model.noise import DrivingNoise
from ..._model.time_operator import TimeOperator, decay
from ..._typing import Array
from ..data import Sites
from .field import FittedField
from .marginal import FieldMarginal
from .prior import noise_variance
from .subgrid import Subgrid
from .tables import Tables


@dataclass(frozen=True)
class Bridge:
    """The regression of a stationary autoregression on the knots around each time."""

    interval: Array
    ends: Array
    """The weights on its two knots."""
    share: Array
    """Of the variance, that those leave."""

    @classmethod
    def of(cls, knots: Array, times: Array, rate: float) -> "Bridge":
        interval = interval_of(knots, times)
        since, until = times - knots[interval], knots[interval + 1] - times
        near = np.exp(-rate * np.abs([since, until]))
        loose = -np.expm1(-2 * rate * np.abs([until, since]))
        ends = near * loose / -np.expm1(-2 * rate * (np.abs(since) + np.abs(until)))
        ends = np.where((since < 0) | (until < 0), near * [since < 0, until < 0], ends)
        return cls(interval, ends.T, np.maximum(1 - (ends * near).sum(axis=0), 0))


class Snapshot:
    """The moving field at one time, or the lasting one, as a field in space."""

    def __init__(self, field: Field, training: Location) -> None:
        self.field, self._subgrid = field, Subgrid(field, training)

    def on_mesh(self, location: Location) -> Array:
        """The prior variance of the interpolant, shape (n, p).

        It is the mesh's own, which the fit matched to the data. With a range far beyond the mesh,
        as in a city's network, that is much more than sigma^2.
        """
        p, weights = self.field.model.operator.n_outputs, location.weights
        index = location.nodes[:, None, :] * p + np.arange(p)[:, None]
        corners = self._covariance[index[..., :, None], index[..., None, :]]
        return np.maximum(np.einsum("na,npab,nb->np", weights, corners, weights), 0)

    def detail(self, location: Location) -> Array:
        """The variance that the mesh does not resolve. Outside it, that is all."""
        detail = self._subgrid(location) * self.field.model.operator.activity_at(location)
        return np.where(location.inside[:, None], detail, np.diag(self.field.site_covariance))

    @cached_property
    def _covariance(self) -> Array:
        """The prior's of the weights. A mesh in time is small enough for it."""
        variance = noise_variance(self.field)
        return self.field.prior.solve(np.eye(len(variance)), variance)


class Snapshots:
    """What all predictions from one fitted field in time share."""

    def __init__(self, fitted: FittedField) -> None:
        model, values, data = fitted.field.model, fitted.field.values, fitted.data
        assert isinstance(model.operator, TimeOperator) and data.sites.time is not None
        self.fitted, self.operator, self.rate = fitted, model.operator, float(decay(values)[0])
        moving, lasting = self.operator.moving, self.operator.lasting
        training = fitted.mesh.locate(np.unique(data.sites.points[data.measured_rows], axis=0))
        driven = FieldModel(moving, DrivingNoise(moving, model.noise.sharing), model.nugget)
        self.moving, self.lasting = Snapshot(Field(driven, values), training), None
        if lasting is not None:
            self.lasting = Snapshot(
                Field(FieldModel.gaussian(lasting, model.nugget), values), training
            )
        self.site_variance = values.get("site_std", np.zeros(data.n_outputs)) ** 2
        self.absorbed = self.bridge(data.sites.time[data.measured_rows]).share.mean()
        """The share of the moving field that lies between knots, and so in the fitted nugget."""

    def bridge(self, times: Array) -> Bridge:
        return Bridge.of(self.operator.knots, times, self.rate)


@dataclass(frozen=True)
class Unseen:
    """The variances of what the weights do not hold, each of shape (n, p)."""

    moving: Array
    lasting: Array
    """New fields on the mesh. The second is that of a replicate without data."""
    moving_detail: Array
    lasting_detail: Array
    site: Array

    @property
    def total(self) -> Array:
        return self.moving + self.lasting + self.moving_detail + self.lasting_detail + self.site


class TimeMarginal(FieldMarginal):
    """Implements `Marginal`. Without `conditional`, `unseen` is the whole prior."""

    def __init__(self, snapshots: Snapshots, sites: Sites, conditional: bool = True) -> None:
        assert sites.time is not None
        fitted, self._snapshots = snapshots.fitted, snapshots
        self.in_space, self.bridge = fitted.mesh.locate(sites.points), snapshots.bridge(sites.time)
        self.seen = conditional & (sites.replicate < len(fitted.replicates))
        """Whether each row's replicate has data."""
        location = snapshots.operator.placed(
            sites.points, self.in_space, self.bridge.interval, self.bridge.ends
        )
        super().__init__(fitted, sites, location)
        self.n_outside = int((~self.in_space.inside).sum())

    @cached_property
    def scale(self) -> Array:
        return self._snapshots.operator.moving.scale_at(self.in_space)

    @cached_property
    def unseen(self) -> Unseen:
        own, seen = self._snapshots, self.seen[:, None]
        share = np.where(seen, np.maximum(self.bridge.share - own.absorbed, 0)[:, None], 1)
        new_site = ~seen | (own.operator.site_of(self._sites.points) < 0)[:, None]
        moving = share * own.moving.on_mesh(self.in_space)
        lasting = own.lasting.on_mesh(self.in_space) if own.lasting else 0 * moving
        lasting_detail = own.lasting.detail(self.in_space) if own.lasting else 0 * moving
        return Unseen(
            moving=moving,
            lasting=~seen * lasting,
            moving_detail=own.moving.detail(self.in_space),
            lasting_detail=new_site * lasting_detail,
            site=new_site * own.site_variance,
        )

    def _variances(self, tables: list[Tables]) -> Array:
        variances = np.zeros((len(self._sites), *tables[0].mean.shape[1:]))
        for code, rows, location in self.known:
            variances[rows] = tables[code].variance_at(location)
        return variances + (self.unseen.total + (self.trend_lever**2).sum(axis=-1))[..., None]
