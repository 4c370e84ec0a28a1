"""The smoothness nu of a Matérn field, which may differ from the usual value 2 - d / 2."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._checks import broadcast
from .._mesh import Elements, Triangulation
from .._model.choice import AS_REQUESTED, BY_BIC, Choice, estimate, for_each_output
from .._model.dependence import unrotated
from .._model.matern_block import MaternBlock
from .._model.parameters import SMALLEST_STD
from .._model.rational import Rational, approximation
from .._model.units import Units
from .._typing import Array, Values
from .term import Situation

SMALLEST_NU = 0.5
_SITES_PER_CELL, _CELLS_PER_RANGE = 2.5, 6
"""A rough field's second mesh has cells of this many site spacings, or this many cells to a range
if that is finer. At smaller scales, the first field has all that matters."""
_SHARE = 0.2
"""The most nodes in the second mesh, as a share of the first mesh's, unless `_CHEAP` allows
more."""
_CHEAP = 3000
"""Up to this number of nodes, the second mesh may have as many as the first."""


@dataclass(frozen=True, kw_only=True)
class Smoothness(Choice):
    """The field's nu, which a fit holds. `_model.rational` approximates any but the usual value."""

    name = "nu"

    nu: tuple[float | None, ...]
    """The smoothness of each output, or None where the search is to choose it."""
    wanted: bool | None = True
    errors: Values = estimate({})
    """The standard errors, under the key "nu", of the values that the search chose."""
    approximations: tuple[Rational, ...] = estimate(())
    mesh: Triangulation | None = estimate()
    """The mesh of the second field, which an output that is rougher than usual needs."""

    @classmethod
    def given(cls, nu: Any, dimension: int, n_outputs: int) -> Self:
        """The choice from the argument `nu`: "auto", or numbers, with NaN for one to choose."""
        largest, is_auto = 4 - dimension / 2, isinstance(nu, str) and nu == "auto"
        by_output = broadcast("nu", np.nan if is_auto else nu, (n_outputs,))
        if ((by_output < SMALLEST_NU) | (by_output > largest)).any():
            raise ValueError(
                f"With {dimension} coordinate(s), nu must be 'auto' or lie from "
                f"{SMALLEST_NU:g} to {largest:g}; got {nu!r}. MultivariateMaternRegressor takes "
                "up to 20."
            )
        reason = BY_BIC if np.isnan(by_output).any() else AS_REQUESTED
        return cls(nu=tuple(None if np.isnan(x) else x for x in by_output.tolist()), reason=reason)

    @property
    def is_open(self) -> bool:
        return None in self.nu

    @property
    def open_outputs(self) -> Array:
        """Whether each output's smoothness is yet to be chosen, shape (p,)."""
        return np.array([x is None for x in self.nu])

    def holding(self, fixed: Values) -> Self:
        if (self.open_outputs & ~np.isnan(fixed.get("kappa", np.nan))).any():
            raise ValueError("A held range or kappa needs nu to be a number, not 'auto'.")
        return self

    def for_another_fit(self) -> Self:
        """A copy that keeps nu and its evidence, but not this fit's approximations or second
        mesh."""
        return replace(self, used=False, approximations=(), mesh=None)

    def added(self, situation: Situation) -> Self:
        """A copy with the rational approximation of each nu, and any second mesh that they need."""
        if situation.mesh is None:  # Nearest neighbours have the exact covariance at any nu.
            return replace(self, used=True)
        dimension, mesh = situation.dimension, None
        whole = np.isin(situation.nu + dimension / 2, (2, 4)).all()
        bands = np.ones(len(self.nu)) if whole else situation.band()
        approximations = [
            approximation(nu, dimension, band) for nu, band in zip(situation.nu, bands)
        ]
        if any(rational.second_sigma for rational in approximations):
            mesher, range_ = situation.mesher(), situation.initial.range_.min()
            spacing = np.minimum(_SITES_PER_CELL * mesher.spacing, range_ / _CELLS_PER_RANGE)
            spacing = situation.coarseness * np.maximum(spacing, mesher.spacing)
            first = situation.mesh.n_nodes
            mesh = mesher.lattice(spacing, most=max(_SHARE * first, min(first, _CHEAP)))
        return replace(self, used=True, approximations=tuple(approximations), mesh=mesh)

    def blocks(self, first: MaternBlock) -> list[MaternBlock]:
        """The one or two fields that add up to a field of this smoothness."""

        def each(name: str) -> Array:
            return np.array([getattr(rational, name) for rational in self.approximations])

        first = replace(
            first, softness=each("softness"), kappa_factor=each("kappa"), sigma_factor=each("sigma")
        )
        if self.mesh is None:
            return [first]
        second = MaternBlock(
            Elements(self.mesh, first.elements.solver),
            np.zeros(first.p),
            unrotated(first.dependence),
            kappa_factor=each("second_kappa"),
            sigma_factor=np.maximum(each("second_sigma"), SMALLEST_STD),
        )
        return [first, second]

    def attributes(self, values: Values, units: Units) -> Values:
        return {"nu": units.like_y(np.array(self.nu))}

    def summary_line(self, outputs: Sequence[str]) -> str:
        values = for_each_output([f"{nu:.3g}" for nu in self.nu], outputs)
        return f"The field's smoothness (nu) is {values}{self._grounds}."
