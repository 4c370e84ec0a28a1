"""What the parts share that add a Gaussian component of their own."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ..._typing import Values
from ..parameters import SMALLEST_STD, Parameters, std_parameter
from ..units import Units, holds
from .part import Part, Situation

_SHARE = 0.4
"""The starting standard deviation, over the main field's."""


@dataclass(frozen=True, kw_only=True)
class Effect(Part):
    """A part whose size is one standard deviation for each output, and zero in its absence."""

    std: ClassVar[str]
    """The name of that parameter, which ends in "_std" or "_sigma"."""
    grows_from_a_fit = True
    changes_operator = True

    def units(self, units: Units) -> Values:
        return {self.std: units.scale}

    def parameters(self, situation: Situation) -> Parameters:
        return {self.std: std_parameter(_SHARE * situation.initial.sigma)} if self.used else {}

    def as_parameters(self, values: Values) -> Values:
        own = {self.std: np.maximum(values[self.std], SMALLEST_STD)} if self.std in values else {}
        return values | own

    def holding(self, fixed: Values, dimension: int) -> Self:
        if not holds(fixed, self.std):
            return self
        return self.settled(not (fixed[self.std] <= SMALLEST_STD).all(), "held in fixed")

    def start(self, simpler: Values, warm: Values, situation: Situation) -> Values:
        return warm if (warm.get(self.std, 0) > np.array(SMALLEST_STD)).any() else simpler

    def silenced(self, n_outputs: int) -> Values:
        return {self.std: np.full(n_outputs, SMALLEST_STD)}

    def traced(self, values: Values, units: Units) -> Values:
        return {self.std: units.like_y(values[self.std] * units.scale)} if self.used else {}

    def attributes(self, values: Values, units: Units) -> Values:
        return {self.std: units.like_y(0 * units.scale)} | self.traced(values, units)
