"""The p x p matrices that tie outputs together. Pairs run (2, 1), (3, 1), (3, 2), (4, 1), ..."""

from functools import cache
from itertools import product

import numpy as np

from .._typing import Array

DEPENDENCES = ("diagonal", "triangular", "general")


@cache
def pairs(n_outputs: int) -> tuple[Array, ...]:
    """The row and column of each entry below the diagonal."""
    return np.tril_indices(n_outputs, -1)


def unrotated(dependence: str) -> str:
    """The dependence of a Gaussian field beside a main field that has this one.

    A rotation changes nothing in normal noise, so "general" becomes "triangular".
    """
    return "diagonal" if dependence == "diagonal" else "triangular"


def nonzero_entries(dependence: str, n_outputs: int) -> list[tuple[int, int]]:
    """The entries of the `dependence_matrix` that may be non-zero."""
    lower, upper = dependence != "diagonal", dependence == "general"
    every = product(range(n_outputs), repeat=2)
    return [(i, j) for i, j in every if i == j or (lower if j < i else upper)]


def correlation_root(rho: Array, n_outputs: int) -> Array:
    """The unit lower triangle T(rho) with its rows scaled to length one.

    It is the Cholesky factor of a correlation matrix, and each such matrix has exactly one rho.
    """
    triangle = np.ones((*rho.shape[:-1], 1, 1), rho.dtype) * np.eye(n_outputs)
    if n_outputs == 1:
        return triangle
    rows, columns = pairs(n_outputs)
    triangle[..., rows, columns] = rho
    return triangle / np.sqrt((triangle**2).sum(axis=-1, keepdims=True))


def correlation_matrix(rho: Array, n_outputs: int) -> Array:
    """The p x p correlation matrix that rho stands for; see `correlation_root`."""
    root = correlation_root(rho, n_outputs)
    return root @ root.swapaxes(-1, -2)


def correlation_of(covariance: Array) -> Array:
    std = np.sqrt(np.diag(covariance))
    return covariance / np.outer(std, std)


def rho_of(correlation: Array) -> Array:
    """The parameters rho of a correlation matrix: the inverse of `correlation_matrix`."""
    root = np.linalg.cholesky(correlation)
    return (root / np.diag(root)[:, None])[pairs(len(root))]


def dependence_matrix(rho: Array, theta: Array, n_outputs: int) -> Array:
    """The p x p matrix D that mixes the outputs' operators.

    D = Q(theta) T(rho)^-1 diag(row norms of T), with Q a product of plane rotations.
    """
    matrix = correlation_root(rho, n_outputs)
    if n_outputs == 1:
        return matrix
    matrix = np.linalg.inv(matrix)
    for pair, (j, i) in reversed(list(enumerate(zip(*pairs(n_outputs))))):
        cos, sin = np.cos(theta[..., pair, None]), np.sin(theta[..., pair, None])
        upper, lower = matrix[..., i, :], matrix[..., j, :]
        matrix[..., i, :], matrix[..., j, :] = cos * upper - sin * lower, sin * upper + cos * lower
    return matrix
