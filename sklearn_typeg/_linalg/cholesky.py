"""The solver interface, and the built-in solver."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._typing import Array
from . import supernodal
from .pattern import Pattern
from .symbolic import analyse_pattern, panel_positions, permuted_entries


class Factor(Protocol):
    """The Cholesky factorisation of one matrix Q. Vectors are columns."""

    @property
    def log_det(self) -> float:
        """log |Q|."""

    def solve(self, rhs: Array) -> Array:
        """Q^-1 rhs."""

    def draw(self, normals: Array) -> Array:
        """Turn standard normal numbers into a draw from N(0, Q^-1)."""

    def selected_inverse(self) -> Array:
        """The entries of Q^-1 on the pattern of Q."""


class Cholesky:
    """The analysis of a pattern, done once, from which any matrix on it is factorised."""

    def __init__(self, pattern: Pattern, points: Array) -> None:
        self.order, self.nodes = analyse_pattern(pattern, points)
        self.positions = panel_positions(self.nodes, *permuted_entries(pattern, self.order))
        self.diagonal = panel_positions(self.nodes, np.arange(pattern.n), np.arange(pattern.n))

    def factor(self, values: Array) -> Factor:
        """Factorise; raises `numpy.linalg.LinAlgError` unless the matrix is positive definite."""
        panels = np.zeros(self.nodes.panel[-1])
        panels[self.positions] = values
        if supernodal.factorise(self.nodes, panels, np.empty(self.nodes.front[-1])):
            log_det = 2 * float(np.log(panels[self.diagonal]).sum())
            if np.isfinite(log_det):
                return _SupernodalFactor(self, panels, log_det)
        raise np.linalg.LinAlgError("The matrix is not positive definite.")

    def invert(self, panels: Array) -> Array:
        """The selected inverse from a factor's panels, which are overwritten."""
        supernodal.invert(self.nodes, panels, np.empty(self.nodes.front[-1]))
        return panels[self.positions]

    def restore(self, permuted: Array) -> Array:
        """Put the rows of an array back in the caller's order."""
        restored = np.empty(permuted.shape)
        restored[self.order] = permuted
        return restored


@dataclass(frozen=True)
class _SupernodalFactor:
    analysis: Cholesky
    panels: Array
    log_det: float

    def solve(self, rhs: Array) -> Array:
        return self._substitute(rhs[self.analysis.order], (False, True))

    def draw(self, normals: Array) -> Array:
        return self._substitute(normals, (True,))

    def selected_inverse(self) -> Array:
        return self.analysis.invert(self.panels.copy())

    def _substitute(self, permuted: Array, passes: tuple[bool, ...]) -> Array:
        x = np.array(permuted.T, dtype=float, order="C", ndmin=2)
        for transposed in passes:
            supernodal.substitute(self.analysis.nodes, self.panels, x, transposed)
        return self.analysis.restore(x.T).reshape(permuted.shape)
