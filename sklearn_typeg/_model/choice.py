"""A choice in a specification, and the one rule that makes it: the Bayesian information criterion.

A choice is a frozen dataclass with three kinds of field. Plain fields say what the model is, and
only they are compared. An `estimate` is whatever a fit derives from its data, and a `remark` is
carried along without changing the model.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import MISSING, dataclass, field, fields, is_dataclass, replace
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np

from .._typing import Values
from .units import Units

FEWEST_VALUES = 30
"""The least n in the BIC's penalty.

With fewer values the penalty would all but vanish, and most terms cannot be estimated at all.
"""
AS_REQUESTED, AS_SPECIFIED, BY_BIC = "as requested", "as specified", "chosen by BIC"
HELD_IN_FIXED = "this follows from the values held in fixed"
TOO_FEW_VALUES = "there are too few values"
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Decision:
    """A term's gain in log-likelihood, and the penalty that the gain must exceed to keep it."""

    gain: float
    penalty: float

    @property
    def kept(self) -> bool:
        return self.gain > self.penalty

    def __str__(self) -> str:
        return f"its gain in log-likelihood of {self.gain:z.1f} {self._verdict}"

    def about(self, subject: str, score: str = "log-likelihood") -> str:
        """The decision as a clause that names the `subject` which was tested."""
        return f"{subject} has a gain in {score} of {self.gain:z.1f}, which {self._verdict}"

    @property
    def _verdict(self) -> str:
        return f"{'exceeds' if self.kept else 'is below'} the BIC's penalty of {self.penalty:.1f}"


def grounds(reason: str, evidence: Decision | str | None = None) -> str:
    """The end of a summary's sentence, which says why a choice was made. It has no full stop.

    The `reason` is `AS_REQUESTED`, `AS_SPECIFIED`, `BY_BIC` or a clause of its own.
    """
    if reason == BY_BIC:
        return f": {evidence}" if evidence else ", as the BIC prefers"
    why = f", {reason}" if reason in (AS_REQUESTED, AS_SPECIFIED) else f": {reason}"
    return f"{why}; {evidence}" if evidence else why


def for_each_output(values: Sequence[str], outputs: Sequence[str]) -> str:
    """The outputs' values in words, such as "1 for zinc, 2 for lead", or once if all agree."""
    if len(set(values)) == 1:
        return values[0]
    return ", ".join(f"{value} for {output}" for value, output in zip(values, outputs))


def penalty(n_parameters: float, n_values: int) -> float:
    """The BIC's penalty on the log-likelihood, k log(n) / 2, for k parameters and n values."""
    return float(n_parameters * np.log(max(n_values, FEWEST_VALUES)) / 2)


def accept(gain: float, n_parameters: float, n_values: int, among: int = 1) -> Decision:
    """Judge by the BIC a term with `n_parameters`, about which `n_values` are informative.

    A term picked from `among` similar candidates also pays log(among) (Chen and Chen 2008).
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
    for member in fields(value):
        if member.compare:
            changes[member.name] = without_estimates(getattr(value, member.name))
        elif member.default_factory is not MISSING:
            changes[member.name] = member.default_factory()
    return replace(value, **changes)


@dataclass(frozen=True, kw_only=True)
class Choice:
    """A term, or a feature of a term, that a model may have or lack.

    A subclass with parameters also says how users hold them and how they are reported.
    """

    name: ClassVar[str]
    """The choice's name in the summary, and the name under which it is stored."""
    meaning: ClassVar[str] = ""
    """A noun phrase that describes the choice, in a printed specification and in the summary."""

    wanted: bool | None = None
    """Whether the model has this term or feature. None leaves that open, for the search."""
    used: bool = estimate(False)
    """Whether the model being fitted includes this term or feature so far."""
    reason: str = estimate(AS_SPECIFIED)
    """How the choice was made, for the summary."""
    evidence: str = estimate("")
    """The gain and penalty of each BIC decision on this choice, as text for the summary."""

    @classmethod
    def asked(cls, argument: bool | str) -> Self:
        """The choice that an estimator's argument asks for: True, False or "auto"."""
        if isinstance(argument, str):
            return cls(wanted=None, reason=BY_BIC)
        return cls(wanted=bool(argument), reason=AS_REQUESTED)

    @property
    def is_open(self) -> bool:
        return self.wanted is None

    def settled(self, wanted: bool, reason: str) -> Self:
        """Make an open choice for a `reason` other than the BIC. A choice already made is kept."""
        return replace(self, wanted=wanted, reason=reason) if self.wanted is None else self

    def decided(self, decision: Decision, subject: str = "") -> Self:
        """A copy of the choice with one more BIC decision in its `evidence`.

        The `subject` names what was tested, if that is not the choice as a whole.
        """
        clause = decision.about(subject) if subject else decision
        return replace(self, evidence=f"{self.evidence}; {clause}")

    def closed(self) -> Self:
        """The choice once the search has ended: if it is still open, `wanted` becomes `used`."""
        return replace(self, wanted=self.used) if self.wanted is None else self

    def units(self, units: Units) -> Values:
        """The user's value of one internal unit of each attribute that `fixed` may hold."""
        return {}

    @property
    def parameter_names(self) -> list[str]:
        """The names under which `fixed` may hold this choice's parameters."""
        return list(self.units(Units(1.0, 1, np.ones(1), False)))

    def as_parameters(self, values: Values) -> Values:
        """Replace this choice's public attributes among `values` by the internal parameters."""
        return values

    def holding(self, fixed: Values) -> Self:
        """The choice that the held parameters imply. Raises an error if they contradict it."""
        return self

    def traced(self, values: Values, units: Units) -> Values:
        """The public attributes that can be computed for a batch of values, such as iterates."""
        return {}

    def attributes(self, values: Values, units: Units) -> Values:
        """All this choice's public attributes in the user's units, even if the model lacks it."""
        return self.traced(values, units)

    def summary_line(self, outputs: Sequence[str]) -> str:
        """The summary's sentence on this choice, in a model whose outputs have these names."""
        return self._sentence()

    def _sentence(self, detail: str = "") -> str:
        """A sentence on whether the model has this term or feature, with any `detail`, and why."""
        subject = self.meaning[:1].upper() + self.meaning[1:] or "A term"
        verb = "included" if self.used else "left out"
        return f"{subject} was {verb} ({self.name}){detail}{self._grounds}."

    @property
    def _grounds(self) -> str:
        return grounds(self.reason, self.evidence.removeprefix("; "))
