"""Choosing a solver, and CHOLMOD behind the interface of the built-in one."""

from collections.abc import Callable
from importlib import import_module, metadata
from typing import Any

import numpy as np
from scipy import sparse

from .._typing import Array
from .cholesky import Cholesky
from .pattern import Pattern
from .symbolic import panel_positions, permuted_entries

SOLVERS = ("auto", "builtin", "cholmod")


def analyse(pattern: Pattern, points: Array, solver: str = "auto") -> Cholesky:
    """Do the symbolic analysis of a sparsity pattern, for the `solver` of that name.

    The unknowns come in equal runs, one run for each of the `points`. "auto" is the built-in
    solver. A fit needs a selected inverse with nearly every factorisation, and the built-in solver
    is faster for the two together at every size (``benchmarks/speed.py``).
    """
    return (Cholmod if solver == "cholmod" else Cholesky)(pattern, points)


def _cholmod_factoriser(matrix: sparse.csc_matrix) -> Callable[[sparse.csc_matrix], Any]:
    """A function from a lower triangle with this pattern to its Cholesky factor, not reordered."""
    remedy = "Install SuiteSparse and the 'cholmod' extra, or use solver='builtin'."
    try:
        cholmod, version = import_module("sksparse.cholmod"), metadata.version("scikit-sparse")
    except ImportError as error:
        raise ImportError(f"solver='cholmod' needs scikit-sparse. {remedy}") from error
    if not version.startswith(("0.4.", "0.5.")):
        raise ImportError(
            f"solver='cholmod' needs scikit-sparse 0.4 or 0.5, not {version}. {remedy}"
        )
    old = version.startswith("0.4.")
    if old:
        symbolic = cholmod.analyze(matrix, "supernodal", "natural")
    else:
        options = {"supernodal_mode": "supernodal", "lower": True, "order": "natural"}
        symbolic = cholmod.CholeskyFactor(sparse.csc_array(matrix), **options)

    def factorise(matrix: sparse.csc_matrix) -> Any:
        try:
            if old:
                return symbolic.cholesky(matrix).L()
            numeric = symbolic.copy()
            numeric.factorize(sparse.csc_array(matrix))
            return numeric.get_factor("LL", lower=True)
        except cholmod.CholmodNotPositiveDefiniteError as error:
            raise np.linalg.LinAlgError("The matrix is not positive definite.") from error

    return factorise


class Cholmod(Cholesky):
    """CHOLMOD's factorisation, with the built-in ordering, solves and selected inverse.

    CHOLMOD has no selected inverse. And scikit-sparse 0.5 warns of, or refuses, a solve with a
    precision matrix whose diagonal spans many orders of magnitude, as it rightly does for precise
    data.
    """

    def __init__(self, pattern: Pattern, points: Array) -> None:
        super().__init__(pattern, points)
        slots = np.arange(pattern.size, dtype=float)
        entries = permuted_entries(pattern, self.order)
        self._matrix = sparse.csc_matrix((slots, entries), shape=(pattern.n, pattern.n))
        self._slots = self._matrix.data.astype(np.int64)
        self._factorise = _cholmod_factoriser(self._matrix)

    def _panels(self, values: Array) -> Array:
        matrix = self._matrix.copy()
        matrix.data = values[self._slots]
        lower = self._factorise(matrix).tocoo()
        panels = np.zeros(self.nodes.panel[-1] + 1)
        # CHOLMOD's own padding zeros fall in the spare slot.
        panels[panel_positions(self.nodes, lower.row, lower.col)] = lower.data
        return panels
