"""The main field of most models: a Matérn field that solves an SPDE, in space or also in time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._mesh import Elements
from .._model.choice import AS_SPECIFIED, Choice, estimate
from .._model.component import Component
from .._model.dependence import DEPENDENCES
from .._model.field import FieldModel
from .._model.matern_block import MaternBlock
from .._model.noise import DrivingNoise
from .._model.nugget import Nugget
from .._model.operator import Operator
from .._model.separable import Separable
from .._model.starts import (
    SMALLEST_STD,
    Parameters,
    field_parameter,
    kappa_parameter,
    rho_parameter,
)
from .._model.units import Units, refuse_unless_zero, with_kappa
from .._typing import Array, Values
from .anisotropy import Anisotropy
from .autoregression import AR1
from .composite import Sum
from .domain import Domain
from .local_scale import LocalScale
from .matern_operator import MaternOperator
from .nearest_neighbours import WithOthers
from .smoothness import Smoothness
from .tails import Tails
from .term import LatentTerm, MainField, Situation
from .time import Time

_NOT_FOR_THIS_OUTPUT = "this output has too many ties, or a held value"


@dataclass(frozen=True, kw_only=True)
class Matern(MainField):
    """A Matérn-SPDE field, with a choice for each of its features."""

    name = "matern"
    meaning = "a Matérn field"
    takes_effects = True

    dimension: int
    dependence: str | None = "triangular"
    """How the outputs depend on one another. Until they are parted it may be "conditional"."""
    dependence_reason: str = estimate(AS_SPECIFIED)
    smoothness: Smoothness
    anisotropy: Anisotropy
    local_scale: LocalScale
    time: Time | None = None
    domain: Domain | None = None
    tails: Tails | None = None
    """The driving noise of a model that is fitted by sampling; None in a Gaussian model."""

    @property
    def features(self) -> tuple[Choice, ...]:
        every = self.smoothness, self.anisotropy, self.local_scale, self.time, self.domain
        return tuple(filter(None, (*every, self.tails)))

    @property
    def n_outputs(self) -> int:
        return len(self.smoothness.nu)

    @property
    def usual_nu(self) -> float:
        """The smoothness whose operator is the cheapest."""
        return 2 - self.dimension / 2

    @property
    def nu(self) -> Array:
        """Each output's smoothness, which is the usual one wherever it is yet to be chosen."""
        return np.array([self.usual_nu if x is None else x for x in self.smoothness.nu])

    @property
    def joint_dependence(self) -> str:
        """The structure of the operator that the outputs share."""
        return self.dependence if self.dependence in DEPENDENCES else "triangular"

    @property
    def is_meshless(self) -> bool:
        return self.time is not None and self.time.meshless

    @property
    def in_stretches(self) -> bool:
        """Whether it is a series that is too long for one factorisation."""
        return self.time is not None and self.time.cuts is not None

    @property
    def shares_mixing(self) -> bool:
        """Whether the outputs share the variance of their driving noise."""
        return self.tails is not None and self.tails.construction in ("G1", "G3")

    @property
    def has_independent_outputs(self) -> bool:
        return self.dependence == "diagonal" and not self.shares_mixing

    @property
    def piloted_errors(self) -> Values:
        return self.smoothness.errors | self.anisotropy.errors

    @property
    def n_piloted(self) -> float:
        n_nus = int(np.isfinite(self.smoothness.errors.get("nu", np.nan)).sum())
        return n_nus + self.anisotropy.n_estimated + self.local_scale.freedom

    def gaussian(self) -> Self:
        """The same field with normal noise, which leaves nothing for a rotation to act on."""
        dependence = "triangular" if self.dependence == "general" else self.dependence
        return replace(self, dependence=dependence, tails=None)

    def of_output(self, k: int) -> Self:
        scale, has_scale = self.local_scale, k in self.local_scale.outputs
        if scale.outputs and not has_scale:
            scale = replace(scale, wanted=False, reason=_NOT_FOR_THIS_OUTPUT)
        return replace(
            self,
            dependence="triangular",
            smoothness=replace(self.smoothness, nu=self.smoothness.nu[k : k + 1]),
            local_scale=replace(scale, outputs=(0,) * has_scale),
            tails=self.tails and self.tails.of_output(k),
        )

    def built(self, situation: Situation) -> Self:
        """The field with whatever its smoothness and its time derive from the data."""
        time = self.time and self.time.added(situation)
        return replace(self, smoothness=self.smoothness.added(situation), time=time)

    def adapted_to(self, values: Values) -> Self | None:
        """The field rebuilt for these estimates, or None if it suits them as it is."""
        adapted = [one.adapted_to(values) for one in (self.time, self.domain) if one]
        return self.using(*filter(None, adapted)) if any(adapted) else None

    def operator(self, elements: Elements, terms: Sequence[LatentTerm]) -> Operator:
        """The operator of the field's sum with these latent terms."""
        dependence = self.joint_dependence
        blocks = self.smoothness.blocks(MaternBlock(elements, 0 * self.nu, dependence))
        blocks += filter(None, [term.nested(blocks[0]) for term in terms])
        main: Operator = MaternOperator(self._levelled(self.local_scale.blocks(blocks)))
        if self.time is not None and self.time.meshless:
            covariances = [Separable("sigma", "kappa", "time_range", self.nu)]
            covariances += filter(None, (term.separable(self) for term in terms))
            main = self.time.by_neighbours(main, covariances, dependence)
            others = self._components(elements, [x for x in terms if not x.separable(self)])
            return WithOthers(main, others) if others else main
        others = self._components(elements, terms)
        if self.time is not None:
            assert self.time.steps is not None
            return Sum(AR1(main, self.time.steps), others)
        return Sum(main, others) if others else main

    def model(self, elements: Elements, terms: Sequence[LatentTerm], nugget: Nugget) -> FieldModel:
        """The whole latent model, on the finite elements of the field's mesh."""
        return self.driving(self.operator(elements, terms), nugget)

    def driving(self, operator: Operator, nugget: Nugget) -> FieldModel:
        """The model in which the field's noise drives `operator`."""
        if self.tails is None:
            return FieldModel.gaussian(operator, nugget)
        noise = DrivingNoise(operator, self.tails.sharing, self.tails.floor)
        return FieldModel(operator, noise, nugget)

    def further_blocks(self, elements: Elements, prefix: str) -> list[MaternBlock]:
        tied = "diagonal" if self.dependence == "diagonal" else "triangular"
        return self._levelled([MaternBlock(elements, 0 * self.nu, tied, prefix=prefix)])

    def parameters(self, situation: Situation) -> Parameters:
        """The starts and bounds of the Gaussian field's parameters."""
        return {
            "kappa": kappa_parameter(situation.initial, self.nu),
            "sigma": field_parameter(situation.initial, situation.keeps_field),
            "rho": rho_parameter(self.n_outputs, situation.dependent),
        } | (self.time.parameters(situation) if self.time else {})

    def silenced(self, estimates: Values) -> Values:
        """Values at which the field is negligible, whatever its `estimates`."""
        return {"sigma": np.full(self.n_outputs, SMALLEST_STD)}

    def units(self, units: Units) -> Values:
        return {
            "kappa": 1 / units.lengths,
            "range": units.lengths,
            "sigma": units.scale,
            "rho": units.per_pair,
            "theta": units.per_pair,
        }

    def as_parameters(self, values: Values) -> Values:
        return with_kappa(values, self.nu)

    def holding(self, fixed: Values) -> Self:
        if self.dependence == "diagonal":
            refuse_unless_zero(fixed, "rho", "Use dependence='triangular' for rho.")
        if self.dependence != "general":
            refuse_unless_zero(fixed, "theta", "theta needs a type G field, dependence='general'.")
        return self

    def traced(self, values: Values, units: Units) -> Values:
        return {
            "kappa": units.like_y(values["kappa"] / units.length),
            "sigma": units.like_y(values["sigma"] * units.scale),
            "rho": values["rho"],
            "theta": values.get("theta", 0 * values["rho"]),
        }

    def field_attributes(self, values: Values, units: Units, covariance: Array) -> Values:
        traced = self.traced(values, units)
        return traced | {"range": units.like_y(np.sqrt(8 * self.nu)) / traced["kappa"]}

    def axis_ranges(self, range_: Array, values: Values) -> Array:
        return self.anisotropy.axis_ranges(range_, values, self.dimension)

    def summary_lines(self) -> list[str]:
        dependence = f", {self.dependence} dependence" * (self.n_outputs > 1)
        return [f"mesh of {self.fitted_mesh.n_nodes} nodes{dependence}"]

    def _levelled(self, blocks: list[MaternBlock]) -> list[MaternBlock]:
        return self.domain.blocks(blocks) if self.domain else blocks

    def _components(self, elements: Elements, terms: Sequence[LatentTerm]) -> list[Component]:
        """Weights are stored in this order: fields first, and then those that are dense in Q."""
        components = filter(None, (term.component(self, elements) for term in terms))
        return sorted(components, key=lambda one: not isinstance(one, Operator))
