"""The user's units, and converting the parameter values that the user gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import broadcast
from .._typing import Array, Values
from .dependence import pairs, rho_of

TREND = ("intercept", "coef")
"""The trend's parameters, which `fixed` may hold in every model besides those of the covariance."""
EXACT_NUGGET = 1e-5
"""The `nugget_std`, in internal units, that replaces a held zero, whose precision is infinite."""
TAILS = ("mu", "eta", "nugget_mu", "nugget_eta")
"""The parameters of the driving noise's tails, and of the nugget's."""
_POSITIVE = ("kappa", "range", "sigma", "eta", "nu", "radius")


def is_optional_std(name: str) -> bool:
    """Whether `name` is the standard deviation of an optional term, which a zero leaves out."""
    return name.endswith(("_std", "_sigma")) and not name.startswith("nugget")


@dataclass(frozen=True)
class Units:
    """The user's value of one internal unit of distance, and of each output."""

    length: float
    dimension: int
    scale: Array
    y_is_1d: bool
    duration: float = 1.0
    """The user's value of one internal unit of time."""

    @property
    def n_outputs(self) -> int:
        return len(self.scale)

    @property
    def lengths(self) -> Array:
        """The unit of distance once for each output, for a parameter such as the range."""
        return np.full(self.n_outputs, self.length)

    @property
    def per_pair(self) -> Array:
        """A unit of one for each pair of outputs, for a dimensionless parameter such as rho."""
        return np.ones(len(pairs(self.n_outputs)[0]))

    def like_y(self, array: Array, axis: int = -1) -> Array:
        """Drop the axis of outputs if y had none."""
        return np.squeeze(array, axis)[()] if self.y_is_1d else array


def in_internal_units(given: Mapping[str, Any], units: Values) -> Values:
    """Check the values `given` in `fixed`, and convert them to internal units.

    `units` holds the user's value of one internal unit of each parameter that may be held. The
    trend's parameters are allowed, but left out of the result.
    """
    unknown = sorted(set(given) - set(units) - set(TREND), key=str)
    if unknown:
        raise ValueError(
            f"fixed cannot hold {unknown} in this model. Its keys may be "
            f"{sorted([*units, *TREND])}."
        )
    values = {}
    for name in given.keys() & units.keys():
        value = broadcast(f"fixed[{name!r}]", given[name], units[name].shape)
        if is_optional_std(name):
            if (value < 0).any():
                raise ValueError(f"fixed[{name!r}] must not be negative.")
        elif name.split("_")[-1] in _POSITIVE and (value <= 0).any():
            raise ValueError(f"fixed[{name!r}] must be positive; got {given[name]!r}.")
        if np.isinf(value).any() and name not in ("eta", "nugget_eta"):
            raise ValueError(f"fixed[{name!r}] must be finite, or NaN to estimate it.")
        # A Gaussian output reports an infinite eta, which says nothing of tails.
        values[name] = np.where(np.isinf(value), np.nan, value) / units[name]
    if "nugget_std" in values:
        if (values["nugget_std"] < 0).any():
            raise ValueError("fixed['nugget_std'] must not be negative.")
        values["nugget_std"] = np.maximum(values["nugget_std"], EXACT_NUGGET)
    if "nugget_correlation" in values:
        matrix = values.pop("nugget_correlation")
        values["nugget_rho"] = correlation_rho("nugget_correlation", matrix)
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


def with_kappa(values: Values, nu: Array) -> Values:
    """Replace any "range" in `values` by kappa = sqrt(8 nu) / range, in place."""
    if "range" in values:
        kappa = np.sqrt(8 * nu) / values.pop("range")
        given = values.get("kappa", kappa)
        if (np.abs(given / kappa - 1) > 1e-8).any():
            raise ValueError("fixed holds both kappa and range, and they disagree. Drop one.")
        values["kappa"] = np.where(np.isnan(kappa), given, kappa)
    return values


def holds(fixed: Values, *names: str) -> bool:
    """Whether `fixed` holds any entry of any of the named parameters."""
    return any(not np.isnan(fixed.get(name, np.nan)).all() for name in names)


def refuse_unless_zero(fixed: Values, name: str, remedy: str) -> None:
    """Raise an error if `fixed` holds `name`, which the model lacks, at any value but zero."""
    if np.any(np.nan_to_num(fixed.get(name, 0.0))):
        raise ValueError(f"fixed holds a parameter that this model does not have. {remedy}")


def of_owners(name: str, values: Array, outputs: Array, owner: Array) -> Array:
    """Move the held `values` of some `outputs` to the entries that they use of a parameter.

    Output k uses entry ``owner[k]``, and outputs that share an entry must be held at one value. All
    other entries are NaN.
    """
    held = np.full(len(values), np.nan)
    for k in outputs[~np.isnan(values[outputs])]:
        if abs(held[owner[k]] - values[k]) > 1e-9 * abs(values[k]):
            raise ValueError(
                f"The outputs share {name} here, so fixed[{name!r}] must be one number."
            )
        held[owner[k]] = values[k]
    return held
