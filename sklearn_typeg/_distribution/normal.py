"""The standard normal's tail, in a form that shares its exponential with the density."""

import math

import numpy as np
from scipy import special

from .._kernels import kernel

_PIECES, _TERMS = 64, 7
"""Of a polynomial in u = 4 / (4 + t), which is then exact to rounding."""


def _coefficients() -> np.ndarray:
    """Of Mills' ratio over u, by interpolation at each piece's Chebyshev points."""
    nodes = (1 + np.polynomial.chebyshev.chebpts1(_TERMS)) / 2
    u = (np.arange(_PIECES) + nodes[:, None]) / _PIECES
    ratios = np.sqrt(np.pi / 2) * special.erfcx((4 / u - 4) / np.sqrt(2))
    return np.linalg.solve(np.vander(nodes), ratios / u).T.copy()


_TABLE = _coefficients()


@kernel
def density(t: float) -> float:
    return math.exp(-t * t / 2) / math.sqrt(2 * math.pi)


@kernel
def mills(t: float) -> float:
    """P(T > t) over the density. For a negative t it is minus that of -t, which stays bounded.

    So P(T > t) = (t < 0) + density(t) mills(t).
    """
    u = 4 / (4 + abs(t))
    piece = min(int(u * _PIECES), _PIECES - 1) if u > 0 else 0
    within, value = u * _PIECES - piece, 0.0
    for k in range(_TERMS):
        value = value * within + _TABLE[np.uint64(piece), k]
    return -u * value if t < 0 else u * value
