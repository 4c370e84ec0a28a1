"""What an optional part declares."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self

from ..._mesh import Elements, Mesher, Triangulation
from ..._mesh.reference import ReferenceSet
from ..._model.component import Component
from ..._model.matern_block import MaternBlock
from ..._model.operator import Operator
from ..._model.separable import Separable
from ..._typing import Array, Values
from ..parameters import Initial, Parameters
from ..rule import Decision
from ..units import Units

_VISITS = 1.5


class Host(Protocol):
    """The field that a part belongs to."""

    @property
    def nu(self) -> Array:
        """The smoothness of each output."""

    @property
    def dimension(self) -> int: ...

    def further_field(self, elements: Elements, prefix: str) -> Operator: ...


@dataclass(frozen=True)
class Situation:
    """What a part may consult: the data in outline, and the field that it would join."""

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
class Part:
    """Something that a field may have or lack. A subclass overrides only what it needs.

    The pilot settles some parts. `_inference.gaussian.selection` tries those that are `possible`.
    """

    name: ClassVar[str]
    """What the summary calls it."""
    is_attribute: ClassVar[bool] = False
    """Whether its name, with an underscore, is an attribute that says whether it is in use."""
    comes_with: ClassVar[str | None] = None
    """The name of another part, with which it is kept without a test."""
    grows_from_a_fit: ClassVar[bool] = False
    """Whether it starts from the fit without it, even when the user has asked for it."""
    restarts: ClassVar[bool] = False
    """Whether it forgets its estimates from a cheaper stage, from which it might not grow."""
    changes_operator: ClassVar[bool] = False
    obstacle: ClassVar[str | None] = None
    """Why it is not tried where it is not `possible`; None if it is decided elsewhere."""

    wanted: bool | None
    """None leaves it to the data."""
    reason: str
    """For the summary: how the matter was decided."""
    used: bool = False
    evidence: str = ""
    """Each decision of the rule on it."""

    @classmethod
    def asked(cls, argument: bool | str) -> Self:
        """The part as the estimator's argument has it: True, False or "auto"."""
        if isinstance(argument, str):
            return cls(wanted=None, reason="chosen by BIC")
        return cls(wanted=bool(argument), reason="as requested")

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self | None:
        """The part for an estimator with these arguments, or None if they give it no place."""
        return None

    def units(self, units: Units) -> Values:
        """The user's value of one internal unit of each of its attributes."""
        return {}

    def as_parameters(self, values: Values) -> Values:
        """Replace any of its attributes among `values` by the model's own parameters."""
        return values

    def holding(self, fixed: Values, dimension: int) -> Self:
        """The part as these held parameters decide it, or an error if they contradict it."""
        return self

    def settled(self, wanted: bool, reason: str) -> Self:
        """The part as something other than the data decides it, unless the user already has."""
        return replace(self, wanted=wanted, reason=reason) if self.wanted is None else self

    def decided(self, decision: Decision, detail: str = "") -> Self:
        """The part with one more decision on record."""
        return replace(self, evidence=f"{self.evidence}; {decision}{detail}")

    def possible(self, situation: Situation) -> bool:
        """Whether it can be estimated here; an error if it cannot, but is wanted."""
        return True

    def n_informative(self, situation: Situation) -> int:
        """How many independent values tell of it, for the criterion's penalty."""
        return situation.n_values

    def doubtful(self, values: Values, cheap: Situation) -> bool:
        """Whether, at these estimates, a `cheap` stage was too small to judge it."""
        return False

    def added(self, situation: Situation) -> Self:
        """The part in use, with whatever it builds from the data."""
        return replace(self, used=True)

    def parameters(self, situation: Situation) -> Parameters:
        """What it adds to the field's parameters, whether in use or not."""
        return {}

    def start(self, simpler: Values, warm: Values, situation: Situation) -> Values:
        """Starting values, from the fit without it and from any warm start."""
        return warm | simpler

    def other_start(self, simpler: Values, situation: Situation) -> Values | None:
        """A second one to try, if the likelihood may have two maxima."""
        return None

    def blocks(self, blocks: list[MaternBlock]) -> list[MaternBlock]:
        """The fields that add up to the whole, given those without this part."""
        return blocks

    def around(self, main: Operator) -> Operator:
        """The main field as this part extends it, as an autoregression does through time."""
        return main

    def components(self, field: Host, elements: Elements) -> list[Component]:
        """Those that it adds to the model when it is in use."""
        return []

    def terms(self, field: Host) -> list[Separable]:
        """What it adds in their place to the covariance of a field that goes without the mesh."""
        return []

    def on_the_mesh(self) -> Self:
        """The part in a field in time that turns out too large to go without the mesh."""
        return self

    def adapted_to(self, values: Values) -> Self | None:
        """The part rebuilt for these estimates, or None if it suits them as it is."""
        return None

    def standard_errors(self) -> Values:
        """Of those attributes that the pilot estimated, and the fit then held."""
        return {}

    def n_piloted(self) -> float:
        """How many parameters those are."""
        return 0

    def silenced(self, n_outputs: int) -> Values:
        """Values at which any variance of its own is negligible."""
        return {}

    def attributes(self, values: Values, units: Units) -> Values:
        """Its parameters as the user sees them."""
        return self.traced(values, units)

    def traced(self, values: Values, units: Units) -> Values:
        """Those attributes that can be given for a whole batch of values, such as iterates."""
        return {}

    def choice(self) -> dict[str, bool]:
        """The attribute that says whether it is in use."""
        return {self.name: self.used} if self.is_attribute else {}

    def summary_line(self) -> str:
        return f"{self.name}: {'yes' if self.used else 'no'} ({self.reason}){self.evidence}"
