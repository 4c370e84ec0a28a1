"""Time, and the two parts that do not change with it: a lasting field, and the sites' effects."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ..._mesh import Elements
from ..._mesh.knots import knots_of
from ..._mesh.nodes import thin
from ..._model.autoregression import AR1
from ..._model.component import Component
from ..._model.operator import Operator
from ..._model.parameters import Parameter
from ..._model.random_effects import SAME_SITE, BySite
from ..._typing import Array, Values
from ..parameters import (
    SMALLEST_STD,
    Parameters,
    absent_field,
    kappa_parameter,
    rho_parameter,
    std_parameter,
)
from ..units import Units, holds
from .part import Host, Part, Situation

_SHORTEST, _STARTING = 0.3, 5
"""The range's bound, at which steps are as good as independent, and its start; in typical steps."""
_LONGEST = 100
"""In durations of the data."""
_SHARE = 0.4
"""The starting standard deviation of a part that lasts, over the moving field's pilot."""
_VISITS = 1.5
"""Rows to a site, on average, below which its effect cannot be told from the nugget."""


@dataclass(frozen=True, kw_only=True)
class Time(Part):
    name = "time"

    knots: Array | None = None

    def units(self, units: Units) -> Values:
        return {"time_range": np.array(units.duration)}

    def as_parameters(self, values: Values) -> Values:
        return {name: np.atleast_1d(x) if name == "time_range" else x for name, x in values.items()}

    def holding(self, fixed: Values, dimension: int) -> Self:
        return self

    def possible(self, situation: Situation) -> bool:
        return True

    def added(self, situation: Situation) -> Self:
        assert situation.times is not None
        knots = knots_of(situation.times, situation.points, situation.n_replicates)
        return replace(self, used=True, knots=knots)

    def parameters(self, situation: Situation) -> Parameters:
        assert self.knots is not None
        step = np.median(np.diff(self.knots))
        return {"time_range": Parameter(np.array([_STARTING * step]), _SHORTEST * step, _LONGEST)}

    def around(self, main: Operator) -> Operator:
        assert self.knots is not None
        return AR1(main, self.knots)

    def attributes(self, values: Values, units: Units) -> Values:
        return {"time_range": values["time_range"][..., 0][()] * units.duration}

    traced = attributes

    def choice(self) -> dict[str, bool]:
        return {}

    def summary_line(self) -> str:
        assert self.knots is not None
        return f"time: autoregressive, over {len(self.knots)} steps"


@dataclass(frozen=True, kw_only=True)
class _Lasting(Part):
    """A part that is the same at all times. A standard deviation of zero stands for its absence."""

    std: ClassVar[str]
    grows_from_a_fit = True
    changes_operator = True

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

    def choice(self) -> dict[str, bool]:
        return {}


@dataclass(frozen=True, kw_only=True)
class LastingField(_Lasting):
    """A Gaussian field of the usual smoothness, on the moving field's mesh."""

    name = "lasting field"
    std = "lasting_sigma"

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

    def possible(self, situation: Situation) -> bool:
        return True

    def parameters(self, situation: Situation) -> Parameters:
        if not self.used:
            return {}
        return {
            "lasting_kappa": kappa_parameter(situation.pilot, 2 - situation.mesh.dimension / 2),
            "lasting_sigma": std_parameter(_SHARE * situation.pilot.sigma),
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

    def units(self, units: Units) -> Values:
        return {"site_std": units.scale}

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

    def parameters(self, situation: Situation) -> Parameters:
        return {"site_std": std_parameter(_SHARE * situation.pilot.sigma)} if self.used else {}
