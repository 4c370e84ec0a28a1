"""A smoothness other than the usual one."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..._checks import broadcast
from ..._mesh import Elements, Triangulation
from ..._model.matern_block import MaternBlock
from ..._model.rational import Rational, approximation
from ..._typing import Array, Values
from ..parameters import SMALLEST_STD
from ..units import Units
from .part import Part, Situation

SMALLEST_NU = 0.5
_SITES_PER_CELL, _CELLS_PER_RANGE = 2.5, 6
"""The spacing of a rough field's second mesh, below which its first field has all that matters."""
_SHARE, _CHEAP = 0.2, 3000
"""It has at most this share of the first mesh's nodes, or as many as that up to this number."""


@dataclass(frozen=True, kw_only=True)
class Smoothness(Part):
    """Given, or found by the pilot; then held. `_model.rational` has the approximation."""

    name = "nu"
    changes_operator = True

    nu: Array
    """The usual one wherever it is yet to be estimated."""
    estimated: Array
    """For each output, whether the pilot is to estimate it."""
    errors: Values = field(default_factory=dict)
    approximations: tuple[Rational, ...] = ()
    mesh: Triangulation | None = None
    """Of the second field of any rough output."""

    @classmethod
    def given(cls, nu: Any, units: Units) -> Self:
        """From the argument `nu`: "auto", or numbers, with NaN for one to estimate."""
        usual, largest = 2 - units.dimension / 2, 4 - units.dimension / 2
        is_auto = isinstance(nu, str) and nu == "auto"
        each = broadcast("nu", np.nan if is_auto else nu, (units.n_outputs,))
        if ((each < SMALLEST_NU) | (each > largest)).any():
            raise ValueError(
                f"With {units.dimension} coordinate(s), nu must be 'auto' or lie from "
                f"{SMALLEST_NU:g} to {largest:g}; got {nu!r}. MultivariateMaternRegressor takes "
                "up to 20."
            )
        estimated = np.isnan(each)
        reason = "chosen by BIC" if estimated.any() else "as requested"
        nu = np.where(estimated, usual, each)
        return cls(wanted=True, reason=reason, nu=nu, estimated=estimated)

    def holding(self, fixed: Values, dimension: int) -> Self:
        if (self.estimated & ~np.isnan(fixed.get("kappa", np.nan))).any():
            raise ValueError("A held range or kappa needs nu to be a number, not 'auto'.")
        return self

    def for_another_fit(self) -> Self:
        """With the same nu and its evidence, but nothing that was built for this fit."""
        held = np.zeros_like(self.estimated)
        return replace(self, estimated=held, used=False, approximations=(), mesh=None)

    def standard_errors(self) -> Values:
        return self.errors

    def n_piloted(self) -> int:
        return int(np.isfinite(self.errors.get("nu", np.nan)).sum())

    def added(self, situation: Situation) -> Self:
        dimension, mesh = situation.mesh.dimension, None
        whole = np.isin(self.nu + dimension / 2, (2, 4)).all()
        bands = np.ones(len(self.nu)) if whole else situation.band()
        each = [approximation(nu, dimension, band) for nu, band in zip(self.nu, bands)]
        if any(one.second_sigma for one in each):
            mesher, range_ = situation.mesher(), situation.initial.range_.min()
            spacing = np.minimum(_SITES_PER_CELL * mesher.spacing, range_ / _CELLS_PER_RANGE)
            spacing = situation.coarseness * np.maximum(spacing, mesher.spacing)
            first = situation.mesh.n_nodes
            mesh = mesher.lattice(spacing, most=max(_SHARE * first, min(first, _CHEAP)))
        return replace(self, used=True, approximations=tuple(each), mesh=mesh)

    def blocks(self, blocks: list[MaternBlock]) -> list[MaternBlock]:
        def each(name: str) -> Array:
            return np.array([getattr(one, name) for one in self.approximations])

        (first,) = blocks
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
        return {"nu": units.like_y(self.nu)}

    def summary_line(self) -> str:
        return f"nu: {', '.join(f'{nu:.3g}' for nu in self.nu)} ({self.reason}){self.evidence}"
