"""A range that depends on the direction."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..._model.anisotropy import as_metric, from_ratio_and_angle, ratio_and_angle
from ..._model.matern_block import MaternBlock
from ..._model.metric import axis_factors, metric_at, n_stretches, ratio_and_angle_of
from ..._model.parameters import Parameter
from ..._typing import Array, Values
from ..parameters import Parameters
from ..units import Units, refuse_unless_zero
from .part import Part, Situation

_LARGEST = 5.0
"""A ratio of about ten, beyond which an isotropic mesh distorts the field."""


@dataclass(frozen=True, kw_only=True)
class Anisotropy(Part):
    """Found by the pilot as a `metric`, in which the mesh is then built.

    A fully specified model in the plane keeps the isotropic mesh instead, and has the two numbers
    of `_model.anisotropy` among its parameters; they are zero while the part is not in use.
    """

    name = "anisotropy"
    is_attribute = True

    by_metric: bool = False
    metric: Array | None = None
    errors: Values = field(default_factory=dict)

    @property
    def directional(self) -> bool:
        """Whether it is among the operator's parameters."""
        return not self.by_metric and self.wanted is not False

    @property
    def is_piloted(self) -> bool:
        """Whether the pilot is to estimate a metric."""
        return self.by_metric and not self.used and self.wanted is not False

    def where(self, dimension: int, is_global: bool) -> Self:
        """The part as the space allows it, or an error."""
        if dimension > 1 and not is_global:
            return self
        if self.wanted:
            raise ValueError(
                "anisotropy=True needs two coordinates or more, in flat space or on a region of "
                "the sphere. Use anisotropy=False; for global data, MovingWindowRegressor "
                "estimates it locally."
            )
        return self.settled(False, "it has no meaning here")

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

    def holding(self, fixed: Values, dimension: int) -> Self:
        if self.wanted is False and self.reason == "as requested":
            refuse_unless_zero(fixed, "anisotropy", "Use anisotropy=True.")
        if "anisotropy" not in fixed:
            return self
        held = fixed["anisotropy"]
        if held.any() and dimension != 2:
            raise ValueError(
                "Holding anisotropy_ratio and anisotropy_angle needs two coordinates. With more, "
                "scale them yourself and use anisotropy=False."
            )
        part = replace(self, wanted=bool(held.any()), reason="held in fixed")
        if held.any() and (self.by_metric or np.hypot(held[0], held[1]) > _LARGEST):
            return replace(part, used=True, by_metric=True, metric=as_metric(held))
        return part

    def standard_errors(self) -> Values:
        return self.errors

    def n_piloted(self) -> int:
        return n_stretches(len(self.metric)) if self.errors and self.metric is not None else 0

    def possible(self, situation: Situation) -> bool:
        return not self.by_metric

    def parameters(self, situation: Situation) -> Parameters:
        if not self.directional:
            return {}
        return {"anisotropy": Parameter(np.zeros(2), -_LARGEST, _LARGEST, 1.0, free=self.used)}

    def blocks(self, blocks: list[MaternBlock]) -> list[MaternBlock]:
        directional = self.directional and blocks[0].elements.mesh.dimension == 2
        return [replace(block, directional=directional) for block in blocks]

    def attributes(self, values: Values, units: Units) -> Values:
        if self.metric is None:
            ratio, angle = np.array(ratio_and_angle(values.get("anisotropy", np.zeros(2))))
        else:
            ratio, angle = np.array(ratio_and_angle_of(self._metric(values, units.dimension)))
        return {"anisotropy_ratio": ratio, "anisotropy_angle": angle}

    def axis_ranges(self, range_: Array, values: Values, dimension: int) -> Array:
        """The range along each coordinate, from the geometric mean of the principal ones."""
        return np.multiply.outer(range_, axis_factors(self._metric(values, dimension)))

    def _metric(self, values: Values, dimension: int) -> Array:
        """The whole anisotropy as a metric, wherever it is kept."""
        if self.metric is not None:
            return metric_at(values, self.metric)
        return as_metric(values["anisotropy"]) if self.used else np.eye(dimension)
