"""A Gaussian Matérn-SPDE field."""

from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from .._mesh import Elements
from .._model.composite import Composite, Sum
from .._model.field import FieldModel
from .._model.matern_block import MaternBlock
from .._model.matern_operator import MaternOperator
from .._model.operator import Operator
from .._typing import Array, Values
from .base import MeshDescription
from .parameters import (
    SMALLEST_STD,
    Parameters,
    field_parameter,
    kappa_parameter,
    rho_parameter,
)
from .parts import Anisotropy, Domain, LocalScale, LongRange, Part, Situation, Smoothness, Time
from .units import Units, refuse_unless_zero, with_kappa

_Part = TypeVar("_Part", bound=Part)


@dataclass(frozen=True, kw_only=True)
class MaternField(MeshDescription):
    nu: Array
    dimension: int
    dependence: str
    parts: tuple[Part, ...]
    """In the order in which they are tried."""

    def using(self, *parts: Part) -> Self:
        """The same field with these states of some of its parts."""
        changed = {part.name: part for part in parts}
        return replace(self, parts=tuple(changed.get(one.name, one) for one in self.parts))

    def part(self, kind: type[_Part]) -> _Part:
        return next(part for part in self.parts if isinstance(part, kind))

    def has(self, kind: type[Part]) -> bool:
        """Whether the arguments gave it a part of this kind, in use or not."""
        return any(isinstance(part, kind) for part in self.parts)

    @property
    def n_further_nodes(self) -> int:
        """Those of the fields on coarser meshes."""
        meshes = self.part(Smoothness).mesh, self.part(LongRange).mesh
        return sum(mesh.n_nodes for mesh in meshes if mesh)

    @property
    def in_stretches(self) -> bool:
        """Whether it is a series that is too long for one factorisation."""
        return self.has(Time) and self.part(Time).cuts is not None

    def operator(self, elements: Elements) -> Operator:
        softness = 1.0 * (self.nu == 4 - self.dimension / 2)
        blocks = [MaternBlock(elements, softness, self.dependence)]
        for part in self.parts:
            blocks = part.blocks(blocks)
        main: Operator = MaternOperator(blocks)
        if self.has(Time) and self.part(Time).meshless:
            terms = [x for part in self.parts if part.used for x in part.terms(self)]
            return self.part(Time).by_neighbours(main, terms, self.dependence)
        others = [x for part in self.parts if part.used for x in part.components(self, elements)]
        for part in self.parts:
            main = part.around(main)
        # Weights are stored in this order: fields first, and then those that are dense in Q.
        others.sort(key=lambda component: not isinstance(component, Operator))
        return Sum(main, others) if others or isinstance(main, Composite) else main

    def further_field(self, elements: Elements, prefix: str) -> Operator:
        """A Gaussian field of the usual smoothness on the same mesh, with parameters of its own."""
        tied = "diagonal" if self.dependence == "diagonal" else "triangular"
        blocks = [MaternBlock(elements, 0 * self.nu, tied, prefix=prefix)]
        return MaternOperator(self.part(Domain).blocks(blocks) if self.has(Domain) else blocks)

    def build(self, elements: Elements) -> FieldModel:
        return FieldModel.gaussian(self.operator(elements), self.nugget)

    def adapted_to(self, values: Values) -> Self | None:
        adapted = list(filter(None, (part.adapted_to(values) for part in self.parts)))
        return self.using(*adapted) if adapted else None

    def parameters(self, situation: Situation) -> Parameters:
        parameters = {
            "kappa": kappa_parameter(situation.initial, self.nu),
            "sigma": field_parameter(situation.initial, situation.keeps_field),
            "rho": rho_parameter(len(self.nu), situation.dependent),
        }
        for part in self.parts:
            parameters |= part.parameters(situation)
        return parameters

    def silenced(self, estimates: Values) -> Values:
        """Values at which the field is negligible, whatever its `estimates`."""
        values = {"sigma": np.full(len(self.nu), SMALLEST_STD)}
        for part in self.parts:
            values |= part.silenced(len(self.nu))
        return values

    def field_units(self, units: Units) -> Values:
        own = {
            "kappa": 1 / units.lengths,
            "range": units.lengths,
            "sigma": units.scale,
            "rho": units.per_pair,
            "theta": units.per_pair,
        }
        for part in self.parts:
            own |= part.units(units)
        return own

    def as_parameters(self, values: Values) -> Values:
        for part in self.parts:
            values = part.as_parameters(values)
        return with_kappa(values, self.nu)

    def holding(self, fixed: Values) -> Self:
        if self.dependence == "diagonal":
            refuse_unless_zero(fixed, "rho", "Use dependence='triangular' for rho.")
        if self.dependence != "general":
            refuse_unless_zero(fixed, "theta", "theta needs a type G field, dependence='general'.")
        parts = tuple(part.holding(fixed, self.dimension) for part in self.parts)
        if (~np.isnan(fixed.get("kappa", np.nan) + fixed.get("sigma", np.nan))).any():
            parts = tuple(part.settled(False, "range and sigma are held") for part in parts)
        return replace(super().holding(fixed), parts=parts)

    def traced(self, values: Values, units: Units) -> Values:
        """The attributes that can be given for a whole batch of values, such as iterates."""
        own = {
            "kappa": units.like_y(values["kappa"] / units.length),
            "sigma": units.like_y(values["sigma"] * units.scale),
            "rho": values["rho"],
            "theta": values.get("theta", 0 * values["rho"]),
        }
        for part in self.parts:
            own |= part.traced(values, units)
        return own

    def field_attributes(self, values: Values, units: Units, covariance: Array) -> Values:
        own = self.traced(values, units)
        own["range"] = units.like_y(np.sqrt(8 * self.nu)) / own["kappa"]
        for part in self.parts:
            own |= part.attributes(values, units)
        return own

    def choices(self) -> dict[str, bool]:
        return {name: used for part in self.parts for name, used in part.choice().items()}

    def standard_errors(self) -> Values:
        return {name: x for part in self.parts for name, x in part.standard_errors().items()}

    def n_piloted(self) -> float:
        return sum(part.n_piloted() for part in self.parts)

    @property
    def scale_freedom(self) -> float:
        return sum(part.freedom for part in self.parts if isinstance(part, LocalScale))

    def axis_ranges(self, range_: Array, values: Values) -> Array:
        return self.part(Anisotropy).axis_ranges(range_, values, self.dimension)

    def summary_lines(self) -> list[str]:
        head = f"mesh of {self.fitted_mesh.n_nodes} nodes"
        head += f", {self.dependence} dependence" * (self.nugget.n_outputs > 1)
        return [head, *(part.summary_line() for part in reversed(self.parts))]
