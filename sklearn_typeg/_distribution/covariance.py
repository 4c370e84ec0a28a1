"""The correlations of warped normal variables."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from scipy import special

from .._typing import Array

_ORDERS = 24
"""Of the series. A bound makes a kink, which still leaves under 1% to the later ones."""
_SCORES = np.linspace(-9, 9, 721)
_AT_ONCE = 50_000
"""Pairs whose series are summed at once, which keeps them in the cache."""


def warp_covariance(
    covariance: Array, mean: Array, measured: Callable[[Array], Array], std: Array
) -> None:
    """Overwrite the covariance of normals z with that of what is `measured`, whose `std` is known.

    By Mehler's formula, two variables with the Hermite coefficients a and b have the covariance
    sum a_k b_k rho^k over k > 0, where rho is the correlation of their z.
    """
    spread = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values = measured(mean[:, None] + spread[:, None] * _SCORES)
    weights = special.softmax(-(_SCORES**2) / 2)
    values -= (values @ weights)[:, None]
    values /= np.maximum(np.sqrt(values**2 @ weights), 1e-300)[:, None]
    basis = hermite_e.hermevander(_SCORES, _ORDERS) / np.sqrt(special.factorial(range(_ORDERS + 1)))
    terms = (values * weights) @ basis
    # The last term stands for all later ones, so that each variance is whole.
    terms[:, -1] = np.sqrt(np.maximum(1 - (terms[:, :-1] ** 2).sum(axis=1), 0))
    terms, step = (terms * std[:, None]).T, _AT_ONCE // len(mean) + 1
    for start in range(0, len(mean), step):
        rows = slice(start, start + step)
        rho = np.clip(covariance[rows] / np.outer(spread[rows], spread), -1, 1)
        products = terms[:, rows, None] * terms[:, None, :]
        covariance[rows] = polynomial.polyval(rho, products, tensor=False)
