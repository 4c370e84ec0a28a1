"""What a term declares: the main field of a model, and the latent terms that may join it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from .._mesh import Elements, Mesher, Triangulation
from .._mesh.reference import ReferenceSet
from .._model.choice import Choice, estimate
from .._model.component import Component
from .._model.matern_block import MaternBlock
from .._model.parameters import SMALLEST_STD, Initial, Parameters, std_parameter
from .._model.separable import Separable
from .._model.units import Units, holds
from .._typing import Array, Values

_VISITS = 1.5
"""Rows for each site, with which what a site has to itself can be told from the nugget."""
_SHARE = 0.4
"""A random effect's starting standard deviation, over the main field's."""


@dataclass(frozen=True, kw_only=True)
class MainField(Choice, ABC):
    """The spatial field of a model. If it is not `wanted`, the fit holds it at next to nothing."""

    name = "field"
    takes_effects: ClassVar[bool] = False
    """Whether covariates may have more than plain slopes beside it, and may have gaps."""

    mesh: Triangulation | None = estimate()

    @property
    def features(self) -> tuple[Choice, ...]:
        """The choices that are about this field, such as its anisotropy."""
        return ()

    @property
    def fitted_mesh(self) -> Triangulation:
        assert self.mesh is not None, "The mesh is built in the fit."
        return self.mesh

    def using(self, *features: Choice) -> Self:
        """The field with these in place of its features of the same kinds."""
        names = {type(x): name for name, x in vars(self).items() if isinstance(x, Choice)}
        return replace(self, **{names[type(one)]: one for one in features})  # type: ignore[arg-type]

    def of_output(self, k: int) -> Self:
        """The field of output k alone."""
        return self

    @abstractmethod
    def field_attributes(self, values: Values, units: Units, covariance: Array) -> Values:
        """The attributes in the user's units, given the field's `covariance` at one site."""

    @abstractmethod
    def summary_lines(self) -> list[str]:
        """What the summary says of the field, apart from its features."""

    @property
    def has_independent_outputs(self) -> bool:
        """Whether nothing in the field ties one output to another."""
        return False

    @property
    def piloted_errors(self) -> Values:
        """The standard errors of the attributes that the pilot estimated, and the fit then held."""
        return {}

    @property
    def n_piloted(self) -> float:
        """The number of parameters that the pilot estimated for it."""
        return 0

    def axis_ranges(self, range_: Array, values: Values) -> Array | None:
        """The range along each coordinate, if the field can be anisotropic."""
        return None


class Setting(NamedTuple):
    """What a latent term may ask of a model, to tell whether it has a place there."""

    has_time: bool
    has_replicates: bool
    is_meshless: bool


class Host(Protocol):
    """The main field, as a latent term sees it."""

    @property
    def n_outputs(self) -> int: ...

    @property
    def dimension(self) -> int: ...

    def further_blocks(self, elements: Elements, prefix: str) -> list[MaternBlock]:
        """A Gaussian field of the usual smoothness, whose parameters have this prefix."""


@dataclass(frozen=True)
class Situation:
    """What a term may consult: the data in outline, and the field that it would join."""

    initial: Initial
    mesh: Triangulation
    mesher: Callable[[], Mesher]
    n_values: int
    nu: Array
    band: Callable[[], Array]
    """The highest frequency that each output's data resolve, over its kappa."""
    dependent: bool
    """Whether the outputs' fields are correlated."""
    coarseness: float
    """How many times wider its cells are than they will be, if the mesh is a coarse one."""
    keeps_field: bool
    """Whether there are too few values to let the field vanish."""
    points: Array
    times: Array | None
    """Those of the rows that hold a value."""
    n_replicates: int
    nodes: ReferenceSet | None = None
    """Those of a field in time that goes without the mesh."""

    @property
    def revisits(self) -> bool:
        """Whether the sites have rows enough for what is their own to be told from the nugget."""
        return len(self.points) / self.n_replicates / self.mesher().n_sites >= _VISITS


@dataclass(frozen=True, kw_only=True)
class LatentTerm(Choice):
    """A Gaussian term beside the main field, whose weights are part of the posterior.

    A subclass declares its parameters, and gives its `component`: the operator, the projector and
    the remainder. The search keeps it if the rule finds it worth those parameters.
    """

    comes_with: ClassVar[str | None] = None
    """The name of another term, with which it is kept without a test."""
    restarts: ClassVar[bool] = False
    """Whether it forgets its estimates from a cheaper stage, from which it might not grow."""
    obstacle: ClassVar[str] = ""
    """Why it is not tried where it is not `possible`."""

    @classmethod
    def offered(cls, setting: Setting) -> Self | None:
        """The term as the search first meets it, or None if it has no place in such a model."""
        return cls.asked("auto")

    def possible(self, situation: Situation) -> bool:
        """Whether the data can tell enough of it for the search to try it."""
        return True

    def n_informative(self, situation: Situation) -> int:
        """How many independent values tell of it, for the rule's penalty."""
        return situation.n_values

    def doubtful(self, values: Values, cheap: Situation) -> bool:
        """Whether, at these estimates, a `cheap` stage was too small to judge it."""
        return False

    def added(self, situation: Situation) -> Self:
        """The term in use, with whatever it builds from the data."""
        return replace(self, used=True)

    def parameters(self, situation: Situation) -> Parameters:
        """The starts and bounds of its parameters."""
        return {}

    def start(self, simpler: Values, warm: Values, situation: Situation) -> Values:
        """Starting values, from the fit without the term and from any warm start."""
        return warm | simpler

    def other_start(self, simpler: Values, situation: Situation) -> Values | None:
        """Second starting values to try, if the likelihood may have two maxima."""
        return None

    def silenced(self, n_outputs: int) -> Values:
        """Values at which the term is negligible."""
        return {}

    def component(self, field: Host, elements: Elements) -> Component | None:
        """Its weights and their operator; None if they are among those of the main field."""
        return None

    def nested(self, first: MaternBlock) -> MaternBlock | None:
        """A field on a coarser mesh, whose weights the main field's then include."""
        return None

    def separable(self, field: Host) -> Separable | None:
        """Its covariance, if that takes the place of its weights in a field without a mesh."""
        return None

    def on_the_mesh(self) -> Self:
        """The term beside a field in time that has to be on a mesh."""
        return self


@dataclass(frozen=True, kw_only=True)
class RandomEffect(LatentTerm):
    """A latent term whose size is one standard deviation for each output, or zero without it."""

    std: ClassVar[str]
    """The name of that parameter, which ends in "_std" or "_sigma"."""

    def units(self, units: Units) -> Values:
        return {self.std: units.scale}

    def parameters(self, situation: Situation) -> Parameters:
        return {self.std: std_parameter(_SHARE * situation.initial.sigma)}

    def as_parameters(self, values: Values) -> Values:
        own = {self.std: np.maximum(values[self.std], SMALLEST_STD)} if self.std in values else {}
        return values | own

    def holding(self, fixed: Values) -> Self:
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
