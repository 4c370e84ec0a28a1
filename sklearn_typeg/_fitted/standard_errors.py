"""The standard errors of a fitted model's parameters, by the delta method."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._model.parameters import tangent
from .._typing import Array, Values
from .estimates import combined, joined, own_estimates
from .model import FittedModel
from .outputs import OutputModels

_STEP = 1e-6
"""The step of the finite differences, on the optimiser's scale."""


def standard_errors_of(fitted: FittedModel | OutputModels) -> Values:
    """The standard error of each of the model's `estimates`; NaN for one that is held."""
    if isinstance(fitted, OutputModels):
        if fitted.links:
            return _of_conditional(fitted.models, fitted.links.order)
        return joined([standard_errors_of(model) for model in fitted.models])
    errors = _of_report(fitted, fitted.attributes_at)
    piloted = fitted.specification.field.piloted_errors.items()
    return errors | {name: np.reshape(x, np.shape(errors[name]))[()] for name, x in piloted}


def _of_conditional(models: list[FittedModel], order: list[int]) -> Values:
    """The standard errors of conditional outputs.

    The likelihood is a product over the outputs, so their estimates are independent and the
    variances that they contribute add up.
    """
    each = [own_estimates(model, model.solution.values, model.solution.beta) for model in models]

    def report(k: int, values: Values, beta: Array) -> Values:
        return combined([*each[:k], own_estimates(models[k], values, beta), *each[k + 1 :]], order)

    shares = [_of_report(model, partial(report, k)) for k, model in enumerate(models)]
    variances = {name: np.nansum([x[name] ** 2 for x in shares], axis=0) for name in shares[0]}
    errors = {name: np.sqrt(np.where(x > 0, x, np.nan))[()] for name, x in variances.items()}
    errors["correlation"] = np.nan * errors["correlation"]  # It comes from the maps.
    piloted = [model.specification.field.piloted_errors for model in models]
    errors["nu"] = np.concatenate([pilot_errors.get("nu", [np.nan]) for pilot_errors in piloted])
    return errors | {name: x[()] for name, x in piloted[order[0]].items() if name != "nu"}


def _of_report(fitted: FittedModel, report: Callable[[Values, Array], Values]) -> Values:
    """The standard errors of ``report(values, beta)``, which include the mesh's error."""
    solution, space = fitted.solution, fitted.solution.space
    covariance = fitted.estimates_covariance.copy()
    if range_errors := fitted.specification.field.range_errors:
        # The optimiser works with log kappa, and a held kappa has no slope.
        shift = tangent(np.log(space.probe(solution.x)["kappa"])) @ range_errors
        covariance[: space.size, : space.size] += np.outer(shift, shift)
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
        if name.endswith(("sigma", "std")):
            # Near zero the error of a standard deviation has no bound, but its square's has.
            errors[name] = np.minimum(errors[name], np.sqrt(2 * value * errors[name]))
    return errors
