"""Solving a positive definite system that is known only through its products."""

from typing import Any

from scipy.sparse.linalg import cg

from .._typing import Array
from .._warnings import warn_unconverged

_MOST_STEPS = 2000
"""The most iterations of conjugate gradients. A preconditioned system needs only tens."""


def conjugate_gradients(
    matrix: Any, load: Array, preconditioner: Any, tolerance: float, unknowns: str, remedy: str
) -> Array:
    """Solve ``matrix @ x = load`` by conjugate gradients, to a relative residual of `tolerance`.

    If they do not converge, a warning names the `unknowns` and gives the `remedy`.
    """
    solution, failed = cg(matrix, load, rtol=tolerance, maxiter=_MOST_STEPS, M=preconditioner)
    if failed:
        warn_unconverged(f"The solver for {unknowns}", remedy)
    return solution
