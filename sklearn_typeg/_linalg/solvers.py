"""Choosing a solver, and CHOLMOD behind the interface of the built-in one."""

from dataclasses import dataclass
from importlib import import_module, metadata
from typing import Any

import numpy as np
from scipy import sparse

from .._typing import Array
from .cholesky import Cholesky, Factor
from .pattern import Pattern
from .symbolic import panel_positions, permuted_entries

SOLVERS = ("auto", "builtin", "cholmod")


def analyse(pattern: Pattern, points: Array, solver: str = "auto") -> Cholesky:
    """Analyse a pattern whose unknowns come in equal runs, one for each of the `points`.

    "auto" is the built-in solver. A fit needs a selected inverse with nearly every
    factorisation, and that pair is faster in it at every size (``benchmarks/speed.py``).
    """
    return (Cholmod if solver == "cholmod" else Cholesky)(pattern, points)


def _import_cholmod() -> Any:
    remedy = "Install SuiteSparse and the 'cholmod' extra, or use solver='builtin'."
    try:
        module, version = import_module("sksparse.cholmod"), metadata.version("scikit-sparse")
    except ImportError as error:
        raise ImportError(f"solver='cholmod' needs scikit-sparse. {remedy}") from error
    if not version.startswith("0.4."):
        raise ImportError(f"solver='cholmod' needs scikit-sparse 0.4, not {version}. {remedy}")
    return module


class Cholmod(Cholesky):
    """CHOLMOD, in our nested-dissection order so that it can use our selected inverse."""

    def __init__(self, pattern: Pattern, points: Array) -> None:
        self._cholmod = _import_cholmod()
        super().__init__(pattern, points)
        slots = np.arange(pattern.size, dtype=float)
        entries = permuted_entries(pattern, self.order)
        self._matrix = sparse.csc_matrix((slots, entries), shape=(pattern.n, pattern.n))
        self._slots = self._matrix.data.astype(np.int64)
        self._symbolic = self._cholmod.analyze(self._matrix, "supernodal", "natural")

    def factor(self, values: Array) -> Factor:
        matrix = self._matrix.copy()
        matrix.data = values[self._slots]
        try:
            factor = self._symbolic.cholesky(matrix)
        except self._cholmod.CholmodNotPositiveDefiniteError as error:
            raise np.linalg.LinAlgError("The matrix is not positive definite.") from error
        return _CholmodFactor(self, factor, float(factor.logdet()))


@dataclass(frozen=True)
class _CholmodFactor:
    analysis: Cholmod
    factor: Any
    log_det: float

    def solve(self, rhs: Array) -> Array:
        if rhs.size == 0:
            return rhs
        return self.analysis.restore(self.factor.solve_A(rhs[self.analysis.order]))

    def draw(self, normals: Array) -> Array:
        return self.analysis.restore(self.factor.solve_Lt(normals, use_LDLt_decomposition=False))

    def selected_inverse(self) -> Array:
        lower = self.factor.copy().L().tocoo()
        positions = panel_positions(self.analysis.nodes, lower.row, lower.col)
        panels = np.zeros(self.analysis.nodes.panel[-1] + 1)
        panels[positions] = lower.data  # CHOLMOD's own padding zeros fall in the spare slot.
        return self.analysis.schedule.invert(panels)
