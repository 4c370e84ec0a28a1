"""A Gaussian system of SPDEs: the main field, its operator and its prior.

A *cell* (i, j) of the system is the differential operator that equation i applies to output j.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from .._checks import broadcast
from .._inference.prediction.field import FittedField
from .._inference.prediction.in_space import FieldInSpace
from .._inference.prediction.process import FittedComponent
from .._mesh import Discretisation, Elements
from .._model.choice import for_each_output
from .._model.component import MatrixTerm, Prior
from .._model.field import FieldModel
from .._model.nugget import Nugget
from .._model.operator import MeshOperator, Operator
from .._model.parameters import (
    SMALLEST_STD,
    Initial,
    Parameter,
    Parameters,
    kappa_parameter,
    tangent,
)
from .._model.units import Units, holds, with_kappa
from .._typing import Array, Values
from .term import LatentTerm, MainField

_OWN_REACH, _CROSS_REACH = 1e6, 1e4
"""The factors by which b may depart from its natural size, on the diagonal and off it. They are
large because b scales with a high power of kappa."""
_SHORTER = 10
"""The range of an off-diagonal cell, or of a noise, may be this many times shorter than a field's
shortest."""
_NOISE_START = 1.5
"""A noise's starting kappa over its field's. Were they equal, the optimiser could not tell them
apart."""


@dataclass(frozen=True, kw_only=True)
class SPDESystem(MainField):
    """The main field of `SPDESystemRegressor`. `SystemOperator` gives its equations."""

    name = "system"

    alpha: Array
    """The order of each cell's operator, 0 or 2; shape (p, p)."""
    order: Array
    """The order of each equation's noise, from 0 (white) to 4; shape (p,)."""
    dimension: int
    full: bool
    """Whether the system has cells above the diagonal, and so is not triangular."""
    tied: bool
    """Whether each noise has the kappa of its row's diagonal cell."""

    @property
    def nu(self) -> Array:
        """Each output's smoothness, were the cells off the diagonal zero."""
        return np.maximum(np.diag(self.alpha) + self.order - self.dimension / 2, 0.5)

    def model(
        self, elements: Discretisation, terms: Sequence[LatentTerm], nugget: Nugget
    ) -> FieldModel:
        """The whole latent model, on the finite elements of the system's mesh."""
        assert isinstance(elements, Elements)
        operator = SystemOperator(elements, self.alpha, self.order, self.full)
        return FieldModel.gaussian(operator, nugget)

    def adapted_to(self, values: Values) -> Self | None:
        """Always None, since no part of a system has to be rebuilt when its estimates change."""
        return None

    def parameters(self, initial: Initial) -> Parameters:
        """The starting values and bounds of the system's parameters.

        They start at independent Matérn fields, which the system has as a special case.
        """
        kappa = kappa_parameter(initial, self.nu)
        kappa = replace(kappa, value=np.clip(kappa.value, kappa.lower, kappa.upper))
        (i, j), diagonal, order = self._cross, np.diag(self.alpha), self.order
        b = self._unit_b(kappa.value) / initial.sigma
        # The size at which a cell off the diagonal matters as much as output j's diagonal cell.
        size = b[j] * kappa.value[j] ** (diagonal[j] + order[j] - self.alpha[i, j])
        size /= kappa.value[i] ** order[i]
        lowest, highest = np.min(kappa.lower), _SHORTER * np.max(kappa.upper)
        parameters = {
            "kappa": replace(kappa, free=(diagonal > 0) | self.tied),
            "b_own": Parameter(b, b / _OWN_REACH, b * _OWN_REACH),
            "cross_kappa": Parameter(kappa.value[j], lowest, highest, free=self.alpha[i, j] > 0),
            "b_cross": Parameter(0 * size, -_CROSS_REACH * size, _CROSS_REACH * size, scale=size),
        }
        if not self.tied:
            start = _NOISE_START * kappa.value
            parameters["noise_kappa"] = Parameter(start, lowest, highest, free=order > 0)
        return parameters

    def own_sigma(self, values: Values) -> Array:
        """Each output's standard deviation, were the cells off the diagonal zero."""
        return self._unit_b(values["kappa"]) / values["b_own"]

    def silenced(self, values: Values) -> Values:
        faint = self._unit_b(values["kappa"]) / SMALLEST_STD
        return {"b_own": faint, "b_cross": 0 * values["b_cross"]}

    def units(self, units: Units) -> Values:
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
            diagonal = np.where(
                np.isnan(np.diag(kappa)), values.get("kappa", np.nan), np.diag(kappa)
            )
            values |= {"kappa": diagonal, "cross_kappa": kappa[self._cross]}
        return values

    def holding(self, fixed: Values) -> Self:
        if self.tied and holds(fixed, "noise_kappa"):
            raise ValueError("fixed['noise_kappa'] needs tie_noise=False; or hold kappa instead.")
        return self

    def field_attributes(self, values: Values, units: Units, covariance: Array) -> Values:
        unit, (b, kappa) = self.units(units), cell_matrices(values, self._cross)
        noise_kappa = np.where(self.order, values.get("noise_kappa", values["kappa"]), np.nan)
        return {
            "kappa": units.like_y(values["kappa"] * unit["kappa"]),
            "range": units.like_y(np.sqrt(8 * self.nu) / values["kappa"] * unit["range"]),
            "noise_kappa": units.like_y(noise_kappa * unit["noise_kappa"]),
            "sigma": units.like_y(np.sqrt(np.diag(covariance)) * units.scale),
            "b": b * unit["b"],
            "cell_kappa": np.where(self.alpha, kappa, np.nan) * unit["cell_kappa"],
        }

    def summary_lines(self, outputs: Sequence[str]) -> list[str]:
        orders = for_each_output([str(order) for order in self.order.tolist()], outputs)
        return [
            f"The system of equations is {'full' if self.full else 'triangular'}.",
            f"The order of the driving noise (noise_order) is {orders}, where 0 is white noise.",
            f"The mesh has {self.fitted_mesh.n_nodes:,} nodes.",
        ]

    @property
    def _cross(self) -> tuple[Array, ...]:
        return cross_cells(len(self.order), self.full)

    def _unit_b(self, kappa: Array) -> Array:
        """The diagonal b at which each output has variance one, were the other cells zero."""
        half = self.dimension / 2
        log_ratio = gammaln(self.nu) - gammaln(self.nu + half) - half * np.log(4 * np.pi)
        return np.exp(log_ratio / 2) / kappa**self.nu


def orders(
    cell_order: Any, noise_order: Any, full: bool, dimension: int, p: int
) -> tuple[Array, Array]:
    """Check `cell_order` and `noise_order`, and broadcast them to shapes (p, p) and (p,).

    Raises `ValueError` if the field would be too rough to have a variance.
    """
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
    if np.log10(low / high) < dimension / 2 + 0.25:
        raise ValueError(
            "With these orders the field is too rough to have a variance. Use "
            "cell_order = 2 on the diagonal, or raise noise_order."
        )
    return alpha.astype(int), order.astype(int)


class SystemOperator(MeshOperator):
    """The operator of sum_j b_ij (kappa_ij^2 - Laplacian)^(alpha_ij / 2) x_j = f_i.

    Each alpha_ij is 0 or 2. The noise f_i solves (kappa_n^2 - Laplacian)^(order_i / 2) f_i = white
    noise. An even order multiplies into the cells of its row. An odd order leaves the precision
    kappa_n^2 C + G over, which is a sum of squares of the values at the nodes and the slopes in the
    mesh's elements, so K gets a row for each.

    The parameters are `kappa` and `b_own` on the diagonal, `cross_kappa` and `b_cross` in the cells
    `cross`, and `noise_kappa` unless it is tied to the diagonal's kappa.
    """

    def __init__(self, elements: Elements, alpha: Array, order: Array, full: bool) -> None:
        p, n = len(order), elements.mesh.n_nodes
        self.alpha, self.order = alpha, order
        self.cross = cross_cells(p, full)
        self._cells = [(i, j) for i, j in product(range(p), repeat=2) if full or j <= i]

        laplacian = sparse.diags_array(1 / elements.h) @ elements.stiffness
        powers = [sparse.eye_array(n, format="csr")]
        for _ in range(1 + order.max() // 2):
            powers.append(laplacian @ powers[-1])
        node, terms = p * np.arange(n), []
        h: list[Array] = [np.repeat(elements.h, p)]
        outputs: dict[int, list[tuple[sparse.csr_array, Array]]] = {
            i: [(elements.mass, node + i)] for i in range(p)
        }
        for i in np.flatnonzero(order % 2).tolist():
            slopes, volumes = elements.gradient()
            outputs[i].append((slopes, sum(map(len, h)) + np.arange(len(volumes))))
            h.append(1 / volumes)
        for i, j in self._cells:
            for left, rows in outputs[i]:
                for power in powers[: 1 + alpha[i, j] // 2 + order[i] // 2]:
                    terms.append(MatrixTerm((left @ power).tocoo(), rows, node + j))
        super().__init__(elements, p, np.concatenate(h), n * p, terms)

    def fitted(self, field: FittedField) -> FittedComponent:
        return FieldInSpace(field)

    def coefficients(self, values: Values) -> Array:
        b, kappa = cell_matrices(values, self.cross)
        noise_kappa = values.get("noise_kappa", values["kappa"])
        columns = []
        for i, j in self._cells:
            polynomial = [b[..., i, j]]  # Coefficients of (-Laplacian)^k, lowest k first.
            roots = [kappa[..., i, j]] * (self.alpha[i, j] // 2)
            for root in roots + [noise_kappa[..., i]] * (self.order[i] // 2):
                polynomial = [root**2 * x + y for x, y in zip([*polynomial, 0], [0, *polynomial])]
            if self.order[i] % 2:
                columns += [noise_kappa[..., i] * x for x in polynomial]
            columns += polynomial
        return np.stack(columns, axis=-1)

    def prior(self, values: Values) -> Prior:
        return _FactorisedPrior(self, values)

    def transfer(self, values: Values, eigenvalues: Array) -> Array:
        b, kappa = cell_matrices(values, self.cross)
        noise_kappa = values.get("noise_kappa", values["kappa"])
        cells = b * (kappa**2 + eigenvalues[:, None, None]) ** (self.alpha // 2)
        noise = (noise_kappa**2 + eigenvalues[:, None]) ** (-self.order / 2)
        return np.linalg.inv(cells) * noise[:, None, :]


def cell_matrices(values: Values, cross: tuple[Array, ...]) -> tuple[Array, Array]:
    """b and kappa as p x p matrices."""
    identity, (i, j) = np.eye(values["kappa"].shape[-1]), cross
    b, kappa = values["b_own"][..., None] * identity, values["kappa"][..., None] * identity
    b[..., i, j], kappa[..., i, j] = values["b_cross"], values["cross_kappa"]
    return b, kappa


def cross_cells(n_outputs: int, full: bool) -> tuple[Array, ...]:
    """The rows and columns of the cells off the diagonal."""
    return np.nonzero(~np.eye(n_outputs, dtype=bool) if full else np.tri(n_outputs, k=-1))


class _FactorisedPrior:
    """The prior of a Gaussian field whose K has no structure to exploit: Q0 is factorised."""

    def __init__(self, operator: Operator, values: Values) -> None:
        self._operator, self._matrix = operator, operator.matrix(operator.coefficients(values))
        precision = operator.gram.product(self._matrix.data, 1 / operator.h)
        self._factor = operator.cholesky.factor(precision)
        self.log_det = self._factor.log_det

    def log_det_gradient(self, probe: Values) -> Array:
        return tangent(self._operator.coefficients(probe)) @ self._slopes

    def solve(self, rhs: Array, v: Array) -> Array:
        return self._factor.solve(rhs)

    def field(self, noise: Array) -> Array:
        return self._factor.solve(self._matrix.T @ (noise / self._operator.h[:, None]))

    @cached_property
    def _slopes(self) -> Array:
        """The derivative of log |Q0|, the prior precision's log-determinant, in each coefficient of
        K."""
        operator = self._operator
        product, _ = operator.gram.times(self._matrix.data, self._factor.selected_inverse())
        return 2 * operator.basis @ (product / operator.h[operator.entry_rows])
