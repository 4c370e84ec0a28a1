"""Autoregressions beside the field: one for each site, and one that all sites share."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ..._model.separable import Separable
from ..._typing import Values
from ..parameters import SMALLEST_STD, Parameters
from ..units import Units, refuse_unless_zero
from .effect import Effect
from .part import Host, Situation
from .time import is_meshless, time_range_parameter

_APART = 4.0
"""A series starts this many times slower than the field, or quicker."""
_BRIEFEST = 4.0
"""In steps. A site's series of a shorter range would take the nugget's place."""


@dataclass(frozen=True, kw_only=True)
class _Series(Effect):
    """An AR(1) series with a range of its own, which outputs share."""

    time_range: ClassVar[str]
    kappa: ClassVar[float]

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self | None:
        if arguments["time"] is None:
            return None
        part = cls.asked("auto")
        return part if is_meshless(arguments) else part.on_the_mesh()

    def on_the_mesh(self) -> Self:
        return replace(self, wanted=False, reason="the field is on a mesh")

    def units(self, units: Units) -> Values:
        return super().units(units) | {self.time_range: np.array(units.duration)}

    def holding(self, fixed: Values, dimension: int) -> Self:
        if self.wanted is False:
            held = {self.std: fixed.get(self.std, 0) > np.array(SMALLEST_STD)}
            refuse_unless_zero(held, self.std, f"Within a domain there is no {self.name}.")
        return super().holding(fixed, dimension)

    def parameters(self, situation: Situation) -> Parameters:
        own = {self.time_range: time_range_parameter(situation)} if self.used else {}
        return super().parameters(situation) | own

    def start(self, simpler: Values, warm: Values, situation: Situation) -> Values:
        slower = {self.time_range: _APART * simpler["time_range"]}
        return slower | super().start(simpler, warm, situation)

    def other_start(self, simpler: Values, situation: Situation) -> Values | None:
        """Afresh: a field that has had to stand in for a quick series would not give that up."""
        return {self.time_range: time_range_parameter(situation).value / _APART}

    def terms(self, field: Host) -> list[Separable]:
        return [Separable(self.std, self.kappa, self.time_range)]

    def traced(self, values: Values, units: Units) -> Values:
        if not self.used:
            return {}
        range_ = values[self.time_range][..., 0][()] * units.duration
        return super().traced(values, units) | {self.time_range: range_}

    def attributes(self, values: Values, units: Units) -> Values:
        return {self.time_range: np.array(np.nan)[()]} | super().attributes(values, units)


@dataclass(frozen=True, kw_only=True)
class LocalSeries(_Series):
    """Independent between sites."""

    name = "local series"
    std, time_range, kappa = "local_std", "local_time_range", np.inf
    obstacle = "the sites are rarely revisited"

    def parameters(self, situation: Situation) -> Parameters:
        own = {self.time_range: time_range_parameter(situation, _BRIEFEST)} if self.used else {}
        return super().parameters(situation) | own

    def possible(self, situation: Situation) -> bool:
        return bool(self.wanted) or situation.revisits


@dataclass(frozen=True, kw_only=True)
class SharedSeries(_Series):
    """The same everywhere."""

    name = "shared series"
    std, time_range, kappa = "shared_std", "shared_time_range", 0.0
