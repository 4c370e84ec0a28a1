"""Checking constructor arguments, and converting those that hold parameter values."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._linalg import SOLVERS
from .._mesh import GEOMETRIES
from .._model.dependence import pairs, rho_of
from .._model.nugget import NUGGET_NOISES, NUGGETS
from .._typing import Array, Values

Choices = Mapping[str, tuple[Any, ...]]

_SWITCH = (True, False)
_CHOICES: Choices = {
    "geometry": GEOMETRIES,
    "nugget": NUGGETS,
    "nugget_noise": NUGGET_NOISES,
    "solver": SOLVERS,
    "long_range": ("auto", *_SWITCH),
    "anisotropy": ("auto", *_SWITCH),
    "fit_intercept": _SWITCH,
    "warm_start": _SWITCH,
}
# The type of each number, its least value, and whether it may be None.
_NUMBERS = {
    "max_iter": (Integral, 1, False),
    "n_chains": (Integral, 1, False),
    "n_draws": (Integral, 1, True),
    "n_harmonics": (Integral, 0, False),
    "min_samples": (Integral, 2, False),
    "verbose": (Integral, 0, False),
    "tol": (Real, 0, False),
    "shrinkage": (Real, 0, False),
    "margin": (Real, 0, True),
}
_POSITIVE = ("kappa", "range", "sigma", "eta", "nu", "radius")


def check_arguments(arguments: dict[str, Any], choices: Choices) -> None:
    """Check whichever of the shared arguments an estimator has, and its own `choices`."""
    for name, allowed in {**_CHOICES, **choices}.items():
        if name in arguments:
            check_choice(name, arguments[name], allowed)
    for name, (kind, least, optional) in _NUMBERS.items():
        if name in arguments and not (optional and arguments[name] is None):
            check_number(name, arguments[name], kind, least)
    n_jobs = arguments.get("n_jobs")
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a whole number other than 0; got {n_jobs!r}.")
    fixed = arguments.get("fixed")
    if not isinstance(fixed, Mapping | None):
        raise ValueError(f"fixed must be a dict such as {{'nugget_std': 0.1}}; got {fixed!r}.")


def check_choice(name: str, value: Any, allowed: tuple[Any, ...]) -> None:
    if not (isinstance(value, str | bool | np.bool_ | None) and value in allowed):
        raise ValueError(f"{name} must be one of {allowed}; got {value!r}.")


def check_number(name: str, value: Any, kind: type, least: float) -> None:
    if not (isinstance(value, kind) and least <= float(value) < np.inf):  # type: ignore[arg-type]
        noun = "a whole number" if kind is Integral else "a finite number"
        raise ValueError(f"{name} must be {noun} of at least {least}; got {value!r}.")


def broadcast(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """A number, or one per entry, as floats of this shape."""
    try:
        return np.broadcast_to(np.asarray(value, dtype=float), shape).copy()
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} must be a number or have shape {shape}; got {value!r}."
        ) from error


def held_trend(fixed: Mapping[str, Any], fit_intercept: bool, p: int, q: int) -> Array:
    """Each output's intercept and coefficients, with NaN for those to estimate."""
    if not fit_intercept and np.any(np.nan_to_num(fixed.get("intercept", 0.0))):
        raise ValueError("fixed['intercept'] contradicts fit_intercept=False. Drop one of them.")
    intercept = fixed.get("intercept", np.nan) if fit_intercept else 0.0
    held = np.column_stack(
        [
            broadcast("fixed['intercept']", intercept, (p,)),
            broadcast("fixed['coef']", fixed.get("coef", np.nan), (p, q)),
        ]
    )
    if np.isinf(held).any():
        raise ValueError("fixed['intercept'] and fixed['coef'] must be finite, or NaN to estimate.")
    return held


def in_internal_units(given: Mapping[str, Any], units: Values) -> Values:
    """Values for the parameters in `units`, which holds the user's value of one internal unit."""
    unknown = sorted(set(given) - set(units) - {"intercept", "coef"}, key=str)
    if unknown:
        raise ValueError(
            f"fixed cannot hold {unknown} in this model. Its keys may be "
            f"{sorted([*units, 'intercept', 'coef'])}."
        )
    values = {}
    for name in given.keys() & units.keys():
        value = broadcast(f"fixed[{name!r}]", given[name], units[name].shape)
        if name.split("_")[-1] in _POSITIVE and (value <= 0).any():
            raise ValueError(f"fixed[{name!r}] must be positive; got {given[name]!r}.")
        if np.isinf(value).any() and name not in ("eta", "nugget_eta"):
            raise ValueError(f"fixed[{name!r}] must be finite, or NaN to estimate it.")
        values[name] = value / units[name]
    if "nugget_std" in values:
        if (values["nugget_std"] < 0).any():
            raise ValueError("fixed['nugget_std'] must not be negative.")
        values["nugget_std"] = np.maximum(values["nugget_std"], 1e-5)  # Zero has no precision.
    if "nugget_correlation" in values:
        values["nugget_rho"] = correlation_rho(
            "nugget_correlation", values.pop("nugget_correlation")
        )
    return values


def correlation_rho(name: str, matrix: Array) -> Array:
    """The rho of a fixed correlation matrix, of which only the lower triangle is read."""
    below = matrix[pairs(len(matrix))]
    if np.isnan(below).all():
        return below
    try:
        if np.isnan(below).any():
            raise np.linalg.LinAlgError
        return rho_of(np.tril(matrix, -1) + np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        raise ValueError(
            f"fixed[{name!r}] must be a whole, positive definite correlation matrix."
        ) from None


def refuse_unless_zero(fixed: Values, name: str, remedy: str) -> None:
    """A parameter that the model does not have may only be held at zero."""
    if np.any(np.nan_to_num(fixed.get(name, 0.0))):
        raise ValueError(f"fixed holds a parameter that this model does not have. {remedy}")


def with_kappa(values: Values, nu: Array) -> Values:
    """Replace a range by the kappa that gives it."""
    if "range" in values:
        kappa = np.sqrt(8 * nu) / values.pop("range")
        given = values.get("kappa", kappa)
        if (np.abs(given / kappa - 1) > 1e-8).any():
            raise ValueError("fixed holds both kappa and range, and they disagree. Drop one.")
        values["kappa"] = np.where(np.isnan(kappa), given, kappa)
    return values
