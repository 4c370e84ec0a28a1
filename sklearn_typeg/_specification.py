"""The specification: what a model is, without its estimates.

An estimator's arguments give one with *open* choices. The search makes those, and a fit takes a
specification that has none left.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np

from ._arrays import as_tuples
from ._data.roles import ColumnRoles
from ._families.family import Family
from ._mesh import Elements
from ._model.choice import Choice, estimate, remark
from ._model.dependence import correlation_matrix, correlation_of
from ._model.field import FieldModel
from ._model.held import Held
from ._model.units import TAILS, Units, in_internal_units, is_optional_std, refuse_unless_zero
from ._terms.cycles import Cycle
from ._terms.domain import Domain
from ._terms.effects import Curve, Effect, Gaps, Interaction, VaryingSlope
from ._terms.local_scale import LocalScale
from ._terms.matern import Matern
from ._terms.smoothness import Smoothness
from ._terms.system import SPDESystem
from ._terms.tails import Tails
from ._terms.term import LatentTerm, MainField
from ._terms.time import Time
from ._typing import Array, Values

_WIDEST_LABEL = 30
"""A longer name of a term does not widen the column of names."""
AnyField = TypeVar("AnyField", bound=MainField, covariant=True)


class Written(ABC):
    """What users can do with a ``specification_``."""

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The names of the covariates, terms and features that `without` can leave out."""

    def without(self, *names: str) -> Self:
        """A copy that lacks these covariates, terms or features; see `names`."""
        known, remaining = {_spelling(name): name for name in self.names}, self
        for name in names:
            if (found := name if name in self.names else known.get(_spelling(name))) is None:
                raise ValueError(f"The model has no {name!r} to leave out. It has {self.names}.")
            remaining = remaining.dropping(found)
        return remaining

    @abstractmethod
    def dropping(self, name: str) -> Self:
        """A copy without whatever has exactly this name, if anything has."""


def _spelling(name: Any) -> str:
    return str(name).strip().casefold().replace("_", " ")


@dataclass(frozen=True, kw_only=True, repr=False)
class Specification(Written, Generic[AnyField]):
    """The terms and the family of one model, of one output or of several that are fitted jointly.

    It is immutable, compares with ``==``, and prints as an equation with a line for each term.
    """

    columns: ColumnRoles
    family: Family
    field: AnyField
    terms: tuple[LatentTerm, ...] = ()
    """The latent terms that the field may have beside it, in the order in which they are tried."""
    effects: tuple[Effect, ...] = ()
    cycles: tuple[Cycle, ...] = ()
    n_covariates: int = 0
    n_further: int = 0
    """The number of covariates in X, and of those that a wrapper or an earlier output supplies."""
    seeks_interactions: bool = False
    """Whether the search has yet to look for interactions."""
    held: tuple[tuple[str, Any], ...] = ()
    """The argument `fixed`, in the user's units."""
    mesh: Any = remark("auto")
    outputs: tuple[str, ...] = remark(())
    """The names of the columns of y, if it has any."""
    is_adaptive: bool = remark(False)
    """Whether the effect of an earlier output may bend, as a covariate's does by default."""
    notes: tuple[str, ...] = estimate(())
    """The summary's lines on what the search has decided."""

    @property
    def n_outputs(self) -> int:
        return self.family.nugget.n_outputs

    @property
    def fixed(self) -> dict[str, Any]:
        return dict(self.held)

    @property
    def choices(self) -> tuple[Choice, ...]:
        """The main field, its features, and the latent terms."""
        return self.field, *self.field.features, *self.terms

    @property
    def used_terms(self) -> list[LatentTerm]:
        return [term for term in self.terms if term.used]

    @property
    def tails(self) -> Tails | None:
        """The driving noise, if the model is fitted by sampling."""
        return self.field.tails if isinstance(self.field, Matern) else None

    @property
    def open_choices(self) -> list[str]:
        """The names of the choices that the search has yet to make."""
        names = self.family.open_choices + [one.name for one in self.choices if one.is_open]
        names += [term.label for term in self.effects if term.is_open]
        names += [cycle.label for cycle in self.cycles if cycle.is_open]
        names += ["interactions"] * self.seeks_interactions
        return names + ["dependence"] * (getattr(self.field, "dependence", "") is None)

    @property
    def joint(self) -> "tuple[Specification[Any], ...]":
        """The specifications of the joint fits that it stands for, which is this one alone."""
        return (self,)

    def using(self, *choices: Choice) -> Self:
        """A copy with these in place of its latent terms, or features, of the same kinds."""
        changed = {type(one): one for one in choices}
        terms = tuple(changed.pop(type(term), term) for term in self.terms)
        return replace(self, terms=terms, field=self.field.using(*changed.values()))  # type: ignore[arg-type]

    def closed(self, is_structured: bool) -> Self:
        """The model once its latent terms are settled, and whether it has a field at all."""
        closed = self.using(*(one.closed() for one in self.choices[1:]))
        return closed.with_field(wanted=is_structured, used=is_structured)

    def with_field(self, **changes: Any) -> Self:
        return replace(self, field=replace(self.field, **changes))

    def with_held(self, fixed: Mapping[str, Any]) -> Self:
        """A copy that holds these values, and no others."""
        held = sorted(fixed.items(), key=lambda entry: str(entry[0]))
        return replace(self, held=tuple((name, as_tuples(value)) for name, value in held))

    def noting(self, *notes: str) -> Self:
        """A copy with more lines for the summary."""
        return replace(self, notes=(*self.notes, *notes))

    def gaussian(self) -> Self:
        """The same model with normal noises."""
        if not isinstance(self.field, Matern):
            return self
        family = replace(self.family, nugget=replace(self.family.nugget, heavy_tailed=False))
        held = tuple(entry for entry in self.held if entry[0] not in ("theta", *TAILS))
        return replace(self, field=self.field.gaussian(), family=family, held=held)

    def under(self, family: Family) -> Self:
        """The same terms with another family, less whatever that cannot have."""
        if not (family.is_propagated and isinstance(self.field, Matern)):
            return replace(self, family=family)
        return replace(self.gaussian().using(LocalScale.asked(False)), family=family)

    def model(self, elements: Elements) -> FieldModel:
        """The latent model with the terms in use, on the finite elements of the field's mesh."""
        assert isinstance(self.field, Matern | SPDESystem)
        return self.field.model(elements, self.used_terms, self.family.nugget)

    def of_output(self, k: int) -> Self:
        """The model of output k alone."""
        fixed = Held(self.fixed, self.n_outputs).of_output(k, self.n_covariates)
        return replace(
            self.with_held(fixed),
            family=self.family.of_output(k),
            field=self.field.of_output(k),
            effects=tuple(term.of_output(k) for term in self.effects),
            cycles=tuple(term.of_output(k) for term in self.cycles),
            outputs=self.outputs[k : k + 1],
            notes=(),
        )

    # Between the user's parameters and the model's own.

    def units(self, units: Units) -> Values:
        """The user's value of one internal unit of each attribute that can be held."""
        p = units.n_outputs
        found = {"nugget_std": units.scale, "nugget_correlation": np.ones((p, p))}
        found |= dict.fromkeys(("nugget_mu", "nugget_eta") if self.tails else (), np.ones(p))
        return found | {name: x for one in self.choices for name, x in one.units(units).items()}

    def inward(self, given: Mapping[str, Any], units: Units) -> Values:
        """The model's parameters from values given by attribute name, in the user's units."""
        values = in_internal_units(given, self.units(units))
        for choice in self.choices:
            values = choice.as_parameters(values)
        return values

    def warm_start(self, estimates: Values, units: Units) -> Values:
        """The model's parameters from an earlier fit's estimates, less any that restate others."""
        names = estimates.keys() & self.units(units).keys() - {"range", "correlation"}
        start = {name: estimates[name] for name in names}
        for name in filter(is_optional_std, names):  # An absent term says nothing of its size.
            start[name] = np.where(start[name] == 0, np.nan, start[name])
        return self.inward(start, units)

    def holding(self, fixed: Values) -> Self:
        """The model that these held parameters imply, or an error if it cannot have them."""
        if not self.family.nugget.correlated:
            refuse_unless_zero(fixed, "nugget_rho", "Use nugget='correlated'.")
        self.family.nugget.held_tails(fixed)
        field, *others = (choice.holding(fixed) for choice in self.choices)
        return replace(self, field=cast(AnyField, field)).using(*others)

    def traced(self, values: Values, units: Units) -> Values:
        """The attributes of a type G model for a whole batch of values, such as iterates."""
        nugget = self.family.nugget.traced_tails(values) if self.tails else {}
        nugget["nugget_std"] = values["nugget_std"] * units.scale
        traced = {name: x for one in self.choices for name, x in one.traced(values, units).items()}
        return traced | {name: units.like_y(x) for name, x in nugget.items()}

    def outward(self, values: Values, units: Units, covariance: Array) -> Values:
        """All attributes in the user's units, given the field's `covariance` at one site."""
        attributes = self.field.field_attributes(values, units, covariance)
        attributes |= self.traced(values, units)
        for choice in self.choices[1:]:
            attributes |= choice.attributes(values, units)
        return attributes | {
            "correlation": correlation_of(covariance),
            "nugget_correlation": correlation_matrix(values["nugget_rho"], units.n_outputs),
        }

    def summary_lines(self) -> list[str]:
        """What the summary says of the model, and of how it was chosen."""
        lines = [self.tails.description(self.family.nugget)] if self.tails else []
        lines += self.field.summary_lines()
        lines += [x.summary_line() for x in reversed(self.choices[1:]) if not isinstance(x, Tails)]
        return lines + list(self.notes)

    # As users see it.

    @property
    def names(self) -> list[str]:
        effects = [x for x in self.effects if not isinstance(x, Gaps)]
        names = [x.column for x in effects if 0 <= x.covariate < self.n_covariates]
        names += [x.label for x in effects if isinstance(x, Curve | VaryingSlope | Interaction)]
        names += [one.label for one in self.cycles if one.is_present]
        names += [one.name for one in self.terms if one.wanted]
        names += [
            x for x in self._features() if x not in (Smoothness.name, Time.name, "dependence")
        ]
        return list(dict.fromkeys(names))

    def dropping(self, name: str) -> Self:
        left = self.without_covariates(
            {x.covariate for x in self.effects if x.column == name} - {-1}
        )
        effects = tuple(x for x in left.effects if x.label != name)
        left = replace(
            left, effects=effects, cycles=tuple(x for x in left.cycles if x.label != name)
        )
        if name in self.family.optional:
            left = replace(left, family=self.family.without(name))
        if name == Domain.name and name in self._features():
            return left.with_field(domain=None)
        if name == Tails.name and self.tails:
            normal = replace(self.tails, laws=("normal",) * self.n_outputs)
            return left.gaussian().with_field(tails=normal)
        named = [one for one in self.choices[1:] if one.name == name and one.wanted]
        absent = {x for one in named for x in one.parameter_names}
        left = left.with_held({k: x for k, x in left.held if k not in absent})
        return left.using(*(type(one)(wanted=False) for one in named))

    def without_covariates(self, gone: set[int]) -> Self:
        """A copy without any term that uses one of these covariates."""

        def stays(term: Effect) -> bool:
            hinges = term.hinges if isinstance(term, Interaction) else ()
            return not gone & {term.covariate, *(hinge.covariate for hinge in hinges)}

        return replace(self, effects=tuple(filter(stays, self.effects)))

    def __repr__(self) -> str:
        terms = [(x.label, x.meaning) for x in self.effects]
        terms += [(x.label, x.meaning) for x in self.cycles if x.is_present]
        if self.field.wanted is not False:
            terms += [("field", self.field.meaning)]
            terms += [(x.name, x.meaning) for x in self.terms if x.wanted is not False]
        predictor = " + ".join(["intercept", *(label for label, _ in terms)])
        lines = terms + list(self._features().items())
        lines += [("held", ", ".join(f"{k}={x}" for k, x in self.held))] * bool(self.held)
        width = max((len(label) for label, _ in lines if len(label) < _WIDEST_LABEL), default=0)
        equation = self.family.equation(", ".join(self.outputs) or "y", predictor)
        return "\n".join([equation, *(f"  {label:{width}}  {words}" for label, words in lines)])

    def _features(self) -> dict[str, str]:
        """The features that the field and the family have, with a few words on each."""
        features = {x.name: x.meaning for x in self.field.features if x.wanted is not False}
        if isinstance(field := self.field, Matern):
            features[Smoothness.name] = ", ".join(f"{x:g}" for x in field.nu)
            features.pop(Tails.name, None)
            if self.n_outputs > 1:
                nugget = ", with a correlated nugget" * self.family.nugget.correlated
                features["dependence"] = f"{field.dependence}{nugget}"
            if field.tails and (field.tails.sharing.outputs or self.family.nugget.heavy_tailed):
                features[Tails.name] = field.tails.description(self.family.nugget)
        return features | self.family.optional


@dataclass(frozen=True, repr=False)
class SpecificationByOutput(Written):
    """The specifications of outputs, or of classes, that are fitted one at a time."""

    outputs: tuple[Specification[Any], ...]
    order: tuple[int, ...] | None = None
    """The order in which each output is regressed on those before it; None if none is."""
    classes: tuple[str, ...] = ()
    """The labels, if each output is one class against the rest."""
    scales_logits: bool | None = False
    """Whether a factor on the classes' logits is estimated. None leaves that open."""
    notes: tuple[str, ...] = estimate(())

    @property
    def n_outputs(self) -> int:
        return len(self.outputs)

    @property
    def joint(self) -> tuple[Specification[Any], ...]:
        """The specifications of the joint fits that it stands for."""
        return self.outputs

    @property
    def open_choices(self) -> list[str]:
        """The names of the choices that the search has yet to make."""
        names = [name for output in self.outputs for name in output.open_choices]
        return list(dict.fromkeys(names)) + ["factor on the logits"] * (self.scales_logits is None)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for output in self.outputs for name in output.names))

    def dropping(self, name: str) -> Self:
        return replace(self, outputs=tuple(output.dropping(name) for output in self.outputs))

    def __repr__(self) -> str:
        head = "Each output depends on those above it." if self.order else "Independent outputs."
        head = "Each class is fitted against the rest." if self.classes else head
        each = []
        for k in self.order or range(self.n_outputs):
            output = self.outputs[k]
            name = f"class {self.classes[k]}" if self.classes else f"column {k} of y"
            each.append(repr(replace(output, outputs=output.outputs or (name,))))
        return "\n".join([head, *each])


AnySpecification = Specification[Any] | SpecificationByOutput
