"""A spatial field that is the same at all times, beside the spatio-temporal main field."""

from dataclasses import dataclass

import numpy as np

from .._inference.prediction.field import FittedField
from .._inference.prediction.process import FittedComponent, Remainder, TemporalFactor, remainder_of
from .._inference.prediction.snapshot import Snapshot, snapshot_of
from .._mesh import Discretisation, Elements, Location
from .._mesh.reference import Scattered
from .._model.choice import estimate
from .._model.component import Component, Placed
from .._model.field import FieldModel
from .._model.matern import usual_nu
from .._model.parameters import Parameters, absent_field, kappa_parameter, rho_parameter
from .._model.separable import Separable
from .._model.units import Units
from .._typing import Values
from .composite import Sum
from .matern import MaternOperator
from .random_effects import BySite, ConstantInTime
from .term import Host, Situation

_SPACINGS = 4
"""The range, in spacings of the sites, of a spatio-temporal field that starts in place of the
nugget. See `SpatialField.other_start`."""


@dataclass(frozen=True, kw_only=True)
class SpatialField(ConstantInTime):
    """A Gaussian spatial field of the usual smoothness, 2 - d / 2, that is constant in time.

    A few dozen sites can rarely prove such a field, and yet it is what predicts the level of a new
    site. So once the model has site effects, the fit estimates how much of the sites' differences
    is regional, and does not test this term.
    """

    name = "lasting field"
    meaning = "a spatial field that is the same at all times"
    comes_with = "site effects", "polygon effects"
    std, kappa_name, rho_name = "lasting_sigma", "lasting_kappa", "lasting_rho"

    isotropic: bool = estimate(False)
    """Whether the field ignores the mesh's metric, as in some models of stored formats 2 and 3."""

    def units(self, units: Units) -> Values:
        return {
            "lasting_kappa": 1 / units.lengths,
            "lasting_sigma": units.scale,
            "lasting_rho": units.per_pair,
        }

    def component(self, field: Host, discretisation: Discretisation) -> Component:
        assert isinstance(discretisation, Elements), "Without a mesh, the term is `separable`."
        elements = discretisation.without_metric() if self.isotropic else discretisation
        return _StaticOperator(field.further_blocks(elements, "lasting_"))

    def separable(self, field: Host) -> Separable:
        return Separable(self.std, "lasting_kappa", None, usual_nu(field.dimension))

    def other_start(self, simpler: Values, situation: Situation) -> Values | None:
        """A second start for scattered data, or None for other data.

        The spatial field takes over the whole main field of the `simpler` fit, and the
        spatio-temporal field takes over most of its nugget.
        """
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
        free_rho = situation.dependent and not isinstance(situation.nodes, Scattered)
        return {
            "lasting_kappa": kappa_parameter(situation.initial, usual_nu(situation.dimension)),
            **super().parameters(situation),
            "lasting_rho": rho_parameter(len(situation.nu), free_rho),
        }

    def traced(self, values: Values, units: Units) -> Values:
        if not self.used:
            return {}
        kappa = units.like_y(values["lasting_kappa"] / units.length)
        attributes = {"lasting_kappa": kappa, "lasting_rho": values["lasting_rho"]}
        return super().traced(values, units) | attributes

    def attributes(self, values: Values, units: Units) -> Values:
        return absent_field("lasting_", units) | self.traced(values, units)


class _StaticOperator(MaternOperator):
    """The operator of a `SpatialField` on a mesh, which predicts the same field at all times."""

    def fitted(self, field: FittedField) -> FittedComponent:
        model = field.field.model
        assert isinstance(model.operator, Sum)
        sites = [part for part in model.operator.parts if isinstance(part, BySite)]
        return _FittedStatic(snapshot_of(FieldModel.gaussian(self, model.nugget), field), sites)


@dataclass(frozen=True)
class _FittedStatic:
    """The `FittedComponent` of a spatial field that is the same at all times.

    At a training site, the site's effect has absorbed the field's detail finer than the mesh.
    """

    snapshot: Snapshot
    effects: list[BySite]

    def locate(self, rows: Placed) -> Location:
        return rows.on_mesh

    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        always, snapshot = TemporalFactor.constant(len(rows)), self.snapshot
        if replicate is None:
            return remainder_of(
                snapshot.on_mesh(rows, 1.0, always), snapshot.subgrid(rows, 1.0, always)
            )
        new = np.all([effect.level_of(rows) < 0 for effect in self.effects], axis=0)
        return remainder_of(snapshot.subgrid(rows, np.reshape(new, (-1, 1)), always))
