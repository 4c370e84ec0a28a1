"""Time, and the two parts that do not change with it: a lasting field, and the sites' effects."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._mesh import Elements
from ..._mesh.nodes import thin
from ..._mesh.time_steps import steps_of
from ..._model.autoregression import AR1
from ..._model.component import Component
from ..._model.operator import Operator
from ..._model.parameters import Parameter
from ..._model.random_effects import SAME_SITE, BySite
from ..._typing import Array, Values
from ..parameters import (
    Parameters,
    absent_field,
    kappa_parameter,
    rho_parameter,
)
from ..units import Units
from .effect import Effect
from .part import Host, Part, Situation

_SHORTEST, _STARTING = 0.3, 5
"""The range's bound, at which steps are as good as independent, and its start; in typical steps."""
_LONGEST = 100
"""In durations of the data."""
_RANGES_IN_A_STRETCH = 4
"""With fewer, a stretch of the series cannot tell what lasts from what moves slowly."""
_VISITS = 1.5
"""Rows to a site, on average, below which its effect cannot be told from the nugget."""


@dataclass(frozen=True, kw_only=True)
class Time(Part):
    name = "time"

    steps: Array | None = None

    @classmethod
    def of(cls, arguments: Mapping[str, Any], automatic: bool) -> Self | None:
        return None if arguments["time"] is None else cls.asked(True)

    def units(self, units: Units) -> Values:
        return {"time_range": np.array(units.duration)}

    def as_parameters(self, values: Values) -> Values:
        return {name: np.atleast_1d(x) if name == "time_range" else x for name, x in values.items()}

    def added(self, situation: Situation) -> Self:
        assert situation.times is not None
        steps = steps_of(situation.times, situation.points, situation.n_replicates)
        return replace(self, used=True, steps=steps)

    def parameters(self, situation: Situation) -> Parameters:
        assert self.steps is not None
        gap = np.median(np.diff(self.steps))
        return {"time_range": Parameter(np.array([_STARTING * gap]), _SHORTEST * gap, _LONGEST)}

    def around(self, main: Operator) -> Operator:
        assert self.steps is not None
        return AR1(main, self.steps)

    def traced(self, values: Values, units: Units) -> Values:
        return {"time_range": values["time_range"][..., 0][()] * units.duration}

    def summary_line(self) -> str:
        assert self.steps is not None
        return f"time: autoregressive, over {len(self.steps)} steps"


@dataclass(frozen=True, kw_only=True)
class _Lasting(Effect):
    """A part that is the same at all times."""

    @classmethod
    def of(cls, arguments: Mapping[str, Any], automatic: bool) -> Self | None:
        return None if arguments["time"] is None else cls.asked("auto")

    def doubtful(self, values: Values, cheap: Situation) -> bool:
        assert cheap.times is not None
        return bool(_RANGES_IN_A_STRETCH * values["time_range"] > np.ptp(cheap.times))


@dataclass(frozen=True, kw_only=True)
class LastingField(_Lasting):
    """A Gaussian field of the usual smoothness, on the spatio-temporal field's mesh.

    A few dozen sites can rarely prove it, and yet it is what tells of a new site. So once sites
    differ for good, the fit estimates how much of that is regional, and does not test it.
    """

    name = "lasting field"
    comes_with = "site effects"
    std = "lasting_sigma"
    restarts = True

    def units(self, units: Units) -> Values:
        return {
            "lasting_kappa": 1 / units.lengths,
            "lasting_sigma": units.scale,
            "lasting_rho": units.per_pair,
        }

    def components(self, field: Host, elements: Elements) -> list[Component]:
        return [field.further_field(elements, "lasting_")]

    def n_informative(self, situation: Situation) -> int:
        return situation.mesher().n_sites * situation.n_replicates * len(situation.nu)

    def parameters(self, situation: Situation) -> Parameters:
        if not self.used:
            return {}
        return {
            "lasting_kappa": kappa_parameter(situation.initial, 2 - situation.mesh.dimension / 2),
            **super().parameters(situation),
            "lasting_rho": rho_parameter(len(situation.nu), situation.dependent),
        }

    def traced(self, values: Values, units: Units) -> Values:
        if not self.used:
            return {}
        kappa = units.like_y(values["lasting_kappa"] / units.length)
        own = {"lasting_kappa": kappa, "lasting_rho": values["lasting_rho"]}
        return super().traced(values, units) | own

    def attributes(self, values: Values, units: Units) -> Values:
        return absent_field("lasting_", units) | self.traced(values, units)


@dataclass(frozen=True, kw_only=True)
class SiteEffects(_Lasting):
    """Normal, and independent between sites and between outputs."""

    name = "site effects"
    std = "site_std"
    obstacle = "the sites are rarely revisited"

    sites: Array | None = None

    def possible(self, situation: Situation) -> bool:
        visits = len(situation.points) / situation.n_replicates / situation.mesher().n_sites
        return bool(self.wanted) or visits >= _VISITS

    def added(self, situation: Situation) -> Self:
        sites = np.unique(situation.points, axis=0)
        sites = sites[thin(sites, SAME_SITE * np.ptp(sites, axis=0).max() / 2)]
        return replace(self, used=True, sites=sites)

    def components(self, field: Host, elements: Elements) -> list[Component]:
        assert self.sites is not None
        return [BySite(self.std, self.sites, elements.mesh, len(field.nu))]
