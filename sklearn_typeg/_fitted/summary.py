"""A fitted model's summary: its notes, estimates, and standard errors by the delta method."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._data.screening import listed_rows
from .._runtime import our_threads
from .._typing import Array, Values
from .classes import Classes
from .encoding import Encoding
from .estimates import combined, joined, own_estimates
from .model import FittedModel
from .outputs import OutputModels
from .peaks import large_errors

_STEP = 1e-6
"""The step of the finite differences, on the optimiser's scale.

A parameter within this distance of a bound counts as being at the bound.
"""
_RIDGE = 1e-9
"""A ridge on the information matrix, which keeps it invertible.

A parameter that the data say nothing of then gets a huge standard error, not an exception.
"""


class Summary:
    """Estimates and their standard errors, in the user's units. It prints as a table.

    Attributes
    ----------
    estimates : dict
        Each parameter's estimate, which equals the fitted attribute of that name.
    standard_errors : dict
        The standard errors, with the keys and shapes of `estimates`. NaN marks a value that was
        held fixed or ended at a bound. All are NaN if standard errors were not asked for.
    notes : list of str
        The lines above the table: the data, the model, and what was chosen automatically.
    """

    def __init__(
        self,
        estimates: Values,
        standard_errors: Values,
        notes: list[str],
        covariates: Sequence[str | int] = (),
    ) -> None:
        """`covariates` has the covariates' names or positions, in the coefficients' order."""
        self.estimates, self.standard_errors, self.notes = estimates, standard_errors, notes
        self._covariates = covariates

    def __repr__(self) -> str:
        lines = [*self.notes, "", f"{'parameter':<28}{'estimate':>12}{'std. error':>12}"]
        for name, estimate in self.estimates.items():
            # Outputs that are fitted in turn have one error for a parameter if all of theirs agree.
            estimate, errors = np.broadcast_arrays(estimate, self.standard_errors[name])
            for index, value in np.ndenumerate(estimate):
                error = errors[index]
                if np.isnan(value) or (name.endswith("correlation") and index[0] <= index[1]):
                    continue
                label = name + (str(list(index)) if index else "")
                line = f"{label:<28}{value:>z12.5g}{'-' if np.isnan(error) else f'{error:.3g}':>12}"
                column = self._covariates[index[-1]] if name == "coef" and self._covariates else 0
                lines.append(f"{line}  {column}" if isinstance(column, str) else line)
        return "\n".join(lines)

    def __contains__(self, text: str) -> bool:
        return text in repr(self)


class _Report(NamedTuple):
    """The standard errors and the lines of notes for a `Summary`."""

    standard_errors: Values
    notes: list[str]


def summarise(fitted: FittedModel | OutputModels, title: str, standard_errors: bool) -> Summary:
    """The summary of a fitted model. Standard errors are computed only if asked for."""
    if isinstance(fitted, OutputModels) and fitted.links:
        errors, notes = _of_conditional(fitted, fitted.links.order, title, standard_errors)
    elif isinstance(fitted, OutputModels):
        errors, notes = _of_separate(fitted, title, standard_errors)
    else:
        errors, notes = _of_one(fitted, title, standard_errors)
    covariates = [covariate.name for covariate in fitted.models[0].encoding.covariates or ()]
    return Summary(dict(fitted.estimates), errors, notes, covariates)


def _of_one(fitted: FittedModel, title: str, standard_errors: bool) -> _Report:
    """The standard errors and notes of one joint model."""
    solution, data = fitted.solution, fitted.solution.data
    notes = [
        f"{title}: {data.n_values} values of {data.n_outputs} output(s) in "
        f"{data.n_replicates} replicate(s)",
        *fitted.specification.summary_lines(),
        *_effect_notes(fitted.encoding),
        *_error_notes(fitted.errors),
    ]
    if solution.restricted:
        notes.append("restricted likelihood, which allows for the estimated coefficients")
    if solution.r_hat is not None:
        notes.append(f"R-hat {solution.r_hat:.2f}")
    notes.append(
        f"{'' if solution.converged else 'not '}converged after {solution.n_iter} iterations"
    )
    if solution.log_likelihood is not None:
        notes.append(f"log-likelihood {fitted.log_likelihood:.2f}, AIC {fitted.aic:.2f}")
    if not standard_errors:
        return _Report(_unknown(fitted.estimates), notes)
    with our_threads():
        errors = _standard_errors(fitted, fitted.attributes_at)
    piloted = fitted.specification.field.piloted_errors.items()
    errors |= {name: np.reshape(x, np.shape(errors[name]))[()] for name, x in piloted}
    return _Report(errors, notes)


def _of_separate(fitted: OutputModels, title: str, standard_errors: bool) -> _Report:
    """The standard errors and notes of independent outputs, or of classes."""
    names = [f"output {k}" for k in range(len(fitted.models))]
    notes = [f"{title}: {len(names)} independent outputs, fitted one at a time"]
    if isinstance(fitted, Classes):
        names = [f"class {name}" for name in fitted.outputs]
        notes = [f"{title}: {len(names)} classes, each against the rest"]
    reports = [_of_one(*pair, standard_errors) for pair in zip(fitted.models, names)]
    notes += [*fitted.notes] + [line for report in reports for line in _indented(report.notes)]
    return _Report(joined([report.standard_errors for report in reports]), notes)


def _indented(notes: list[str]) -> list[str]:
    """The notes with every line indented but the first, which is their heading."""
    return [notes[0], *(f"  {line}" for line in notes[1:])]


def _of_conditional(
    fitted: OutputModels, order: list[int], title: str, standard_errors: bool
) -> _Report:
    """The standard errors and notes of conditional outputs.

    The likelihood is a product over the outputs, so their estimates are independent and the
    variances that they contribute add up.
    """
    models = fitted.models
    notes = [f"{title}: {len(models)} outputs, fitted in the order {order}", *fitted.notes]
    for k in order:
        notes += _indented(_of_one(models[k], f"output {k}", False).notes)
    if not standard_errors:
        return _Report(_unknown(fitted.estimates), notes)
    each = [own_estimates(model, model.solution.values, model.solution.beta) for model in models]

    def report(k: int, values: Values, beta: Array) -> Values:
        return combined([*each[:k], own_estimates(models[k], values, beta), *each[k + 1 :]], order)

    with our_threads():
        shares = [_standard_errors(model, partial(report, k)) for k, model in enumerate(models)]
    variances = {name: np.nansum([x[name] ** 2 for x in shares], axis=0) for name in shares[0]}
    errors = {name: np.sqrt(np.where(x > 0, x, np.nan))[()] for name, x in variances.items()}
    piloted = [model.specification.field.piloted_errors for model in models]
    errors["nu"] = np.concatenate([pilot_errors.get("nu", [np.nan]) for pilot_errors in piloted])
    errors |= {name: x[()] for name, x in piloted[order[0]].items() if name != "nu"}
    return _Report(errors, notes)


def _unknown(estimates: Values) -> Values:
    """Standard errors that are all NaN, in the shapes of the `estimates`."""
    return {name: np.full(np.shape(x), np.nan)[()] for name, x in estimates.items()}


def _effect_notes(encoding: Encoding) -> list[str]:
    """The summary's line on each shrunken effect, for each output."""
    return [
        f"{covariate.title}{f' on output {k}' * (len(by_output) > 1)}: {effect.note}"
        for covariate, by_output in zip(encoding.covariates or (), encoding.effects or ())
        for k, effect in enumerate(by_output)
        if not covariate.is_plain
    ]


def _error_notes(errors: Array) -> list[str]:
    """The summary's lines on the rows that a heavy-tailed nugget took for large errors."""
    return [
        f"taken for errors of measurement{f' in output {k}' * (errors.shape[1] > 1)}, the largest "
        f"first: {listed_rows(rows)}"
        for k, column in enumerate(errors.T)
        if len(rows := large_errors(column))
    ]


def _standard_errors(fitted: FittedModel, report: Callable[[Values, Array], Values]) -> Values:
    """The standard errors of ``report(values, beta)``, from the model's information matrix.

    Parameters that ended at a bound are treated as fixed.
    """
    solution, space, information = fitted.solution, fitted.solution.space, fitted.information
    inside = (solution.x > space.lower + _STEP) & (solution.x < space.upper - _STEP)
    free = np.append(inside, np.ones(len(solution.beta), bool))
    covariance, block = np.zeros(information.shape), np.ix_(free, free)
    covariance[block] = np.linalg.inv(information[block] + _RIDGE * np.eye(free.sum()))
    return _delta_method(
        lambda z: report(space.values(z[: space.size]), z[space.size :]),
        np.append(solution.x, solution.beta),
        covariance,
    )


def _delta_method(report: Callable[[Array], Values], at: Array, covariance: Array) -> Values:
    """Standard errors of functions of the estimates; NaN for those that do not vary."""
    centre = report(at)
    moved = [report(at + _STEP * direction) for direction in np.eye(len(at))]
    errors = {}
    for name, value in centre.items():
        with np.errstate(invalid="ignore"):
            changes = np.reshape(
                [shifted[name] - value for shifted in moved], (len(at), np.size(value))
            )
        if name == "anisotropy_angle":
            changes = (changes + 90) % 180 - 90
        variance = ((covariance @ changes) * changes).sum(axis=0).reshape(np.shape(value))
        errors[name] = np.sqrt(np.where(variance > 0, variance, np.nan))[()] / _STEP
    return errors
