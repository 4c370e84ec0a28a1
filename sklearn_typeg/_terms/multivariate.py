"""The multivariate Matérn models of Gneiting, Kleiber and Schlather (2010).

`MultivariateField` declares a model, and `MultivariateMatern` computes its covariances.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np
from scipy.special import gammaln

from .._mesh import stretched
from .._model.choice import Choice
from .._model.dense import MaternMatrices, displaced
from .._model.dependence import correlation_matrix
from .._model.metric import metric_at
from .._model.units import Units, correlation_rho
from .._typing import Array, Values
from .anisotropy import Anisotropy
from .dense import DenseField


@dataclass(frozen=True, kw_only=True)
class MultivariateField(DenseField):
    """The main field of `MultivariateMaternRegressor`, whose covariance is `MultivariateMatern`."""

    name = "multivariate"

    form: str
    """The form of the cross-covariances: one of `MODELS`."""
    dimension: int
    """The dimension of the space in which distances are taken: three on the sphere."""
    correlation: Array | None = None
    """The outputs' correlation matrix, if it is held."""
    anisotropy: Anisotropy
    spherical: bool = False

    @property
    def features(self) -> tuple[Choice, ...]:
        return (self.anisotropy,)

    @property
    def has_independent_outputs(self) -> bool:
        return self.form == "independent"

    def of_output(self, k: int) -> Self:
        return replace(self, n_outputs=1)

    def build(self) -> "MultivariateMatern":
        return MultivariateMatern(
            self.dimension,
            self.correlation,
            self.latitude,
            self.anisotropy.metric,
            self.form == "full",
        )

    def units(self, units: Units) -> Values:
        p = units.n_outputs
        by_form: dict[str, Values] = {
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
        return super().units(units) | by_form[self.form]

    def as_parameters(self, values: Values) -> Values:
        values = super().as_parameters(values)
        if self.form in ("parsimonious", "shifted") and "kappa" in values:
            given = values["kappa"][~np.isnan(values["kappa"])]
            if not np.allclose(given, given[:1], rtol=1e-8, atol=0):
                raise ValueError(f"The {self.form} model has one kappa for all outputs.")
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
        held = None if np.isnan(rho).any() else correlation_matrix(rho, self.n_outputs)
        return replace(self, correlation=held)

    def field_attributes(self, values: Values, units: Units, covariance: Array) -> Values:
        model, attributes = self.build(), super().field_attributes(values, units, covariance)
        attributes["peak_correlation"] = model.correlation(values)
        if self.form == "shifted":
            attributes["shift"] = model.shifts(values) * units.length
        if self.form == "full":
            kappa, nu = model.scales(values)
            attributes |= {"cross_kappa": kappa[0, 1] / units.length, "cross_nu": nu[0, 1]}
        return attributes

    def axis_ranges(self, range_: Array, values: Values) -> Array:
        return self.anisotropy.axis_ranges(range_, values, self.dimension - self.spherical)

    def summary_lines(self, outputs: Sequence[str]) -> list[str]:
        return [f"The covariance is the {self.form} multivariate Matérn model (model)."]


def model_name(model: str, n_outputs: int) -> str:
    """The argument `model` as it applies to this many outputs."""
    if model == "full" and n_outputs > 2:
        raise ValueError(
            f"model='full' is for two outputs, but y has {n_outputs}. Use model='parsimonious'."
        )
    return "independent" if n_outputs == 1 else model


MODELS = ("independent", "parsimonious", "shifted", "full")
_SHARPNESS = 16
"""The exponent of the smooth cap on the full model's correlation. Up to 0.8 of the largest valid
correlation, the cap changes a correlation by under 0.2%."""


class MultivariateMatern:
    """The `Covariance` of a multivariate Matérn field.

    Output i at s and output j at t have the covariance sigma_i sigma_j r_ij M(|s + shift_i - t -
    shift_j|; kappa_ij, nu_ij), where M is the Matérn correlation. `rho` sets r as a share of the
    largest valid correlation, unless the whole matrix `correlation` is given. `kappa` has one entry
    if the outputs share it. The `full` bivariate model has `cross_kappa`, and `excess_nu` for how
    far its cross-smoothness lies above the mean of the two outputs' nu. Distances are in `metric`,
    as changed by any parameter `stretch`.
    """

    def __init__(
        self,
        dimension: int,
        correlation: Array | None,
        latitude: float | None,
        metric: Array | None = None,
        full: bool = False,
    ) -> None:
        self._metric, self._full = metric, full
        self._dimension, self._given, self.latitude = dimension, correlation, latitude
        self._matern = MaternMatrices()

    def between(self, values: Values, first: Array, second: Array) -> Array:
        sigma, (kappa, nu) = values["sigma"], self.scales(values)
        p, sill = len(sigma), np.outer(sigma, sigma) * self.correlation(values)
        metric = self._metric
        if metric is not None:
            metric = metric_at(values, metric)
        left, right = (
            [stretched(displaced(points, x, self.latitude), metric) for x in self.shifts(values)]
            for points in (first, second)
        )
        covariance = np.zeros((len(first), p, len(second), p))
        for i, j in product(range(p), repeat=2):
            if sill[i, j]:
                matrix = self._matern(left[i], right[j], kappa[i, j], nu[i, j])
                covariance[:, i, :, j] = sill[i, j] * matrix
        return covariance

    def variances(self, values: Values, points: Array) -> Array:
        return np.tile(values["sigma"] ** 2, (len(points), 1))

    def outside(self, points: Array) -> int:
        return 0

    def shifts(self, values: Values) -> Array:
        """The shift of each output, one to a row. The first output is not shifted."""
        p, shift = len(values["sigma"]), values.get("shift", np.zeros(0))
        if not shift.size:
            return np.zeros((p, 1))
        return np.pad(shift.reshape(p - 1, -1), ((1, 0), (0, 0)))

    def scales(self, values: Values) -> tuple[Array, Array]:
        """kappa and nu as p x p matrices."""
        same = np.eye(len(values["nu"]), dtype=bool)
        nu = (values["nu"] + values["nu"][:, None]) / 2
        if not self._full:
            return np.where(same, values["kappa"], values["kappa"][0]), nu
        return np.where(same, values["kappa"], values["cross_kappa"]), nu + ~same * values[
            "excess_nu"
        ]

    def correlation(self, values: Values) -> Array:
        """The p x p matrix r of correlations between the outputs.

        Raises `LinAlgError` if a given matrix is not valid at these values of kappa and nu.
        """
        wanted, largest = (
            correlation_matrix(values["rho"], len(values["nu"])),
            self._largest(values),
        )
        if self._given is not None:
            np.linalg.cholesky(
                self._given / np.maximum(largest, 1e-300) + 1e-9 * np.eye(len(wanted))
            )
            return self._given
        if not self._full:
            return wanted * largest
        # The limit has kinks, so let it act only when it is nearly reached.
        capped = (
            wanted
            * largest
            / (largest**_SHARPNESS + wanted**_SHARPNESS + 1e-300) ** (1 / _SHARPNESS)
        )
        return np.where(np.eye(2), 1.0, capped)

    def _largest(self, values: Values) -> Array:
        """The largest valid correlation of each pair of outputs, shape (p, p).

        See Theorems 1 and 3 of Gneiting, Kleiber and Schlather (2010).
        """
        (kappa, nu), half = self.scales(values), self._dimension / 2
        log_front = gammaln(nu + half) - gammaln(nu)
        log_marginal = np.diag(log_front)
        log_largest = (log_marginal + log_marginal[:, None]) / 2 - log_front
        if self._full:
            entries = [0, 0, 1], [1, 0, 1]
            log_largest += (1 - np.eye(2)) * _least_log_ratio(
                kappa[entries] ** 2, nu[entries], half
            )
        return np.exp(log_largest)


def _least_log_ratio(squares: Array, nu: Array, half: float) -> float:
    """The least, over frequencies, of log(sqrt(f_11 f_22) / f_12) without the gamma functions.

    The f_ij are the spectral densities. `squares` holds kappa^2 and `nu` the smoothness, first of
    the cross-covariance and then of the two outputs. `half` is half the dimension.
    """
    signs = np.array([1, -0.5, -0.5])
    powers = signs * (nu + half)
    slope = sum(power * np.poly(-np.delete(squares, k)) for k, power in enumerate(powers))
    turning = [root.real for root in np.roots(slope) if root.real > 0]
    frequencies = np.array([0.0, *turning, 1e12 * squares.max()])
    ratios = np.log(squares + frequencies[:, None]) @ powers
    return float(ratios.min() - (signs * nu) @ np.log(squares))
