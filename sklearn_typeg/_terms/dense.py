"""The base class of main fields that are given by a dense covariance function, and their nu."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import broadcast
from .._model.choice import estimate
from .._model.dense import Covariance
from .._model.units import Units, with_kappa
from .._typing import Array, Values
from .term import MainField

LARGEST_NU = 20.0
"""The upper bound of nu. Beyond it, a Matérn correlation cannot be told from the squared
exponential."""


@dataclass(frozen=True, kw_only=True)
class DenseField(MainField):
    """A model given by its covariance function, made of one Matérn field for each output."""

    n_outputs: int
    latitude: float | None = estimate()
    """The latitude at which shifts on the sphere are measured; see `_model.dense.displaced`."""

    @abstractmethod
    def build(self) -> Covariance:
        """Build the field's covariance function."""

    def units(self, units: Units) -> Values:
        return {
            "kappa": 1 / units.lengths,
            "range": units.lengths,
            "sigma": units.scale,
            "nu": np.ones(units.n_outputs),
        }

    def as_parameters(self, values: Values) -> Values:
        nu = values.get("nu", np.full(self.n_outputs, np.nan))
        if (np.isnan(nu) & ~np.isnan(values.get("range", np.nan))).any():
            raise ValueError("fixed['range'] needs nu to be given too; or hold kappa instead.")
        return with_kappa(values, nu)

    def field_attributes(self, values: Values, units: Units, covariance: Array) -> Values:
        kappa = np.broadcast_to(values["kappa"], values["nu"].shape)
        return {
            "kappa": units.like_y(kappa / units.length),
            "range": units.like_y(np.sqrt(8 * values["nu"]) / kappa * units.length),
            "sigma": units.like_y(values["sigma"] * units.scale),
            "nu": units.like_y(values["nu"]),
        }


def with_nu(fixed: Mapping[str, Any] | None, nu: Any, n_outputs: int) -> Mapping[str, Any]:
    """The argument `fixed`, with the argument `nu` checked and added as one more held parameter."""
    if nu is not None and "nu" in (fixed or {}):
        raise ValueError("nu is given twice, as an argument and in fixed. Drop one.")
    given = dict(fixed or {}) | ({} if nu is None else {"nu": nu})
    smoothness = broadcast("nu", given.get("nu", np.nan), (n_outputs,))
    if (
        (smoothness <= 0) | (smoothness > LARGEST_NU * 1.001)
    ).any():  # An estimate at the bound may be held.
        raise ValueError(f"nu must be positive and at most {LARGEST_NU:g}; got {given['nu']!r}.")
    return given
