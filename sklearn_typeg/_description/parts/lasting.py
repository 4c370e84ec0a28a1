"""The two parts that do not change with time: a lasting field, and the sites' effects."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._mesh import Elements
from ..._mesh.reference import Scattered, distinct_sites
from ..._model.component import Component
from ..._model.random_effects import BySite
from ..._model.separable import Separable
from ..._typing import Array, Values
from ..parameters import Parameters, absent_field, kappa_parameter, rho_parameter
from ..units import Units
from .effect import Effect
from .part import Host, Situation

_RANGES_IN_A_STRETCH = 4
"""With fewer, a stretch of the series cannot tell what lasts from what moves slowly."""
_SPACINGS = 4
"""Of the sites, in the range of a field that starts in place of the nugget."""


@dataclass(frozen=True, kw_only=True)
class _Lasting(Effect):
    """A part that is the same at all times."""

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self | None:
        return None if arguments["time"] is None else cls.asked("auto")

    def doubtful(self, values: Values, cheap: Situation) -> bool:
        assert cheap.times is not None
        return bool(_RANGES_IN_A_STRETCH * values["time_range"] > np.ptp(cheap.times))


@dataclass(frozen=True, kw_only=True)
class LastingField(_Lasting):
    """A Gaussian field of the usual smoothness.

    A few dozen sites can rarely prove it, and yet it is what tells of a new site. So once sites
    differ for good, the fit estimates how much of that is regional, and does not test it.
    """

    name = "lasting field"
    comes_with = "site effects"
    std = "lasting_sigma"
    restarts = True

    isotropic: bool = False
    """Whether it ignores the mesh's metric, as in some models of stored formats 2 and 3."""

    def units(self, units: Units) -> Values:
        return {
            "lasting_kappa": 1 / units.lengths,
            "lasting_sigma": units.scale,
            "lasting_rho": units.per_pair,
        }

    def components(self, field: Host, elements: Elements) -> list[Component]:
        elements = elements.without_metric() if self.isotropic else elements
        return [field.further_field(elements, "lasting_")]

    def terms(self, field: Host) -> list[Separable]:
        return [Separable(self.std, "lasting_kappa", None, 2 - field.dimension / 2)]

    def other_start(self, simpler: Values, situation: Situation) -> Values | None:
        """In scattered data: it has the whole field, and the moving one most of the nugget."""
        if not isinstance(situation.nodes, Scattered):
            return None
        return simpler | {
            "lasting_kappa": simpler["kappa"],
            "lasting_sigma": simpler["sigma"],
            "kappa": np.sqrt(8 * situation.nu) / (_SPACINGS * situation.nodes.spacing),
            "sigma": simpler["nugget_std"],
            "nugget_std": simpler["nugget_std"] / 2,
        }

    def n_informative(self, situation: Situation) -> int:
        return situation.mesher().n_sites * situation.n_replicates * len(situation.nu)

    def parameters(self, situation: Situation) -> Parameters:
        if not self.used:
            return {}
        # Scattered data have one factor for all parts, and so one correlation between outputs.
        own_rho = situation.dependent and not isinstance(situation.nodes, Scattered)
        return {
            "lasting_kappa": kappa_parameter(situation.initial, 2 - situation.mesh.dimension / 2),
            **super().parameters(situation),
            "lasting_rho": rho_parameter(len(situation.nu), own_rho),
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
        return bool(self.wanted) or situation.revisits

    def added(self, situation: Situation) -> Self:
        return replace(self, used=True, sites=distinct_sites(situation.points))

    def components(self, field: Host, elements: Elements) -> list[Component]:
        assert self.sites is not None
        return [BySite(self.std, self.sites, elements.mesh, len(field.nu))]

    def terms(self, field: Host) -> list[Separable]:
        return [Separable(self.std, np.inf, None)]
