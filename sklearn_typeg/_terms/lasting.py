"""A spatial field that stays the same at all times, beside a field that changes."""

from dataclasses import dataclass

import numpy as np

from .._inference.prediction.field import FittedField
from .._inference.prediction.process import Course, FittedComponent, Remainder, remainder_of
from .._inference.prediction.snapshot import Snapshot, snapshot_of
from .._mesh import Elements, Location
from .._mesh.reference import Scattered
from .._model.choice import estimate
from .._model.component import Component, Placed
from .._model.field import FieldModel
from .._model.parameters import Parameters, absent_field, kappa_parameter, rho_parameter
from .._model.separable import Separable
from .._model.units import Units
from .._typing import Values
from .composite import Sum
from .matern import MaternOperator
from .random_effects import BySite, ConstantInTime
from .term import Host, Situation

_SPACINGS = 4
"""Of the sites, in the range of a field that starts in place of the nugget."""


@dataclass(frozen=True, kw_only=True)
class LastingField(ConstantInTime):
    """A Gaussian field of the usual smoothness.

    A few dozen sites can rarely prove it, and yet it is what tells of a new site. So once sites
    differ for good, the fit estimates how much of that is regional, and does not test it.
    """

    name = "lasting field"
    meaning = "a spatial field that is the same at all times"
    comes_with = "site effects"
    std = "lasting_sigma"
    restarts = True

    isotropic: bool = estimate(False)
    """Whether it ignores the mesh's metric, as in some models of stored formats 2 and 3."""

    def units(self, units: Units) -> Values:
        return {
            "lasting_kappa": 1 / units.lengths,
            "lasting_sigma": units.scale,
            "lasting_rho": units.per_pair,
        }

    def component(self, field: Host, elements: Elements) -> Component:
        elements = elements.without_metric() if self.isotropic else elements
        return _StaticOperator(field.further_blocks(elements, "lasting_"))

    def separable(self, field: Host) -> Separable:
        return Separable(self.std, "lasting_kappa", None, 2 - field.dimension / 2)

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


class _StaticOperator(MaternOperator):
    def fitted(self, field: FittedField) -> FittedComponent:
        model = field.field.model
        assert isinstance(model.operator, Sum)
        sites = [one for one in model.operator.parts if isinstance(one, BySite)]
        return _FittedStatic(snapshot_of(FieldModel.gaussian(self, model.nugget), field), sites)


@dataclass(frozen=True)
class _FittedStatic:
    """A field that is the same at all times. A site's own effect has absorbed its subgrid part."""

    snapshot: Snapshot
    effects: list[BySite]

    def locate(self, rows: Placed) -> Location:
        return rows.on_mesh

    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        always, snapshot = Course.constant(len(rows)), self.snapshot
        if replicate is None:
            return remainder_of(
                snapshot.on_mesh(rows, 1.0, always), snapshot.subgrid(rows, 1.0, always)
            )
        new = np.all([one.level_of(rows) < 0 for one in self.effects], axis=0)
        return remainder_of(snapshot.subgrid(rows, np.reshape(new, (-1, 1)), always))
