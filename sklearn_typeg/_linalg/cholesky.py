"""The solver interface, and the built-in solver."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from .._threads import in_parallel
from .._typing import Array
from .pattern import Pattern
from .supernodal import solve_columns
from .symbolic import Entries, analyse_pattern, panel_positions, permuted_entries
from .tasks import Schedule

_FEWEST_TOGETHER = 6
"""The fewest right-hand sides solved for as a block, which BLAS does faster than one by one."""
_MOST_TOGETHER = 32
"""The most right-hand sides that one thread solves for as a block."""


class Factor(Protocol):
    """The Cholesky factorisation of one matrix Q. Vectors are columns."""

    @property
    def log_det(self) -> float:
        """The log-determinant of Q."""

    def solve(self, rhs: Array) -> Array:
        """Solve Q x = rhs, for a vector or for each column of a matrix."""

    def draw(self, normals: Array) -> Array:
        """Turn standard normal numbers into a draw from N(0, Q^-1)."""

    def selected_inverse(self) -> Array:
        """The entries of Q^-1 on the pattern of Q."""

    def covariance_of(self, rows: sparse.csr_array) -> Array:
        """The covariance M Q^-1 M' for a few sparse rows M; quick if they lie close together."""


class Cholesky:
    """The symbolic analysis of a sparsity pattern, done once to factorise any matrix on it."""

    def __init__(self, pattern: Pattern, points: Array) -> None:
        self.order, self.nodes = analyse_pattern(pattern, points)
        positions = panel_positions(self.nodes, *permuted_entries(pattern, self.order))
        self.schedule = Schedule(self.nodes, Entries.at(positions, self.nodes))
        self._diagonal = positions[pattern.indptr[1:] - 1]

    def factor(self, values: Array) -> Factor:
        """Factorise the matrix with these `values` on the pattern.

        Raises `numpy.linalg.LinAlgError` unless the matrix is positive definite.
        """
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

    @cached_property
    def rank(self) -> Array:
        """Each unknown's position in the fill-reducing `order`: the inverse permutation."""
        return np.argsort(self.order)

    def reached_from(self, columns: Array) -> Array:
        """A mask of the supernodes that hold these columns of the factor, and their ancestors."""
        reached = np.zeros(len(self.nodes.parent) + 1, bool)  # The last is the roots' parent.
        latest = np.searchsorted(self.nodes.first, columns, "right") - 1
        reached[-1] = True
        while len(latest := latest[~reached[latest]]):
            reached[latest] = True
            latest = self.nodes.parent[latest]
        return reached[:-1]

    def _panels(self, values: Array) -> Array:
        return self.schedule.factorise(values)


@dataclass(frozen=True)
class _SupernodalFactor:
    """A `Factor` that is stored as the dense panels of its supernodes."""

    analysis: Cholesky
    panels: Array
    log_det: float

    def solve(self, rhs: Array) -> Array:
        if rhs.ndim == 1 or rhs.shape[1] < _FEWEST_TOGETHER:
            return self._substitute(rhs[self.analysis.order], (False, True))
        analysis, solved = self.analysis, np.empty(rhs.shape)
        every = np.arange(len(analysis.nodes.parent))

        def together(columns: slice) -> None:
            x = np.ascontiguousarray(rhs[analysis.order, columns], dtype=float)
            solve_columns(analysis.nodes, self.panels, x, every, True)
            solve_columns(analysis.nodes, self.panels, x, every[::-1].copy(), False)
            solved[analysis.order, columns] = x

        cuts = np.linspace(0, rhs.shape[1], -(-rhs.shape[1] // _MOST_TOGETHER) + 1).astype(int)
        in_parallel(together, list(map(slice, cuts[:-1], cuts[1:])))
        return solved

    def draw(self, normals: Array) -> Array:
        return self._substitute(normals, (True,))

    def selected_inverse(self) -> Array:
        return self.analysis.schedule.invert(self.panels)

    def covariance_of(self, rows: sparse.csr_array) -> Array:
        analysis, count = self.analysis, rows.shape[0]
        columns, x = analysis.rank[rows.indices], np.zeros((rows.shape[1], count))
        np.add.at(x, (columns, np.repeat(np.arange(count), np.diff(rows.indptr))), rows.data)
        reached = analysis.reached_from(columns)
        solve_columns(analysis.nodes, self.panels, x, np.flatnonzero(reached), True)
        x = x[np.repeat(reached, np.diff(analysis.nodes.first))]
        return x.T @ x

    def _substitute(self, permuted: Array, passes: tuple[bool, ...]) -> Array:
        """Solve with L, or with L' where `passes` is true, and restore the caller's order."""
        x = np.array(permuted.T, dtype=float, order="C", ndmin=2)
        for transposed in passes:
            self.analysis.schedule.substitute(self.panels, x, transposed)
        return self.analysis.restore(x.T).reshape(permuted.shape)
