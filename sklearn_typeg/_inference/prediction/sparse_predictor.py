"""The predictor of a field with a sparse operator, on a mesh or of nearest neighbours."""

from dataclasses import dataclass
from functools import cached_property

from ..._mesh import Elements
from ..._mesh.rings import Rings
from ..._model.field import Field
from ..._typing import Array, Values
from ..data import Sites
from .averaged import Averaged
from .field import FittedField, predicting
from .joint import FieldJoint
from .loo import leave_one_out, leave_out_by_sampling
from .marginal import FieldMarginal
from .process import FittedComponent
from .smoothing import Smoothed


@dataclass(frozen=True)
class SparsePredictor:
    """The `Predictor` of a fitted field with a sparse operator, Gaussian or type G."""

    fitted: FittedField

    @property
    def trend_information(self) -> Array:
        return self.fitted.trend_information

    def marginal(self, sites: Sites) -> FieldMarginal:
        return FieldMarginal(self.fitted, self._component, sites)

    def joint(self, sites: Sites) -> FieldJoint:
        return FieldJoint(self.fitted, self._component, sites)

    @cached_property
    def _component(self) -> FittedComponent:
        fitted, operator = self.fitted, self.fitted.field.model.operator
        whole = predicting(operator, fitted)
        if isinstance(operator.discretisation, Elements):
            whole = Smoothed(whole, fitted, Rings(fitted.mesh, operator.elements.pattern))
        return Averaged(whole, fitted)

    def leave_one_out(
        self, by_site: bool, wanted: Array, rough: bool = False
    ) -> tuple[Array, Array]:
        fitted = self.fitted
        if fitted.draws is None:
            means, variances = leave_one_out(fitted, by_site)
        else:
            means, variances = leave_out_by_sampling(fitted, by_site, wanted, rough)
        if not fitted.in_space:  # A site's values at other times show its subgrid detail.
            return means, variances
        location = fitted.mesh.locate(fitted.data.sites.points)
        unresolved = fitted.subgrid(location) * fitted.field.model.operator.activity_at(location)
        return means, variances + (unresolved * ~fitted.data.sites.is_polygon[:, None])[..., None]

    def prior_covariance(self, values: Values, lags: Array) -> Array:
        return Field(self.fitted.field.model, values).covariance(lags)
