"""A range that depends on the direction."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._model.anisotropy import from_ratio_and_angle, ratio_and_angle
from ..._model.parameters import Parameter
from ..._typing import Values
from ..parameters import Parameters
from ..units import Units, refuse_unless_zero
from .part import Part, Situation

_LARGEST = 5.0
"""A ratio of about ten, beyond which an isotropic mesh distorts the field."""


@dataclass(frozen=True, kw_only=True)
class Anisotropy(Part):
    """The two numbers of `_model.anisotropy`, which are held at zero while it is not in use."""

    name = "anisotropy"
    mimicked_by_outliers = True

    def units(self, units: Units) -> Values:
        return {"anisotropy_ratio": np.ones(()), "anisotropy_angle": np.ones(())}

    def as_parameters(self, values: Values) -> Values:
        ratio, angle = (float(values.pop(f"anisotropy_{x}", np.nan)) for x in ("ratio", "angle"))
        if np.isnan(ratio) and np.isnan(angle):
            return values
        if not (ratio == 1 or (ratio > 1 and np.isfinite(angle))):
            raise ValueError(
                "Hold anisotropy_ratio, which is at least 1, and anisotropy_angle together."
            )
        return values | {"anisotropy": from_ratio_and_angle(ratio, np.nan_to_num(angle))}

    def holding(self, fixed: Values) -> Self:
        if self.wanted is False:
            refuse_unless_zero(fixed, "anisotropy", "Use anisotropy=True.")
        if "anisotropy" in fixed:
            return replace(self, wanted=bool(fixed["anisotropy"].any()), reason="held in fixed")
        return self

    def possible(self, situation: Situation) -> bool:
        planar = situation.mesh.dimension == 2 and not situation.mesh.closed
        if self.wanted and not planar:
            raise ValueError(
                "anisotropy=True needs two coordinates, in the plane or on a region of the sphere. "
                "Use anisotropy=False; for global data, MovingWindowRegressor estimates it locally."
            )
        return planar

    def parameters(self, situation: Situation) -> Parameters:
        return {"anisotropy": Parameter(np.zeros(2), -_LARGEST, _LARGEST, 1.0, free=self.used)}

    def attributes(self, values: Values, units: Units) -> Values:
        ratio, angle = np.array(ratio_and_angle(values["anisotropy"]))
        return {"anisotropy_ratio": ratio, "anisotropy_angle": angle}
