"""A multivariate Matérn covariance."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .._model.dependence import correlation_matrix
from .._model.multivariate_matern import MultivariateMatern
from .._typing import Array, Values
from .dense import DenseDescription
from .parts import Anisotropy
from .units import Units, correlation_rho


@dataclass(frozen=True, kw_only=True)
class MultivariateField(DenseDescription):
    name: str
    """One of `_model.multivariate_matern.MODELS`."""
    dimension: int
    """Of the space in which distances are taken: three on the sphere."""
    correlation: Array | None = None
    """The outputs' correlation matrix, if it is held."""
    anisotropy: Anisotropy = field(default_factory=lambda: Anisotropy.asked(False))
    spherical: bool = False

    def build(self) -> MultivariateMatern:
        return MultivariateMatern(
            self.dimension,
            self.correlation,
            self.latitude,
            self.anisotropy.metric,
            self.name == "full",
        )

    def field_units(self, units: Units) -> Values:
        p = units.n_outputs
        own: dict[str, Values] = {
            "independent": {},
            "parsimonious": {"correlation": np.ones((p, p))},
            "shifted": {
                "peak_correlation": np.ones((p, p)),
                "shift": np.full((p, units.dimension), units.length),
            },
            "full": {
                "correlation": np.ones((p, p)),
                "cross_kappa": np.full(1, 1 / units.length),
                "cross_nu": np.ones(1),
            },
        }
        return super().field_units(units) | own[self.name] | self.anisotropy.units(units)

    def as_parameters(self, values: Values) -> Values:
        values = self.anisotropy.as_parameters(super().as_parameters(values))
        if self.name in ("parsimonious", "shifted") and "kappa" in values:
            given = values["kappa"][~np.isnan(values["kappa"])]
            if not np.allclose(given, given[:1], rtol=1e-8, atol=0):
                raise ValueError(f"The {self.name} model has one kappa for all outputs.")
            values["kappa"] = np.append(given, np.nan)[:1]
        if "shift" in values:
            values["shift"] = (values["shift"][1:] - np.nan_to_num(values["shift"][0])).ravel()
        if "cross_nu" in values:
            excess = values.pop("cross_nu") - np.mean(values.get("nu", np.nan))
            if not excess[0] > -1e-9:
                raise ValueError(
                    "fixed['cross_nu'] needs nu given too, and must be at least its mean."
                )
            values["excess_nu"] = np.maximum(excess, 0)
        for name in {"correlation", "peak_correlation"} & values.keys():
            values["correlation"] = correlation_rho(name, values.pop(name))
        return values

    def holding(self, fixed: Values) -> Self:
        rho = fixed.get("correlation", np.array([np.nan]))
        held = None if np.isnan(rho).any() else correlation_matrix(rho, self.nugget.n_outputs)
        anisotropy = self.anisotropy.holding(fixed, self.dimension - self.spherical)
        return replace(super().holding(fixed), correlation=held, anisotropy=anisotropy)

    def field_attributes(self, values: Values, units: Units, covariance: Array) -> Values:
        model, own = self.build(), super().field_attributes(values, units, covariance)
        own["peak_correlation"] = model.correlation(values)
        if self.name == "shifted":
            own["shift"] = model.shifts(values) * units.length
        if self.name == "full":
            kappa, nu = model.scales(values)
            own |= {"cross_kappa": kappa[0, 1] / units.length, "cross_nu": nu[0, 1]}
        return own | self.anisotropy.attributes(values, units)

    def choices(self) -> dict[str, bool]:
        return self.anisotropy.choice()

    def axis_ranges(self, range_: Array, values: Values) -> Array:
        return self.anisotropy.axis_ranges(range_, values, self.dimension - self.spherical)

    def summary_lines(self) -> list[str]:
        return [f"{self.name} Matérn model", self.anisotropy.summary_line()]


def model_name(model: str, n_outputs: int) -> str:
    """The argument `model` as it applies to this many outputs."""
    if model == "full" and n_outputs > 2:
        raise ValueError(
            f"model='full' is for two outputs, but y has {n_outputs}. Use model='parsimonious'."
        )
    return "independent" if n_outputs == 1 else model
