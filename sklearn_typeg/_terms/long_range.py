"""A second, Gaussian field of longer range, on a coarse mesh."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._mesh import Elements, Mesher, Triangulation
from .._model.choice import FEWEST_VALUES, HELD_IN_FIXED, TOO_FEW_VALUES, estimate
from .._model.dependence import unrotated
from .._model.matern import usual_nu
from .._model.matern_block import MaternBlock
from .._model.parameters import (
    LONGEST_RANGE,
    SMALLEST_STD,
    Parameter,
    Parameters,
    absent_field,
    rho_parameter,
    std_parameter,
)
from .._model.separable import Separable
from .._model.units import Units, holds, refuse_unless_zero
from .._typing import Values
from .term import Host, LatentTerm, Setting, Situation
from .time import IN_TIME

_SITES_PER_CELL = 3
"""The coarse mesh's spacing, in typical spacings of the sites."""
_FINEST = {1: 1 / 2000, 2: 1 / 60, 3: 1 / 12}
"""The coarse mesh's least spacing by dimension, in extents of the data. It allows a few thousand
nodes at most."""
_WIDEST = {1: 1 / 30, 2: 1 / 12, 3: 1 / 5}
"""The coarse mesh's largest spacing by dimension, in extents of the data. It leaves enough nodes to
carry a field."""
_FEWEST_CELLS = 2
"""The lower bound of the long range, in coarse cells. Below it the field would become noise."""
_STARTING_CELLS = 6
"""The least starting value of the long range, in coarse cells."""
_LEAST_SHRINK, _MOST_SHRINK = 1.5, 3
"""The limits of the factor that divides the main field's range at the start, to leave room for the
long-range field."""
_STRETCH = 1.5
"""The long-range field's starting range, over the range of the main field alone."""
_SHARE = 0.8
"""The long-range field's starting standard deviation, over that of the main field alone."""


@dataclass(frozen=True, kw_only=True)
class LongRange(LatentTerm):
    """A Gaussian Matérn field of longer range than the main field, on a coarse `mesh`."""

    name = "long_range"
    meaning = "a second, Gaussian field of longer range"
    std, kappa_name, rho_name = "long_sigma", "long_kappa", "long_rho"
    obstacle = TOO_FEW_VALUES

    mesh: Triangulation | None = estimate()

    @classmethod
    def offered(cls, setting: Setting) -> Self:
        """The term as an open choice, or as absent in a model with time.

        There, the spatial field (`SpatialField`) and the shared series take its place.
        """
        term = cls.asked("auto")
        return term.settled(False, IN_TIME) if setting.has_time else term

    def units(self, units: Units) -> Values:
        return {
            "long_kappa": 1 / units.lengths,
            "long_sigma": units.scale,
            "long_rho": units.per_pair,
        }

    def as_parameters(self, values: Values) -> Values:
        """Raise a `long_sigma` of zero to a negligible value, if only some outputs have zero.

        Zero for every output is left as it is, and means that the model has no long-range field.
        """
        sigma = values.get("long_sigma", np.zeros(0))
        return values | (
            {"long_sigma": np.where(sigma, sigma, SMALLEST_STD)} if sigma.any() else {}
        )

    def holding(self, fixed: Values) -> Self:
        for name in ("long_sigma", "long_kappa") if self.wanted is False else ():
            refuse_unless_zero(fixed, name, "Use long_range=True.")
        refused = not np.any(fixed.get("long_sigma", np.nan))
        if refused and self.wanted:
            raise ValueError("fixed['long_sigma'] of zero contradicts long_range=True. Drop one.")
        held = holds(fixed, "long_sigma", "long_kappa")
        return self.settled(not refused, HELD_IN_FIXED) if held else self

    def possible(self, situation: Situation) -> bool:
        return situation.n_values >= FEWEST_VALUES

    def added(self, situation: Situation) -> Self:
        if situation.mesh is None:
            return replace(self, used=True)
        mesher = situation.mesher()
        most = np.inf if situation.times is None else situation.mesh.n_nodes / 2  # At every step.
        return replace(self, used=True, mesh=mesher.lattice(_spacing(mesher), most=most))

    def parameters(self, situation: Situation) -> Parameters:
        initial, root, spacing = situation.initial, _root(situation), _spacing(situation.mesher())
        range_ = np.maximum(_STRETCH * initial.range_, _STARTING_CELLS * spacing)
        lowest, highest = root / (LONGEST_RANGE * initial.extent), root / (_FEWEST_CELLS * spacing)
        return {
            "long_kappa": Parameter(root / range_, lowest, highest),
            "long_sigma": std_parameter(_SHARE * initial.sigma),
            "long_rho": rho_parameter(len(range_), situation.dependent and not situation.nodes),
        }

    def start(self, simpler: Values, warm: Values, situation: Situation) -> Values:
        """Starting values that split the `simpler` fit's field into two whose sum resembles it.

        A warm start that already has two fields is used as it is.
        """
        if holds(warm, "long_sigma"):
            return warm
        range_, spacing = np.sqrt(8 * situation.nu) / simpler["kappa"], _spacing(situation.mesher())
        shrink = np.clip(range_ / (_FEWEST_CELLS * spacing), _LEAST_SHRINK, _MOST_SHRINK)
        long_range = np.maximum(_STRETCH * range_, _STARTING_CELLS * spacing)
        return simpler | {
            "kappa": simpler["kappa"] * shrink,
            "sigma": simpler["sigma"] / shrink**situation.nu,
            "long_kappa": _root(situation) / long_range,
            "long_sigma": _SHARE * simpler["sigma"],
            "long_rho": simpler["rho"],
        }

    def nested(self, first: MaternBlock) -> MaternBlock:
        assert self.mesh is not None
        tied = unrotated(first.dependence)
        coarse = Elements(self.mesh, first.elements.solver)
        return MaternBlock(coarse, np.zeros(first.p), tied, prefix="long_")

    def separable(self, field: Host) -> Separable:
        return Separable("long_sigma", "long_kappa", "time_range", usual_nu(field.dimension))

    def silenced(self, n_outputs: int) -> Values:
        return {"long_sigma": np.full(n_outputs, SMALLEST_STD)}

    def attributes(self, values: Values, units: Units) -> Values:
        return absent_field("long_", units) | self.traced(values, units)

    def traced(self, values: Values, units: Units) -> Values:
        if not self.used:
            return {}
        return {
            "long_kappa": units.like_y(values["long_kappa"] / units.length),
            "long_sigma": units.like_y(values["long_sigma"] * units.scale),
            "long_rho": values["long_rho"],
        }


def _root(situation: Situation) -> float:
    """The long-range field's kappa times its range: sqrt(8 nu), where its alpha is 2."""
    return float(np.sqrt(8 * usual_nu(situation.dimension)))


def _spacing(mesher: Mesher) -> float:
    """The spacing of the coarse mesh's nodes, in internal units of distance."""
    finest = _FINEST[mesher.dimension] * mesher.breadth
    widest = _WIDEST[mesher.dimension] * mesher.extent
    return float(np.clip(_SITES_PER_CELL * np.median(mesher.spacing), finest, widest))
