"""A smoothness other than the usual one."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._checks import broadcast
from .._mesh import Elements, Triangulation
from .._model.choice import AS_REQUESTED, BY_BIC, Choice, estimate
from .._model.matern_block import MaternBlock
from .._model.parameters import SMALLEST_STD
from .._model.rational import Rational, approximation
from .._model.units import Units
from .._typing import Array, Values
from .term import Situation

SMALLEST_NU = 0.5
_SITES_PER_CELL, _CELLS_PER_RANGE = 2.5, 6
"""The spacing of a rough field's second mesh, below which its first field has all that matters."""
_SHARE, _CHEAP = 0.2, 3000
"""It has at most this share of the first mesh's nodes, or as many as that up to this number."""


@dataclass(frozen=True, kw_only=True)
class Smoothness(Choice):
    """The field's nu, which a fit holds. `_model.rational` approximates any but the usual one."""

    name = "nu"

    nu: tuple[float | None, ...]
    """The smoothness of each output, or None where the search is to choose it."""
    wanted: bool | None = True
    errors: Values = estimate({})
    """The standard errors of those that the search chose."""
    approximations: tuple[Rational, ...] = estimate(())
    mesh: Triangulation | None = estimate()
    """The mesh of the second field of any rough output."""

    @classmethod
    def given(cls, nu: Any, dimension: int, n_outputs: int) -> Self:
        """The choice from the argument `nu`: "auto", or numbers, with NaN for one to choose."""
        largest, is_auto = 4 - dimension / 2, isinstance(nu, str) and nu == "auto"
        each = broadcast("nu", np.nan if is_auto else nu, (n_outputs,))
        if ((each < SMALLEST_NU) | (each > largest)).any():
            raise ValueError(
                f"With {dimension} coordinate(s), nu must be 'auto' or lie from "
                f"{SMALLEST_NU:g} to {largest:g}; got {nu!r}. MultivariateMaternRegressor takes "
                "up to 20."
            )
        reason = BY_BIC if np.isnan(each).any() else AS_REQUESTED
        return cls(nu=tuple(None if np.isnan(x) else x for x in each.tolist()), reason=reason)

    @property
    def is_open(self) -> bool:
        return None in self.nu

    @property
    def open_outputs(self) -> Array:
        """For each output, whether its smoothness is yet to be chosen."""
        return np.array([x is None for x in self.nu])

    def holding(self, fixed: Values) -> Self:
        if (self.open_outputs & ~np.isnan(fixed.get("kappa", np.nan))).any():
            raise ValueError("A held range or kappa needs nu to be a number, not 'auto'.")
        return self

    def for_another_fit(self) -> Self:
        """The same choice and its evidence, but nothing that was built for this fit."""
        return replace(self, used=False, approximations=(), mesh=None)

    def added(self, situation: Situation) -> Self:
        """The choice with the approximations of its nu, and any second mesh that they need."""
        dimension, mesh = situation.mesh.dimension, None
        whole = np.isin(situation.nu + dimension / 2, (2, 4)).all()
        bands = np.ones(len(self.nu)) if whole else situation.band()
        each = [approximation(nu, dimension, band) for nu, band in zip(situation.nu, bands)]
        if any(one.second_sigma for one in each):
            mesher, range_ = situation.mesher(), situation.initial.range_.min()
            spacing = np.minimum(_SITES_PER_CELL * mesher.spacing, range_ / _CELLS_PER_RANGE)
            spacing = situation.coarseness * np.maximum(spacing, mesher.spacing)
            first = situation.mesh.n_nodes
            mesh = mesher.lattice(spacing, most=max(_SHARE * first, min(first, _CHEAP)))
        return replace(self, used=True, approximations=tuple(each), mesh=mesh)

    def blocks(self, first: MaternBlock) -> list[MaternBlock]:
        """The one or two fields that add up to a field of this smoothness."""

        def each(name: str) -> Array:
            return np.array([getattr(one, name) for one in self.approximations])

        first = replace(
            first, softness=each("softness"), kappa_factor=each("kappa"), sigma_factor=each("sigma")
        )
        if self.mesh is None:
            return [first]
        second = MaternBlock(
            Elements(self.mesh, first.elements.solver),
            np.zeros(first.p),
            "diagonal" if first.dependence == "diagonal" else "triangular",
            kappa_factor=each("second_kappa"),
            sigma_factor=np.maximum(each("second_sigma"), SMALLEST_STD),
        )
        return [first, second]

    def attributes(self, values: Values, units: Units) -> Values:
        return {"nu": units.like_y(np.array(self.nu))}

    def summary_line(self) -> str:
        return f"nu: {', '.join(f'{nu:.3g}' for nu in self.nu)} ({self.reason}){self.evidence}"
