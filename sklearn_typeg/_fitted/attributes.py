"""From the end of a fit to the fitted model, and to an estimator's public attributes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.encoding import Encoding
from .._description.type_g import TypeGField
from .._description.units import EXACT_NUGGET
from .._inference.prediction.predictor import Solved
from .._typing import Array, Values
from .counts import CountModel
from .model import FittedModel


def finished(encoding: Encoding, solved: Solved, fixed: Mapping[str, Any] | None) -> FittedModel:
    """The fitted model. Held values are reported as given, without the units' rounding."""
    solution = solved.solution
    kind = FittedModel if solution.data.counts is None else CountModel
    fitted = kind(encoding, solution, {}, solved.predictor)
    estimates = fitted.attributes_at(solution.values, solution.beta)
    for name, value in estimates.items():
        held = np.asarray((fixed or {}).get(name, np.nan), dtype=float)
        if held.size in (1, np.size(value)):
            held = held.reshape(np.shape(value) if held.size > 1 else ())
            floor = 2 * EXACT_NUGGET * encoding.scale.max() * (name == "nugget_std")
            same = np.isclose(value, held, rtol=1e-9, atol=floor)
            estimates[name] = np.where(same, held, value)[()]
    return replace(fitted, estimates=estimates)


def attributes(fitted: FittedModel) -> dict[str, Any]:
    """By name, without the underscore."""
    solution, description = fitted.solution, fitted.solution.description
    own: dict[str, Any] = {"n_iter": solution.n_iter, "converged": solution.converged}
    if solution.r_hat is not None:
        own["r_hat"] = solution.r_hat
    if solution.log_likelihood is not None:
        own["log_likelihood"] = float(solution.log_likelihood + fitted.log_jacobian)
        count = len(solution.x) + len(solution.beta) + description.n_piloted()
        count += fitted.transform.n_estimated
        own["aic"] = 2 * (count - own["log_likelihood"])
    if (ranges := description.axis_ranges(fitted.estimates["range"], solution.values)) is not None:
        own["axis_ranges"] = ranges
    return fitted.estimates | description.choices() | own


def traces(fitted: FittedModel, trace: Array) -> Values:
    """A type G fit's iterates by attribute, each of shape (iterations, chains, ...)."""
    encoding, space, field = fitted.encoding, fitted.solution.space, fitted.solution.description
    assert isinstance(field, TypeGField)
    iterates, betas = np.split(trace.swapaxes(0, 1), [space.size], axis=-1)
    traced = field.traced(space.values(iterates), encoding.units)
    intercept = encoding.base[:, 0] + encoding.scale * (betas @ encoding.basis[:, 0].T)
    intercept += fitted.encoding.coefficients(fitted.solution.beta)[:, 0] - (
        encoding.base[:, 0] + encoding.scale * (encoding.basis[:, 0] @ fitted.solution.beta)
    )  # What any shrunken effects add to it.
    traced["intercept"] = encoding.units.like_y(intercept)
    return {name: one for name, one in traced.items() if one.size}
