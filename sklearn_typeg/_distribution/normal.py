"""The standard normal's density and Mills' ratio, which give its tail from one exponential."""

import math

import numpy as np
from scipy import special

from .._kernels import kernel

_PIECES = 64
"""The number of equal pieces of u = 4 / (4 + t) on which Mills' ratio is a polynomial in u."""
_TERMS = 7
"""The number of coefficients of each piece's polynomial, which makes it exact to rounding."""


def _coefficients() -> np.ndarray:
    """The polynomial coefficients of Mills' ratio divided by u, shape (pieces, terms).

    They interpolate at each piece's Chebyshev points, and the highest power comes first.
    """
    nodes = (1 + np.polynomial.chebyshev.chebpts1(_TERMS)) / 2
    u = (np.arange(_PIECES) + nodes[:, None]) / _PIECES
    ratios = np.sqrt(np.pi / 2) * special.erfcx((4 / u - 4) / np.sqrt(2))
    return np.linalg.solve(np.vander(nodes), ratios / u).T.copy()


_TABLE = _coefficients()


@kernel
def density(t: float) -> float:
    """The standard normal density at t."""
    return math.exp(-t * t / 2) / math.sqrt(2 * math.pi)


@kernel
def mills(t: float) -> float:
    """Mills' ratio of a standard normal T: P(T > t) divided by the density at t.

    For a negative t the result is -mills(-t), which stays bounded. So for any t, P(T > t) = (t < 0)
    + density(t) mills(t).
    """
    u = 4 / (4 + abs(t))
    piece = min(int(u * _PIECES), _PIECES - 1) if u > 0 else 0
    within, value = u * _PIECES - piece, 0.0
    for k in range(_TERMS):
        value = value * within + _TABLE[np.uint64(piece), k]
    return -u * value if t < 0 else u * value
