"""The specification: what a model is, without its estimates.

An estimator's arguments give a specification with *open* choices. The search makes those choices,
and a fit takes a specification that has none left.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np

from ._arrays import as_tuples
from ._checks import broadcast
from ._data.roles import ColumnRoles
from ._families.family import Family
from ._mesh import Discretisation
from ._model.choice import Choice, estimate, grounds, remark
from ._model.dependence import correlation_matrix, correlation_of
from ._model.field import FieldModel
from ._model.held import MATRICES
from ._model.units import TAILS, Units, in_internal_units, is_optional_std, refuse_unless_zero
from ._terms import paired_parameters, shared_parameters
from ._terms.cycles import Cycle
from ._terms.domain import Domain
from ._terms.effects import Effect, Gaps
from ._terms.hinges import HingeProduct
from ._terms.interactions import Interactions
from ._terms.local_scale import LocalScale
from ._terms.matern import Matern
from ._terms.smoothness import Smoothness
from ._terms.system import SPDESystem
from ._terms.tails import Tails
from ._terms.term import LatentTerm, MainField, Term
from ._terms.time import Time
from ._typing import Array, Values

_WIDEST_LABEL = 30
"""In a printed specification, a label of this many characters or more does not widen the column of
labels."""
_KINDS = Effect, Cycle, LatentTerm
"""The kinds of term, in the order in which a specification lists them."""
AnyField = TypeVar("AnyField", bound=MainField, covariant=True)


class BaseSpecification(ABC):
    """The base class of every ``specification_``, with the methods that leave out parts of it."""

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
        """A copy without the covariate, term or feature of exactly this name, if there is one."""


def _spelling(name: Any) -> str:
    """Normalise a name, so that case, outer spaces and underscores do not matter in a match."""
    return str(name).strip().casefold().replace("_", " ")


@dataclass(frozen=True, kw_only=True, repr=False)
class Specification(BaseSpecification, Generic[AnyField]):
    """The terms and the family of one model, of one output or of several that are fitted jointly.

    It is immutable, compares with ``==``, and prints as an equation with a line for each term.
    """

    columns: ColumnRoles
    family: Family
    field: AnyField
    terms: tuple[Term, ...] = ()
    """The covariates' effects, then the cycles, and then the latent terms that the field may have
    beside it, in the order in which they are tried."""
    n_covariates: int = 0
    """The number of covariates in X."""
    n_further: int = 0
    """The number of extra covariates, which a wrapper or an earlier output supplies beside X."""
    seeks_interactions: bool = False
    """Whether the search has yet to look for interactions."""
    held: tuple[tuple[str, Any], ...] = ()
    """The argument `fixed` as sorted (name, value) pairs, in the user's units."""
    presence: "Specification[Any] | None" = None
    """Under the delta family, the model of whether there is any amount, if y has zeros."""
    mesh: Any = remark("auto")
    """The estimator's argument `mesh`."""
    outputs: tuple[str, ...] = remark(())
    """The names of the columns of y, or of a series, if it has any."""
    is_adaptive: bool = remark(False)
    """Whether the effect of an earlier output may bend, as a covariate's does by default."""
    tests_every_term: bool = remark(False)
    """Whether the search keeps no drift or latent term without a test. Predicted values of a parent
    have errors in common, which such a term would take for its own."""
    notes: tuple[str, ...] = estimate(())
    """The summary's lines on what the search has decided."""

    @property
    def n_outputs(self) -> int:
        return self.family.nugget.n_outputs

    @property
    def fixed(self) -> dict[str, Any]:
        return dict(self.held)

    @property
    def effects(self) -> tuple[Effect, ...]:
        """The terms of the covariates' effects: slopes, curves, levels, gaps and interactions."""
        return tuple(term for term in self.terms if isinstance(term, Effect))

    @property
    def cycles(self) -> tuple[Cycle, ...]:
        return tuple(term for term in self.terms if isinstance(term, Cycle))

    @property
    def latent_terms(self) -> tuple[LatentTerm, ...]:
        return tuple(term for term in self.terms if isinstance(term, LatentTerm))

    @property
    def choices(self) -> tuple[Choice, ...]:
        """The main field, its features, and the latent terms."""
        return self.field, *self.field.features, *self.latent_terms

    @property
    def used_terms(self) -> list[LatentTerm]:
        return [term for term in self.latent_terms if term.used]

    @property
    def tails(self) -> Tails | None:
        """The driving noise, if the model is fitted by sampling."""
        return self.field.tails if isinstance(self.field, Matern) else None

    @property
    def open_choices(self) -> list[str]:
        """The names of the choices that the search has yet to make."""
        features: tuple[Choice, ...] = self.field, *self.field.features
        names = [feature.name for feature in features if feature.is_open]
        names = self.family.open_choices + names + [x.label for x in self.terms if x.is_open]
        names += ["interactions"] * self.seeks_interactions
        names += self.presence.open_choices if self.presence else []
        return names + ["dependence"] * (getattr(self.field, "dependence", "") is None)

    @property
    def joint(self) -> "tuple[Specification[Any], ...]":
        """The specification of each joint fit in the model. Here there is just one: `self`."""
        return (self,)

    def using(self, *choices: Choice) -> Self:
        """A copy with `choices` in place of the latent terms, or features, of the same classes."""
        changed: dict[type, Any] = {type(choice): choice for choice in choices}
        terms = tuple(changed.pop(type(term), term) for term in self.terms)
        return replace(self, terms=terms, field=self.field.using(*changed.values()))

    def with_terms(self, kind: type, terms: Iterable[Term]) -> Self:
        """A copy with `terms` in place of all its terms of this `kind`."""
        every = (*(term for term in self.terms if not isinstance(term, kind)), *terms)
        return replace(self, terms=tuple(x for k in _KINDS for x in every if isinstance(x, k)))

    def closed(self, is_structured: bool) -> Self:
        """A copy in which each open feature and latent term is settled by whether it is in use.

        `is_structured` says whether the model keeps its main field at all.
        """
        closed = self.using(*(choice.closed() for choice in self.choices[1:]))
        return closed.with_field(wanted=is_structured, used=is_structured)

    def with_field(self, **changes: Any) -> Self:
        return replace(self, field=replace(self.field, **changes))

    def with_held(self, fixed: Mapping[str, Any]) -> Self:
        """A copy that holds the parameter values in `fixed`, and no others."""
        held = sorted(fixed.items(), key=lambda entry: str(entry[0]))
        return replace(self, held=tuple((name, as_tuples(value)) for name, value in held))

    def noting(self, *notes: str) -> Self:
        """A copy with more lines for the summary."""
        return replace(self, notes=(*self.notes, *notes))

    def gaussian(self) -> Self:
        """A copy of the model with normal driving noise and a normal nugget."""
        if not isinstance(self.field, Matern):
            return self
        family = replace(self.family, nugget=replace(self.family.nugget, heavy_tailed=False))
        held = tuple(entry for entry in self.held if entry[0] not in ("theta", *TAILS))
        return replace(self, field=self.field.gaussian(), family=family, held=held)

    def under(self, family: Family) -> Self:
        """A copy with another family, less any features that this family cannot have.

        A family that is fitted by expectation propagation has no heavy tails and no local scale.
        """
        model = replace(self, presence=self.presence if family.has_hurdle else None)
        if family.is_propagated and isinstance(self.field, Matern):
            model = model.gaussian().using(LocalScale.asked(False))
        return replace(model, family=family)

    def model(self, discretisation: Discretisation) -> FieldModel:
        """The latent model with the terms in use, on the field's finite elements if it has any."""
        assert isinstance(self.field, Matern | SPDESystem)
        return self.field.model(discretisation, self.used_terms, self.family.nugget)

    def of_output(self, k: int) -> Self:
        """The model of output k alone."""
        fixed = held_of_output(self.fixed, k, self.n_outputs, self.n_covariates)
        return replace(
            self.with_held(fixed),
            family=self.family.of_output(k),
            field=self.field.of_output(k),
            terms=tuple(term.of_output(k) for term in self.terms),
            outputs=self.outputs[k : k + 1],
            notes=(),
        )

    # Conversions between the user's attributes and the model's internal parameters.

    def units(self, units: Units) -> Values:
        """The user's value of one internal unit of each attribute that can be held."""
        p = units.n_outputs
        nugget = {"nugget_std": units.scale, "nugget_correlation": np.ones((p, p))}
        nugget |= dict.fromkeys(("nugget_mu", "nugget_eta") if self.tails else (), np.ones(p))
        nugget |= dict.fromkeys(self.family.shape_names, np.ones(p))
        return nugget | {
            name: x for choice in self.choices for name, x in choice.units(units).items()
        }

    def inward(self, given: Mapping[str, Any], units: Units) -> Values:
        """Convert values given by attribute name, in the user's units, to internal parameters."""
        values = in_internal_units(given, self.units(units))
        for choice in self.choices:
            values = choice.as_parameters(values)
        return values

    def warm_start(self, estimates: Values, units: Units) -> Values:
        """Convert an earlier fit's attributes to starting values of the internal parameters.

        The range and the correlation are left out, since they restate other parameters.
        """
        names = estimates.keys() & self.units(units).keys() - {"range", "correlation"}
        start = {name: estimates[name] for name in names}
        for name in filter(is_optional_std, names):  # An absent term says nothing of its size.
            start[name] = np.where(start[name] == 0, np.nan, start[name])
        return self.inward(start, units)

    def holding(self, fixed: Values) -> Self:
        """The model that the held parameters `fixed` imply, or an error if they contradict it."""
        if not self.family.nugget.correlated:
            refuse_unless_zero(fixed, "nugget_rho", "Use nugget='correlated'.")
        self.family.nugget.held_tails(fixed)
        field, *others = (choice.holding(fixed) for choice in self.choices)
        return replace(self, field=cast(AnyField, field)).using(*others)

    def traced(self, values: Values, units: Units) -> Values:
        """The attributes in the user's units, for a whole batch of values such as a type G fit's
        iterates."""
        nugget = self.family.nugget.traced_tails(values) if self.tails else {}
        nugget["nugget_std"] = values["nugget_std"] * units.scale
        traced = {
            name: x for choice in self.choices for name, x in choice.traced(values, units).items()
        }
        return traced | {name: units.like_y(x) for name, x in nugget.items()}

    def outward(self, values: Values, units: Units, covariance: Array) -> Values:
        """All attributes in the user's units, given the field's `covariance` at one site."""
        attributes = self.field.field_attributes(values, units, covariance)
        attributes |= self.traced(values, units) | self.family.attributes(values, units)
        for choice in self.choices[1:]:
            attributes |= choice.attributes(values, units)
        return attributes | {
            "correlation": correlation_of(covariance),
            "nugget_correlation": correlation_matrix(values["nugget_rho"], units.n_outputs),
        }

    def summary_lines(self, outputs: Sequence[str]) -> list[str]:
        """The summary's sentences on the model and how it was chosen, given its outputs' names."""
        lines = self.tails.summary_lines(self.family.nugget, outputs) if self.tails else []
        lines += self.field.summary_lines(outputs)
        choices = (x for x in reversed(self.choices[1:]) if not isinstance(x, Tails))
        lines += [choice.summary_line(outputs) for choice in choices]
        return lines + list(self.notes)

    # The names of the model's parts, leaving parts out, and printing.

    @property
    def names(self) -> list[str]:
        effects = [x for x in self.effects if not isinstance(x, Gaps)]
        names = [x.column for x in effects if 0 <= x.covariate < self.n_covariates]
        names += [term.label for term in self.terms if term.is_optional]
        names += [Interactions.name for term in effects if isinstance(term, HingeProduct)]
        names += [
            x for x in self._features() if x not in (Smoothness.name, Time.name, "dependence")
        ]
        return list(dict.fromkeys(names + (self.presence.names if self.presence else [])))

    def dropping(self, name: str) -> Self:
        left = replace(self, presence=self.presence and self.presence.dropping(name))
        left = left.without_covariates(
            {x.covariate for x in self.effects if x.column == name} - {-1}
        )
        kept = (x for x in left.terms if x.label != name or isinstance(x, LatentTerm))
        if name == Interactions.name:
            kept = (x for x in kept if not isinstance(x, HingeProduct))
        left = replace(left, terms=tuple(kept))
        if name in self.family.optional:
            left = replace(left, family=self.family.without(name))
        if name == Domain.name and name in self._features():
            return left.with_field(domain=None)
        if name == Tails.name and self.tails:
            normal = replace(self.tails, laws=("normal",) * self.n_outputs)
            return left.gaussian().with_field(tails=normal)
        named = [choice for choice in self.choices[1:] if choice.name == name and choice.wanted]
        absent = {x for choice in named for x in choice.parameter_names}
        left = left.with_held({k: x for k, x in left.held if k not in absent})
        return left.using(*(type(choice)(wanted=False) for choice in named))

    def without_covariates(self, gone: set[int]) -> Self:
        """A copy in which no term uses a covariate whose index is in `gone`."""

        terms: list[Effect] = []
        for term in self.effects:
            if isinstance(term, Interactions):
                left = tuple(j for j in term.factors if j not in gone)
                terms += [replace(term, factors=left)] * bool(left)
            elif not gone & {
                term.covariate,
                *(term.factors if isinstance(term, HingeProduct) else ()),
            }:
                terms.append(term)
        return self.with_terms(Effect, terms)

    def __repr__(self) -> str:
        terms = [(x.label, x.meaning) for x in (*self.effects, *self.cycles) if x.is_present]
        if self.field.wanted is not False:
            terms += [("field", self.field.meaning)]
            terms += [(x.label, x.meaning) for x in self.latent_terms if x.is_present]
        predictor = " + ".join(["intercept", *(label for label, _ in terms)])
        lines = terms + list(self._features().items())
        if isinstance(column := self.columns.exposure, int):
            name = self.columns.names[column] if self.columns.names else f"column {column}"
            lines += [("trials" if self.family.has_trials else "exposure", name)]
        lines += [("held", ", ".join(f"{k}={x}" for k, x in self.held))] * bool(self.held)
        width = max((len(label) for label, _ in lines if len(label) < _WIDEST_LABEL), default=0)
        y = ", ".join(self.outputs) or "y"
        text = [
            self.family.equation(y, predictor),
            *(f"  {label:{width}}  {words}" for label, words in lines),
        ]
        if self.presence:
            text.append(repr(replace(self.presence, outputs=(f"The presence of {y}",))))
        return "\n".join(text)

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
class SpecificationByOutput(BaseSpecification):
    """The specifications of outputs, or of classes, that are fitted one at a time."""

    outputs: tuple[Specification[Any], ...]
    order: tuple[int, ...] | None = None
    """The order of the outputs, each of which is regressed on those before it; None if the outputs
    are independent."""
    classes: tuple[str, ...] = ()
    """The class labels, if each output is one class against the rest."""
    scales_logits: bool | None = False
    """Whether a factor on the classes' logits is estimated. None leaves that open."""
    notes: tuple[str, ...] = estimate(())

    @property
    def n_outputs(self) -> int:
        return len(self.outputs)

    @property
    def joint(self) -> tuple[Specification[Any], ...]:
        """The specification of each joint fit in the model: one for each output or class."""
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
        descriptions = []
        for k in self.order or range(self.n_outputs):
            output = self.outputs[k]
            name = f"class {self.classes[k]}" if self.classes else f"y[{k}]"
            descriptions.append(
                repr(
                    replace(output, outputs=(name,) if self.classes else output.outputs or (name,))
                )
            )
        return "\n".join([head, *descriptions])


AnySpecification = Specification[Any] | SpecificationByOutput


def held_of_output(
    fixed: Mapping[str, Any], k: int, n_outputs: int, n_covariates: int
) -> dict[str, Any]:
    """The `fixed` for a fit of output k alone, whose field is independent of the others'."""
    held, shared = {}, shared_parameters()
    for name, value in fixed.items():
        if name in (*paired_parameters(), *MATRICES):
            entries = np.asarray(value, dtype=float)
            entries = entries - np.diag(np.diag(entries)) if entries.ndim == 2 else entries
            if np.nan_to_num(entries).any():
                raise ValueError(
                    f"The outputs' own fields are independent, so fixed cannot hold {name!r}."
                )
        elif name in shared and np.ndim(value) == 0:
            held[name] = value
        else:
            shape = (n_outputs, n_covariates) if name == "coef" else (n_outputs,)
            by_output = broadcast(f"fixed[{name!r}]", value, shape)
            held[name] = by_output[k] if name in shared else by_output[[k]]
    return held


def dependence_note(form: str, reason: str) -> str:
    """The summary's sentence on the form of dependence between the outputs, and its `reason`."""
    meaning = {
        "diagonal": "The outputs' fields are independent",
        "triangular": "Each output's field depends on the fields of the outputs before it",
        "general": "The outputs' fields may all depend on one another",
        "conditional": "Each output is regressed on the values of the outputs fitted before it",
    }[form]
    return f"{meaning} (dependence={form!r}){grounds(reason)}."
