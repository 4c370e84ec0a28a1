"""The trend's coefficients beta, given the covariance Sigma of the data.

The restricted likelihood integrates beta out under a flat prior, which adds -log|M| / 2 with
M = B' Sigma^-1 B. Without it, what the coefficients absorb is missing from the variances.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._typing import Array


@dataclass(frozen=True)
class Trend:
    """The generalised least squares estimate of beta, with its information matrix."""

    information: Array
    """The inverse of beta's covariance: M = B' Sigma^-1 B, plus any prior precision."""
    beta: Array

    @classmethod
    def under(cls, prior: Array, information: Array, score: Array) -> "Trend":
        """The posterior from a `prior`'s precisions and means, and the data's terms at beta = 0."""
        information = information + np.diag(prior[0])
        root = covariance_root(information)
        return cls(information, root @ ((score + prior[0] * prior[1]) @ root))

    @property
    def root(self) -> Array:
        """A square root of beta's covariance."""
        return covariance_root(self.information)

    @property
    def restriction(self) -> float:
        """The term -log|M| / 2 that the restricted log-likelihood adds to the plain one."""
        return -float(np.log(np.diag(np.linalg.cholesky(self.information))).sum())


def covariance_root(information: Array) -> Array:
    """A square root of the inverse of a positive definite matrix, which may be empty."""
    if information.size == 0:
        return information
    return np.asarray(lapack.dtrtri(np.linalg.cholesky(information), lower=True)[0].T)


def without_trend(information: Array, size: int) -> Array:
    """The information on the first `size` parameters, when the rest, beta, are unknown too."""
    cross = information[:size, size:]
    explained = cross @ covariance_root(information[size:, size:])
    return information[:size, :size] - explained @ explained.T


def invert_with_ridge(information: Array) -> Array:
    """The covariance of estimates with this information.

    A parameter that the data say nothing of gets a huge variance, and raises no exception.
    """
    return np.linalg.inv(information + 1e-9 * np.eye(len(information)))


def inverse_and_log_det(matrix: Array) -> tuple[Array, float]:
    """The inverse and the log-determinant of a positive definite matrix."""
    if matrix.size == 0:
        return matrix, 0.0
    root = np.linalg.cholesky(matrix)
    lower = lapack.dpotri(root, lower=True)[0]
    return lower + np.tril(lower, -1).T, 2 * float(np.log(root.diagonal()).sum())


def square_root(covariance: Array) -> Array:
    """A matrix R with R R' = `covariance`, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))
