"""Geometric anisotropy: a correlation range that depends on the direction."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._model.choice import AS_REQUESTED, HELD_IN_FIXED, Choice, estimate
from .._model.metric import axis_factors, metric_at, n_stretches, planar_metric, ratio_and_angle_of
from .._model.units import Units
from .._typing import Array, Values


@dataclass(frozen=True, kw_only=True)
class Anisotropy(Choice):
    """The choice of a `metric` in which the field is isotropic.

    The pilot estimates the metric, and the mesh is then built in it.
    """

    name = "anisotropy"
    meaning = "a range that depends on the direction"

    metric: Array | None = estimate()
    errors: Values = estimate({})
    """The standard errors of the ratio and the angle, unless they are held."""

    @property
    def is_piloted(self) -> bool:
        """Whether the pilot is to estimate a metric."""
        return not self.used and self.wanted is not False

    def where(self, dimension: int, is_global: bool) -> Self:
        """The choice as it applies in `dimension` coordinates, or to global data on the sphere.

        Raises `ValueError` if anisotropy is requested or held where it has no meaning.
        """
        if self.metric is not None and len(self.metric) != dimension:
            raise ValueError(
                "Holding anisotropy_ratio and anisotropy_angle needs two coordinates. With more, "
                "scale them yourself and use anisotropy=False."
            )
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
        return values | {"anisotropy": np.array([ratio, np.nan_to_num(angle)])}

    def holding(self, fixed: Values) -> Self:
        if "anisotropy" not in fixed:
            return self
        ratio, angle = fixed["anisotropy"]
        if ratio == 1:
            return replace(self, wanted=False, reason=HELD_IN_FIXED)
        if self.wanted is False and self.reason == AS_REQUESTED:
            raise ValueError(
                "fixed['anisotropy_ratio'] contradicts anisotropy=False. Use anisotropy=True."
            )
        metric = planar_metric(ratio, angle)
        return replace(self, wanted=True, reason=HELD_IN_FIXED, used=True, metric=metric)

    @property
    def n_estimated(self) -> int:
        """The number of estimated parameters in the metric: zero if it is held or absent."""
        return n_stretches(len(self.metric)) if self.errors and self.metric is not None else 0

    def attributes(self, values: Values, units: Units) -> Values:
        ratio, angle = np.array([1.0, 0.0])
        if self.metric is not None:
            ratio, angle = np.array(ratio_and_angle_of(metric_at(values, self.metric)))
        return {"anisotropy_ratio": ratio, "anisotropy_angle": angle}

    def axis_ranges(self, range_: Array, values: Values, dimension: int) -> Array:
        """The range along each coordinate, given the geometric mean `range_` of the principal
        ranges."""
        metric = np.eye(dimension) if self.metric is None else metric_at(values, self.metric)
        return np.multiply.outer(range_, axis_factors(metric))
