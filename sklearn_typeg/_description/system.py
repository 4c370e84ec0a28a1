"""A Gaussian system of SPDEs."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import gammaln

from .._checks import broadcast
from .._mesh import Elements
from .._model.field import FieldModel
from .._model.parameters import Parameter
from .._model.system_operator import SystemOperator, cell_matrices, cross_cells
from .._typing import Array, Values
from .base import MeshDescription
from .parameters import SMALLEST_STD, Initial, Parameters, kappa_parameter
from .units import Units, holds, with_kappa

_OWN_REACH, _CROSS_REACH = 1e6, 1e4
"""How far b may move from its natural size. It scales with a high power of kappa."""
_SHORTER = 10
"""A cell off the diagonal, or a noise, may have this much shorter a range than a field."""
_NOISE_START = 1.5
"""A noise's kappa over its field's. Were they equal, the search could not tell them apart."""


@dataclass(frozen=True, kw_only=True)
class SPDESystem(MeshDescription):
    """See `SystemOperator`. With `tied`, each noise has the kappa of its row's diagonal cell."""

    alpha: Array
    order: Array
    dimension: int
    full: bool
    tied: bool

    @property
    def nu(self) -> Array:
        """Each output's smoothness, were the cells off the diagonal zero."""
        return np.maximum(np.diag(self.alpha) + self.order - self.dimension / 2, 0.5)

    def build(self, elements: Elements) -> FieldModel:
        operator = SystemOperator(elements, self.alpha, self.order, self.full)
        return FieldModel.gaussian(operator, self.nugget)

    def parameters(self, initial: Initial) -> Parameters:
        """They start at independent Matérn fields, which the system has as a special case."""
        kappa = kappa_parameter(initial, self.nu)
        kappa = replace(kappa, value=np.clip(kappa.value, kappa.lower, kappa.upper))
        (i, j), own, order = self._cross, np.diag(self.alpha), self.order
        b = self._unit_b(kappa.value) / initial.sigma
        # The size at which a cell off the diagonal matters as much as output j's own.
        size = b[j] * kappa.value[j] ** (own[j] + order[j] - self.alpha[i, j])
        size /= kappa.value[i] ** order[i]
        lowest, highest = np.min(kappa.lower), _SHORTER * np.max(kappa.upper)
        parameters = {
            "kappa": replace(kappa, free=(own > 0) | self.tied),
            "b_own": Parameter(b, b / _OWN_REACH, b * _OWN_REACH),
            "cross_kappa": Parameter(kappa.value[j], lowest, highest, free=self.alpha[i, j] > 0),
            "b_cross": Parameter(0 * size, -_CROSS_REACH * size, _CROSS_REACH * size, scale=size),
        }
        if not self.tied:
            start = _NOISE_START * kappa.value
            parameters["noise_kappa"] = Parameter(start, lowest, highest, free=order > 0)
        return parameters

    def silenced(self, values: Values) -> Values:
        """Values at which the field is negligible."""
        faint = self._unit_b(values["kappa"]) / SMALLEST_STD
        return {"b_own": faint, "b_cross": 0 * values["b_cross"]}

    def field_units(self, units: Units) -> Values:
        power = self.alpha + self.order[:, None] - self.dimension / 2
        return {
            "b": units.length**power / units.scale,
            "cell_kappa": np.full(self.alpha.shape, 1 / units.length),
            "kappa": 1 / units.lengths,
            "noise_kappa": 1 / units.lengths,
            "range": units.lengths,
        }

    def as_parameters(self, values: Values) -> Values:
        values = with_kappa(values, self.nu)
        if "b" in values:
            b = values.pop("b")
            values |= {"b_own": np.diag(b), "b_cross": b[self._cross]}
            if (values["b_own"] <= 0).any():
                raise ValueError("The diagonal of fixed['b'] must be positive.")
        if "cell_kappa" in values:
            kappa = values.pop("cell_kappa")
            own = np.where(np.isnan(np.diag(kappa)), values.get("kappa", np.nan), np.diag(kappa))
            values |= {"kappa": own, "cross_kappa": kappa[self._cross]}
        return values

    def holding(self, fixed: Values) -> Self:
        if self.tied and holds(fixed, "noise_kappa"):
            raise ValueError("fixed['noise_kappa'] needs tie_noise=False; or hold kappa instead.")
        return super().holding(fixed)

    def field_attributes(self, values: Values, units: Units, covariance: Array) -> Values:
        unit, (b, kappa) = self.field_units(units), cell_matrices(values, self._cross)
        noise_kappa = np.where(self.order, values.get("noise_kappa", values["kappa"]), np.nan)
        return {
            "kappa": units.like_y(values["kappa"] * unit["kappa"]),
            "range": units.like_y(np.sqrt(8 * self.nu) / values["kappa"] * unit["range"]),
            "noise_kappa": units.like_y(noise_kappa * unit["noise_kappa"]),
            "sigma": units.like_y(np.sqrt(np.diag(covariance)) * units.scale),
            "b": b * unit["b"],
            "cell_kappa": np.where(self.alpha, kappa, np.nan) * unit["cell_kappa"],
        }

    def summary_lines(self) -> list[str]:
        return [
            f"{'full' if self.full else 'triangular'} system on a mesh of "
            f"{self.fitted_mesh.n_nodes} nodes, noise of order {self.order.tolist()}"
        ]

    @property
    def _cross(self) -> tuple[Array, ...]:
        return cross_cells(len(self.order), self.full)

    def _unit_b(self, kappa: Array) -> Array:
        """The b at which an output on its own has variance one."""
        half = self.dimension / 2
        log_ratio = gammaln(self.nu) - gammaln(self.nu + half) - half * np.log(4 * np.pi)
        return np.exp(log_ratio / 2) / kappa**self.nu


def orders(cell_order: Any, noise_order: Any, full: bool, units: Units) -> tuple[Array, Array]:
    """The two arguments for each cell and each row, if they give the field a variance."""
    p = units.n_outputs
    alpha = broadcast("cell_order", cell_order, (p, p))
    order = broadcast("noise_order", noise_order, (p,))
    if not np.isin(alpha, (0, 2)).all():
        raise ValueError(f"Each entry of cell_order must be 0 or 2; got {cell_order!r}.")
    if not np.isin(order, range(5)).all():
        raise ValueError(f"noise_order must be whole, from 0 to 4; got {noise_order!r}.")
    alpha = alpha if full else np.tril(alpha)
    # How fast each response falls with the wavenumber, in a system with arbitrary factors. The
    # power must exceed d / 2; it is whole, so a quarter more is clear of rounding.
    b = (1 + np.eye(p)) * np.sqrt(np.arange(2, p * p + 2)).reshape(p, p)
    b = b if full else np.tril(b)
    low, high = (np.abs(np.linalg.inv(b * k**alpha) / k**order).max() for k in (100.0, 1000.0))
    if np.log10(low / high) < units.dimension / 2 + 0.25:
        raise ValueError(
            "With these orders the field is too rough to have a variance. Use "
            "cell_order = 2 on the diagonal, or raise noise_order."
        )
    return alpha.astype(int), order.astype(int)
