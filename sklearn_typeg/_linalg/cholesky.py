"""The solver interface, and the built-in solver."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._typing import Array
from .pattern import Pattern
from .symbolic import Entries, analyse_pattern, panel_positions, permuted_entries
from .tasks import Schedule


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
        positions = panel_positions(self.nodes, *permuted_entries(pattern, self.order))
        self.schedule = Schedule(self.nodes, Entries.at(positions, self.nodes))
        self._diagonal = positions[pattern.indptr[1:] - 1]

    def factor(self, values: Array) -> Factor:
        """Factorise; raises `numpy.linalg.LinAlgError` unless the matrix is positive definite."""
        panels = self._panels(values)
        log_det = 2 * float(np.log(panels[self._diagonal]).sum())
        if not np.isfinite(log_det):
            raise np.linalg.LinAlgError("The matrix is not finite.")
        return _SupernodalFactor(self, panels, log_det)

    def restore(self, permuted: Array) -> Array:
        """Put the rows of an array back in the caller's order."""
        restored = np.empty(permuted.shape)
        restored[self.order] = permuted
        return restored

    def _panels(self, values: Array) -> Array:
        return self.schedule.factorise(values)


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
        return self.analysis.schedule.invert(self.panels)

    def _substitute(self, permuted: Array, passes: tuple[bool, ...]) -> Array:
        x = np.array(permuted.T, dtype=float, order="C", ndmin=2)
        for transposed in passes:
            self.analysis.schedule.substitute(self.panels, x, transposed)
        return self.analysis.restore(x.T).reshape(permuted.shape)
