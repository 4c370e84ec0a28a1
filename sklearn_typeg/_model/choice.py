"""A choice in a specification, and the one rule that makes it: the Bayesian information criterion.

A choice is a frozen dataclass with three kinds of field. Plain ones say what the model is, and only
they are compared. An `estimate` is whatever a fit derives from its data, and a `remark` goes along
without changing the model.
"""

from copy import copy
from dataclasses import MISSING, dataclass, field, fields, is_dataclass, replace
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np

from .._typing import Values
from .units import Units

FEWEST_VALUES = 30
"""With fewer, the penalty would all but vanish, and most parts cannot be estimated at all."""
AS_REQUESTED, AS_SPECIFIED, BY_BIC = "as requested", "as specified", "chosen by BIC"
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Decision:
    """What a part adds to the log-likelihood, and what it had to add."""

    gain: float
    penalty: float

    @property
    def kept(self) -> bool:
        return self.gain > self.penalty

    def __str__(self) -> str:
        return f"gain {self.gain:z.1f} against a penalty of {self.penalty:.1f}"


def penalty(n_parameters: float, n_values: int) -> float:
    """k log(n) / 2."""
    return float(n_parameters * np.log(max(n_values, FEWEST_VALUES)) / 2)


def accept(gain: float, n_parameters: float, n_values: int, among: int = 1) -> Decision:
    """Judge a part with so many parameters, of which so many values tell.

    One that was picked from `among` many like it must also pay for that (Chen and Chen 2008).
    """
    return Decision(float(gain), penalty(n_parameters, n_values) + float(np.log(among)))


def estimate(default: Any = None) -> Any:
    """Declare a field that a fit fills in, and that `without_estimates` resets."""
    return field(default_factory=lambda: copy(default), compare=False, repr=False)


def remark(default: Any = None) -> Any:
    """Declare a field that is never compared, but stays in a specification without estimates."""
    return field(default=default, compare=False, repr=False)


def without_estimates(value: _Value) -> _Value:
    """A copy of nested dataclasses and tuples, with every `estimate` back at its default."""
    if isinstance(value, tuple):
        return cast(_Value, tuple(map(without_estimates, value)))
    if not is_dataclass(value) or isinstance(value, type):
        return value
    changes = {}
    for one in fields(value):
        if one.compare:
            changes[one.name] = without_estimates(getattr(value, one.name))
        elif one.default_factory is not MISSING:
            changes[one.name] = one.default_factory()
    return replace(value, **changes)


@dataclass(frozen=True, kw_only=True)
class Choice:
    """A term, or a feature of one. A subclass with parameters also says how users see them."""

    name: ClassVar[str]
    """What the summary calls it, and the name under which it is stored."""
    meaning: ClassVar[str] = ""
    """A few words on it, for a printed specification."""

    wanted: bool | None = None
    """Whether the model has it. None leaves the choice open, for the search to make."""
    used: bool = estimate(False)
    """Whether the model that is being fitted has it so far."""
    reason: str = estimate(AS_SPECIFIED)
    """How the choice was made, for the summary."""
    evidence: str = estimate("")
    """Each decision of the rule on it, for the summary."""

    @classmethod
    def asked(cls, argument: bool | str) -> Self:
        """The choice as an estimator's argument has it: True, False or "auto"."""
        if isinstance(argument, str):
            return cls(wanted=None, reason=BY_BIC)
        return cls(wanted=bool(argument), reason=AS_REQUESTED)

    @property
    def is_open(self) -> bool:
        return self.wanted is None

    def settled(self, wanted: bool, reason: str) -> Self:
        """The choice as something other than the data makes it, unless it is already made."""
        return replace(self, wanted=wanted, reason=reason) if self.wanted is None else self

    def decided(self, decision: Decision, detail: str = "") -> Self:
        """The choice with one more decision of the rule on record."""
        return replace(self, evidence=f"{self.evidence}; {decision}{detail}")

    def closed(self) -> Self:
        """The choice once the search has ended: the model has what is in use."""
        return replace(self, wanted=self.used) if self.wanted is None else self

    def units(self, units: Units) -> Values:
        """The user's value of one internal unit of each attribute that `fixed` may hold."""
        return {}

    @property
    def parameter_names(self) -> list[str]:
        """The names under which `fixed` may hold its parameters."""
        return list(self.units(Units(1.0, 1, np.ones(1), False)))

    def as_parameters(self, values: Values) -> Values:
        """Replace any of its attributes among `values` by the model's own parameters."""
        return values

    def holding(self, fixed: Values) -> Self:
        """The choice as these held parameters make it, or an error if they contradict it."""
        return self

    def traced(self, values: Values, units: Units) -> Values:
        """The attributes that can be given for a whole batch of values, such as iterates."""
        return {}

    def attributes(self, values: Values, units: Units) -> Values:
        """All the attributes, in the user's units, whether the model has it or not."""
        return self.traced(values, units)

    def summary_line(self) -> str:
        return f"{self.name}: {'yes' if self.used else 'no'} ({self.reason}){self.evidence}"
