"""A fitted model's summary: its equation, coefficients, tests, parameters and choices."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._data.screening import listed_rows
from .._model.dependence import pairs
from .._model.parameters import SMALLEST_STD
from .._model.units import TAILS
from .._runtime import our_threads
from .._terms import paired_parameters
from .._terms.covariates import Covariate
from .._terms.effects import Curve, VaryingSlope
from .._typing import Values
from .classes import Classes
from .coefficients import coefficient_table, is_listed, is_logged, ordered_levels
from .model import FittedModel
from .outputs import OutputModels
from .peaks import large_errors
from .significance import significance_table
from .standard_errors import standard_errors_of

Columns = dict[str, list[Any]]


@dataclass(repr=False)
class Summary:
    """What a fit found, in the user's units. It prints as a report.

    Attributes
    ----------
    coefficients : dict
        The columns ``term``, ``estimate``, ``std_error``, ``lower`` and ``upper``, as
        `pandas.DataFrame` takes them. There is a row for each slope, and for each level of a fixed
        or small category against its first. The intervals are of 95%. Under a log warp or link the
        numbers are on the log scale. With several outputs, a column ``output`` names them.
    tests : dict
        The columns ``term``, ``edf`` and ``p_value``, in the same form. They give each covariate's
        effective degrees of freedom, and test whether it matters at all.
    estimates : dict
        Each parameter's estimate, which equals the fitted attribute of that name.
    standard_errors : dict
        The standard errors, with the keys and shapes of `estimates`. NaN marks a value that was
        held fixed or ended at a bound. All are NaN if standard errors were not asked for.
    notes : list of str
        The report's sentences on what was chosen automatically, and on the fit.
    """

    estimates: Values
    standard_errors: Values
    notes: list[str]
    coefficients: Columns
    tests: Columns
    _report: list[str] = field(default_factory=list)
    """The lines that are printed above the notes."""

    def __repr__(self) -> str:
        return "\n".join([*self._report, "", "Choices", *(f"  {line}" for line in self.notes)])

    def introduced(self, text: str) -> "Summary":
        """A copy whose printed report begins with a paragraph of `text`."""
        return replace(self, _report=[text, "", *self._report])

    def __contains__(self, text: str) -> bool:
        return text in repr(self)


def summarise(fitted: FittedModel | OutputModels, title: str, standard_errors: bool) -> Summary:
    """The summary of a fitted model. The parameters' errors are computed only if asked for."""
    summary = _of_fields(fitted, title, standard_errors)
    for model, name in zip(fitted.models, names_of_outputs(fitted)):
        if presence := model.parts.get("presence"):
            summary = _with_presence(summary, presence, name, standard_errors)
    return summary


def _with_presence(
    summary: Summary, presence: FittedModel, name: str, standard_errors: bool
) -> Summary:
    """The summary of amounts, with the tables and the choices of one output's presence added."""
    with our_threads():
        errors = standard_errors_of(presence) if standard_errors else _unknown(presence.estimates)
        tables = coefficient_table(presence)[0], significance_table(presence, 0)
    of = f" of the presence of {name}"
    lines = [
        *_effect_lines(presence, 0, of, *tables),
        "",
        *_parameter_lines(presence, errors, [name], of),
    ]
    notes = [f"The model{of}:", *(f"  {line}" for line in _notes_of_one(presence, [name]))]
    joined = []
    for whole, own in zip((summary.coefficients, summary.tests), tables):
        terms = [f"presence: {term}" for term in own["term"]]
        own = own | {"term": terms, "output": [name] * len(terms)}
        joined.append({key: column + own[key] for key, column in whole.items()})
    return Summary(
        summary.estimates,
        summary.standard_errors,
        summary.notes + notes,
        joined[0],
        joined[1],
        summary._report + lines,
    )


def _of_fields(fitted: FittedModel | OutputModels, title: str, standard_errors: bool) -> Summary:
    """The summary of a model's outputs, which under the delta family is that of their amounts."""
    names = names_of_outputs(fitted)
    with our_threads():
        errors = standard_errors_of(fitted) if standard_errors else _unknown(fitted.estimates)
        coefficients = coefficient_table(fitted)
        each = ((model, k) for model in fitted.models for k in range(model.encoding.n_outputs))
        tests = [significance_table(model, k) for model, k in each]
    n_values = sum(x.parts.get("presence", x).solution.data.n_values for x in fitted.models)
    if isinstance(fitted, Classes):
        n_values //= len(fitted.models)
    n_replicates = max(model.solution.data.n_replicates for model in fitted.models)
    replicates = f" in {n_replicates:,} replicates" * (n_replicates > 1)
    report = [f"{title}, fitted to {n_values:,} values{replicates}", "", repr(fitted.specification)]
    for k, name in enumerate(names):
        report += _effect_lines(
            fitted, k, f" of {name}" * (len(names) > 1), coefficients[k], tests[k]
        )
    report += ["", *_parameter_lines(fitted, errors, names)]
    tables = _stacked(coefficients, names), _stacked(tests, names)
    return Summary(dict(fitted.estimates), errors, _notes(fitted, names), *tables, report)


def names_of_outputs(fitted: FittedModel | OutputModels) -> list[str]:
    """What the user calls each output: its name, or else its place in y."""
    if isinstance(fitted, Classes):
        return [f"class {name}" for name in fitted.outputs]
    count = sum(model.encoding.n_outputs for model in fitted.models)
    named = [name for model in fitted.models for name in model.specification.outputs]
    return named or (["y"] if fitted.y_is_1d else [f"y[{k}]" for k in range(count)])


def _unknown(estimates: Values) -> Values:
    """Standard errors that are all NaN, in the shapes of the `estimates`."""
    return {name: np.full(np.shape(x), np.nan)[()] for name, x in estimates.items()}


def _stacked(tables: list[Columns], names: list[str]) -> Columns:
    """The outputs' tables as one, with a column of their names if there are several."""
    stacked = {key: [x for table in tables for x in table[key]] for key in tables[0]}
    outputs = [name for name, table in zip(names, tables) for _ in table["term"]]
    return stacked | {"output": outputs} if len(tables) > 1 else stacked


def _aligned(header: Sequence[str], rows: list[list[str]]) -> list[str]:
    """The lines of a table, whose first column is set to the left and the others to the right."""
    rows = [list(header), *([f"  {label}", *numbers] for label, *numbers in rows)]
    first, *others = (max(map(len, column)) for column in zip(*rows))
    return [
        "   ".join([label.ljust(first), *map(str.rjust, numbers, others)])
        for label, *numbers in rows
    ]


def _number(x: float, digits: int = 4) -> str:
    return "-" if np.isnan(x) else f"{x:z.{digits}g}"


def _effect_lines(
    fitted: FittedModel | OutputModels, k: int, of: str, coefficients: Columns, tests: Columns
) -> list[str]:
    """The printed tables of output k's coefficients and tests, each if it has any rows."""
    model, lines = fitted.models[k % len(fitted.models)], []
    if coefficients["term"]:
        header = f"Coefficients{of}", "estimate", "std. error", "2.5%", "97.5%"
        rows = [[term, *map(_number, numbers)] for term, *numbers in zip(*coefficients.values())]
        lines += ["", *_aligned(header, rows), *(f"  {x}" for x in _remarks(fitted, k))]
    if tests["term"]:
        given = ", given the outputs above it" * any(
            x.is_parent for x in model.encoding.covariates or ()
        )
        rows = [
            [term, f"{edf:.1f}", "< 0.0001" if p < 1e-4 else _number(p, 2)]
            for term, edf, p in zip(*tests.values())
        ]
        lines += ["", *_aligned((f"Covariates{of}{given}", "edf", "p-value"), rows)]
        if any(x.interaction for x in model.encoding.covariates or ()):
            lines.append("  A covariate's test includes its interactions.")
    return lines


def _remarks(fitted: FittedModel | OutputModels, k: int) -> list[str]:
    """The sentences below output k's coefficients, on their scale and on what they measure."""
    model, warp, remarks = fitted.models[k % len(fitted.models)], fitted.transform.warp, []
    if link := model.family.link_name or "log" * bool(is_logged(fitted)[k]):
        remarks.append(f"They are on the {link} scale.")
    elif warp.bends[k]:
        remarks.append(
            f"They are on the warped scale, which has y's own units at {warp.centre[k]:.4g}."
        )
    covariates = [x for x in model.encoding.covariates or () if x.further is None]
    listed = ((j, x) for j, x in enumerate(covariates) if is_listed(x))
    if firsts := [
        f"{x.label}[{x.levels[int(ordered_levels(fitted, model, j)[0])]}]" for j, x in listed
    ]:
        remarks.append(f"Levels are measured against {', '.join(firsts)}.")
    own, slopes = k % model.encoding.n_outputs, range(len(model.encoding.roles.covariates))
    if any(model.encoding.is_aliased(j, own) for j in slopes):
        remarks.append("Slopes without an error cannot be told apart. Drop one of their columns.")
    if any(x.has(Curve) or x.has(VaryingSlope) for x in covariates):
        remarks.append("An effect that is not straight has its average slope.")
    return remarks


def _parameter_lines(
    fitted: FittedModel | OutputModels, errors: Values, outputs: list[str], of: str = ""
) -> list[str]:
    """The printed table of the parameters of those parts that the model has."""
    rows, absent = [], set.intersection(*map(_absent, fitted.models)) | {"coef"}
    if isinstance(fitted, OutputModels) and fitted.links:  # The slopes stand for the dependence.
        absent = (absent | {*paired_parameters()}) - {"correlation", "nugget_correlation"}
    for name in (name for name in fitted.estimates if name not in absent):
        # Outputs that are fitted in turn have one error for a parameter if all of theirs agree.
        estimate, error = np.broadcast_arrays(fitted.estimates[name], errors[name])
        for index, value in np.ndenumerate(estimate):
            is_mirrored = name.endswith("correlation") and index[0] <= index[1]
            is_off = name.endswith(("sigma", "std", "mu")) and value == 0
            if np.isfinite(value) and not (is_mirrored or is_off):
                places = (
                    [x[index] for x in pairs(len(outputs))]
                    if name in paired_parameters()
                    else index
                )
                label = name + f"[{', '.join(outputs[k] for k in places)}]" * bool(index)
                rows.append([label, _number(float(value), 5), _number(float(error[index]), 3)])
    lines = _aligned(
        (f"Parameters{of}", "estimate", "std. error"), rows + _drift_rows(fitted, outputs)
    )
    remark = "  Those in y's units are on the warped scale, which has those units at y's median."
    return lines + [remark] * bool(fitted.transform.warp.bends.any())


def _absent(model: FittedModel) -> set[str]:
    """The names of the parameters of the parts that one joint model lacks."""
    specification = model.specification
    unused = [x for x in specification.choices[1:] if not x.used and x.wanted is False]
    absent = {name for choice in unused for name in choice.parameter_names}
    absent |= set() if specification.family.nugget.correlated else {"nugget_correlation"}
    nugget = model.solution.space.parameters["nugget_std"]
    if not nugget.mask.any() and (nugget.value <= SMALLEST_STD).all():
        absent.add("nugget_std")
    if specification.field.wanted is False:
        absent |= {"kappa", "sigma", "range", "nu", "mu", "eta"}
    dependence = getattr(specification.field, "dependence", "")
    absent |= set() if dependence == "general" else {"theta"}
    absent |= {*paired_parameters(), "correlation"} if dependence == "diagonal" else set()
    return absent | (set() if specification.tails else {*TAILS})


def _drift_rows(fitted: FittedModel | OutputModels, outputs: list[str]) -> list[list[str]]:
    """The rows of the parameters' table for each output's drift, per day or per unit of time."""
    rows, remaining = [], iter(outputs)
    for model in fitted.models:
        names, clock = [next(remaining) for _ in model.encoding.scale], model.encoding.clock
        if model.encoding.cycles and clock:
            label = f"drift per {'day' if clock.dated else 'unit of time'}"
            drifts = np.sqrt(12) * model.encoding.scale / clock.duration * model.drifts
            rows += [
                [label + f"[{name}]" * (len(outputs) > 1), _number(rate, 5), _number(error, 3)]
                for name, rate, error in zip(names, *drifts)
                if np.isfinite(rate)
            ]
    return rows


def _notes(fitted: FittedModel | OutputModels, names: list[str]) -> list[str]:
    """The sentences on the choices and the fit, by output if the outputs are fitted in turn."""
    if isinstance(fitted, FittedModel):
        return _notes_of_one(fitted, names)
    notes, order = list(fitted.notes), fitted.links.order if fitted.links else range(len(names))
    for k in order:
        lines = _notes_of_one(fitted.models[k], [names[k]], [names[j] for j in order])
        notes += [f"The model of {names[k]}:", *(f"  {line}" for line in lines)]
    return notes


def _notes_of_one(model: FittedModel, names: list[str], in_turn: Sequence[str] = ()) -> list[str]:
    """The sentences on one joint model, whose outputs have these names.

    If the model is one of several, `in_turn` names all their outputs in the order of fitting, which
    is also the order of those that it has as covariates.
    """
    encoding, solution, several = model.encoding, model.solution, len(names) > 1
    notes, parents = model.specification.summary_lines(names), iter(in_turn)
    for covariate, by_output in zip(encoding.covariates or (), encoding.effects or ()):
        label = f"the output {next(parents)}" if covariate.is_parent else covariate.label
        for name, effect in zip(names, [] if covariate.is_plain else by_output):
            subject = f"{label} on {name}" if several else label
            notes.append(_effect_sentence(covariate, subject, effect.note))
    for name, errors in zip(names, model.errors.T):
        if len(rows := large_errors(errors)):
            notes.append(
                f"These values{f' of {name}' * several} were taken for errors of measurement, "
                f"the largest first: {listed_rows(rows)} (counted from 0)."
            )
    if solution.restricted:
        notes.append(
            "The fit uses the restricted likelihood, which allows for the estimated coefficients."
        )
    outcome = "converged" if solution.converged else "had not converged"
    notes.append(
        f"The fit {outcome} after {solution.n_iter} iteration{'s' * (solution.n_iter != 1)}."
    )
    if solution.log_likelihood is not None:
        notes.append(
            f"The log-likelihood{' with the presence' * bool(model.parts)} is "
            f"{model.log_likelihood:.2f}, and the AIC is {model.aic:.2f}."
        )
    return notes


def _effect_sentence(covariate: Covariate, subject: str, note: str) -> str:
    """The sentence on one covariate's effect on one output, which the `subject` names."""
    if covariate.basis:
        return f"Smooth {subject} were included{note}."
    if covariate.interaction:
        return f"The interaction {subject} {note}."
    return f"The effect of {subject} is {note}."
