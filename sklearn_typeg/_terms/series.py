"""Autoregressions beside the field: one for each site, and one that all sites share."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from .._model.parameters import SMALLEST_STD, Parameters
from .._model.separable import Separable
from .._model.units import Units, refuse_unless_zero
from .._typing import Values
from .term import Host, RandomEffect, Setting, Situation
from .time import time_range_parameter

_APART = 4.0
"""A series' starting time range is this many times longer than the main field's, or at its second
start this many times shorter than the usual start."""
_BRIEFEST = 4.0
"""The shortest time range of a site's series, in time steps. A series of shorter range would take
the nugget's place."""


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

    def separable(self, field: Host) -> Separable:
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

    def is_confounded(self, situation: Situation) -> bool:
        """Whether the trend has a drift, a cycle or any covariate."""
        return bool(np.ptp(situation.design, axis=0).max(initial=0) > 1e-6)
