"""Sparse symmetric positive definite matrices whose pattern never changes."""

from .cholesky import Cholesky, Factor
from .iterative import conjugate_gradients
from .pattern import Gram, Pattern, outer_entries
from .solvers import SOLVERS, analyse

__all__ = [
    "SOLVERS",
    "Cholesky",
    "Factor",
    "Gram",
    "Pattern",
    "analyse",
    "conjugate_gradients",
    "outer_entries",
]
