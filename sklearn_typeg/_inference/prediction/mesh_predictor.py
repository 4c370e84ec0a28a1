"""The predictor of a field on a mesh."""

from dataclasses import dataclass
from functools import cached_property

from ..._model.field import Field
from ..._typing import Array, Values
from ..data import Sites
from .field import FittedField
from .joint import FieldJoint
from .loo import leave_one_out
from .loo_sampled import leave_out_by_sampling
from .marginal import FieldMarginal
from .predictor import Joint
from .time_joint import TimeJoint
from .time_marginal import Snapshots, TimeMarginal


@dataclass(frozen=True)
class MeshPredictor:
    """Implements `Predictor`."""

    fitted: FittedField

    @property
    def trend_information(self) -> Array:
        return self.fitted.trend_information

    def marginal(self, sites: Sites) -> FieldMarginal:
        if sites.time is not None:
            return TimeMarginal(self._snapshots, sites)
        return FieldMarginal(self.fitted, sites)

    def joint(self, sites: Sites) -> Joint:
        if sites.time is not None:
            return TimeJoint(self._snapshots, sites)
        return FieldJoint(self.fitted, sites)

    @cached_property
    def _snapshots(self) -> Snapshots:
        return Snapshots(self.fitted)

    def leave_one_out(self, by_site: bool, wanted: Array) -> tuple[Array, Array]:
        fitted = self.fitted
        if fitted.draws is None:
            means, variances = leave_one_out(fitted, by_site)
        else:
            means, variances = leave_out_by_sampling(fitted, by_site, wanted)
        if fitted.data.sites.time is not None:
            return means, variances
        location = fitted.mesh.locate(fitted.data.sites.points)
        unresolved = fitted.subgrid(location) * fitted.field.model.operator.activity_at(location)
        return means, variances + unresolved[..., None]

    def prior_covariance(self, values: Values, lags: Array) -> Array:
        return Field(self.fitted.field.model, values).covariance(lags)
