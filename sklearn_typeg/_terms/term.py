"""What every term declares, and what the main field and the latent terms declare besides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from .._mesh import Discretisation, Elements, Mesher, Triangulation
from .._mesh.reference import ReferenceSet
from .._model.choice import HELD_IN_FIXED, Choice, estimate
from .._model.component import Component
from .._model.matern_block import MaternBlock
from .._model.parameters import SMALLEST_STD, Initial, Parameters, std_parameter
from .._model.separable import Separable
from .._model.support import Support
from .._model.units import Units, holds
from .._typing import Array, Values

_VISITS = 1.5
"""The fewest rows per site and replicate, on average, that separate a site's effect from the
nugget."""
_SHARE = 0.4
"""A random effect's starting standard deviation, as a share of the main field's."""


class Term(ABC):
    """A summand of the linear predictor, beside the intercept and the main field.

    Each adds A w, for normal weights w. A `LatentTerm` has a sparse A and a sparse precision. An
    `Effect` or a `Cycle` has a few dense columns, whose weights are among the coefficients beta.
    """

    @property
    @abstractmethod
    def label(self) -> str:
        """The term's name in the model's equation, and in `Specification.without`."""

    @property
    @abstractmethod
    def meaning(self) -> str:
        """A few words on the term, for a printed specification."""

    @property
    @abstractmethod
    def is_open(self) -> bool:
        """Whether the search has yet to make a choice about the term."""

    @property
    def is_present(self) -> bool:
        """Whether any output has the term, or may yet get it from the search."""
        return True

    @property
    def is_optional(self) -> bool:
        """Whether a user may leave the term out by its `label`."""
        return self.is_present

    def of_output(self, k: int) -> Self:
        """The term of output k alone."""
        return self


@dataclass(frozen=True, kw_only=True)
class MainField(Choice, ABC):
    """The main random field of a model. If it is not `wanted`, the fit holds its variance near
    zero."""

    name = "field"
    takes_effects: ClassVar[bool] = False
    """Whether a model with this field allows covariate effects beyond plain slopes, and missing
    covariate values."""

    range_errors: tuple[float, ...] = estimate(())
    """The relative error that the mesh gives each output's range, if that is known."""
    mesh: Triangulation | None = estimate()
    """The mesh that the fit built for the field; None before the fit, or if the field needs
    none."""

    @property
    def features(self) -> tuple[Choice, ...]:
        """The choices that are about this field, such as its anisotropy."""
        return ()

    @property
    def fitted_mesh(self) -> Triangulation:
        assert self.mesh is not None, "The mesh is built in the fit."
        return self.mesh

    def discretisation(self, solver: str = "auto") -> Discretisation:
        """What the fitted field's operator is built on: usually the finite elements of its mesh."""
        return Elements(self.fitted_mesh, solver)

    def using(self, *features: Choice) -> Self:
        """A copy of the field, with `features` in place of its features of the same classes."""
        names = {type(x): name for name, x in vars(self).items() if isinstance(x, Choice)}
        return replace(self, **{names[type(feature)]: feature for feature in features})  # type: ignore[arg-type]

    def of_output(self, k: int) -> Self:
        """The field of output k alone."""
        return self

    @abstractmethod
    def field_attributes(self, values: Values, units: Units, covariance: Array) -> Values:
        """The field's fitted attributes in the user's units, given its p x p `covariance` at one
        site."""

    @abstractmethod
    def summary_lines(self, outputs: Sequence[str]) -> list[str]:
        """The summary's sentences on the field without its features, given the outputs' names."""

    def silenced(self, values: Values) -> Values:
        """Values at which the field is negligible, to hold in place of the estimates `values`."""
        return {"sigma": np.full(len(values["sigma"]), SMALLEST_STD)}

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
        """The number of the field's parameters that the pilot estimated, and the fit then held."""
        return 0

    def axis_ranges(self, range_: Array, values: Values) -> Array | None:
        """The range along each coordinate, if the field can be anisotropic."""
        return None


class Setting(NamedTuple):
    """The facts about a model that decide whether a latent term is offered to the search."""

    has_time: bool
    has_replicates: bool
    is_meshless: bool
    has_polygons: bool = False


class Host(Protocol):
    """The main field, as a latent term sees it."""

    @property
    def n_outputs(self) -> int: ...

    @property
    def dimension(self) -> int: ...

    def further_blocks(self, elements: Elements, prefix: str) -> list[MaternBlock]:
        """The blocks of an extra Gaussian field of the usual smoothness, 2 - d / 2.

        The names of its parameters start with `prefix`.
        """


@dataclass(frozen=True)
class Situation:
    """A summary of the data and of the main field, from which a term is built and started."""

    initial: Initial
    dimension: int
    mesh: Triangulation | None
    """The main field's mesh; None if it has `nodes` instead."""
    mesher: Callable[[], Mesher]
    n_values: int
    """The number of observed values of y, over all outputs."""
    nu: Array
    band: Callable[[], Array]
    """A function that gives the highest frequency that each output's data resolve, over its
    kappa."""
    dependent: bool
    """Whether the outputs' fields are correlated."""
    coarseness: float
    """How many times wider the cells of `mesh` are than the final ones, if it is a coarse mesh."""
    keeps_field: bool
    """Whether there are too few values to let the field vanish."""
    points: Array
    """The coordinates of the rows that hold a value of y."""
    times: Array | None
    """The times of the rows that hold a value of y; None in a model without time."""
    n_replicates: int
    design: Array
    """The columns of the trend in those rows, shape (n, p, coefficients)."""
    nodes: ReferenceSet | None = None
    """The nodes of a spatio-temporal field that has no mesh; None for any other field."""
    support: Support | None = None
    """The polygons of the rows that hold a value of y; None if they are all points."""
    knows_errors: bool = False
    """Whether each value's error follows from its law, or is given, so that it needs no nugget."""
    holds_nugget: bool = False
    """Whether the nugget is held, by the user or because the values cannot show one."""

    @property
    def lone_points(self) -> Array:
        """The `points` of the rows that are not polygons."""
        return self.points if self.support is None else self.points[self.support.polygon < 0]

    @property
    def revisits(self) -> bool:
        """Whether sites recur often enough to separate a site's effect from the nugget."""
        if self.support is None:
            return self.recur(len(self.points), self.mesher().n_sites)
        return self.recur(len(self.lone_points), len(np.unique(self.lone_points, axis=0)))

    def recur(self, n_rows: int, n_places: int) -> bool:
        """Whether so many rows, at so many places, separate a place's effect from the nugget."""
        return n_rows / self.n_replicates >= _VISITS * max(n_places, 1)


@dataclass(frozen=True, kw_only=True)
class LatentTerm(Choice, Term):
    """A Gaussian term beside the main field, whose weights are part of the posterior.

    A subclass declares its parameters, and gives its `component`: the operator, the projector and
    the remainder. The search keeps the term if its gain in log-likelihood exceeds the BIC penalty
    for those parameters.
    """

    std: ClassVar[str]
    """The name of the term's standard deviation parameter, which ends in "_std" or "_sigma"."""
    kappa_name: ClassVar[str | None] = None
    """The name of the term's kappa, if the term is a field in space."""
    rho_name: ClassVar[str | None] = None
    """The name of the term's dependence between each pair of outputs, if it can have one."""
    time_range: ClassVar[str | None] = None
    """The name of the term's time range, which all outputs share, if it has one."""
    differs_by_site: ClassVar[bool] = False
    """Whether the term is independent between sites, and so looks like nugget at any one time."""
    needs_meshless_field: ClassVar[bool] = False
    """Whether the term can only join a spatio-temporal field that has no mesh."""
    comes_with: ClassVar[tuple[str, ...]] = ()
    """The names of other terms. If the model has any of them, this one is kept without a test."""
    obstacle: ClassVar[str] = ""
    """The reason that the summary gives for not trying the term, where it is not `possible`."""

    @property
    def label(self) -> str:
        return self.name

    @property
    def is_present(self) -> bool:
        return self.wanted is not False

    @classmethod
    def offered(cls, setting: Setting) -> Self | None:
        """The term as the search first meets it, or None if it has no place in such a model."""
        return cls.asked("auto")

    def possible(self, situation: Situation) -> bool:
        """Whether the data say enough about the term for the search to try it."""
        return True

    def n_informative(self, situation: Situation) -> int:
        """The number of independent values that inform the term: the n of the BIC penalty."""
        return situation.n_values

    def reason_to_keep(self, situation: Situation) -> str | None:
        """Why the term is kept without a test, whatever the trend; None if it is tested."""
        return None

    def is_confounded(self, situation: Situation) -> bool:
        """Whether the term could be mistaken for some part of the trend.

        Such a term is kept without a test, and shrunk. Dropping it would hand its variation to that
        part, whose interval would then be too short.
        """
        return False

    def added(self, situation: Situation) -> Self:
        """A copy of the term that is marked as used, with whatever it builds from the data."""
        return replace(self, used=True)

    def parameters(self, situation: Situation) -> Parameters:
        """The starting values and bounds of the term's parameters."""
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

    def component(self, field: Host, discretisation: Discretisation) -> Component | None:
        """The term's weights and their operator; None if the main field's weights include them."""
        return None

    def nested(self, first: MaternBlock) -> MaternBlock | None:
        """The term as a field on a coarser mesh, nested in the main field's `first` block.

        The main field's weights then include the term. It is None for a term that is not nested.
        """
        return None

    def separable(self, field: Host) -> Separable | None:
        """The term's separable space-time covariance, or None if it has none.

        Beside a main field without a mesh, this covariance takes the place of the term's weights.
        """
        return None

    def on_the_mesh(self) -> Self:
        """The term as it applies beside a spatio-temporal field that has to be on a mesh."""
        return self


@dataclass(frozen=True, kw_only=True)
class RandomEffect(LatentTerm):
    """A latent term whose size is one standard deviation for each output, or zero without it."""

    def units(self, units: Units) -> Values:
        return {self.std: units.scale}

    def parameters(self, situation: Situation) -> Parameters:
        return {self.std: std_parameter(_SHARE * situation.initial.sigma)}

    def as_parameters(self, values: Values) -> Values:
        floored = (
            {self.std: np.maximum(values[self.std], SMALLEST_STD)} if self.std in values else {}
        )
        return values | floored

    def holding(self, fixed: Values) -> Self:
        if not holds(fixed, self.std):
            return self
        return self.settled(not (fixed[self.std] <= SMALLEST_STD).all(), HELD_IN_FIXED)

    def start(self, simpler: Values, warm: Values, situation: Situation) -> Values:
        return warm if (warm.get(self.std, 0) > np.array(SMALLEST_STD)).any() else simpler

    def silenced(self, n_outputs: int) -> Values:
        return {self.std: np.full(n_outputs, SMALLEST_STD)}

    def traced(self, values: Values, units: Units) -> Values:
        return {self.std: units.like_y(values[self.std] * units.scale)} if self.used else {}

    def attributes(self, values: Values, units: Units) -> Values:
        return {self.std: units.like_y(0 * units.scale)} | self.traced(values, units)
