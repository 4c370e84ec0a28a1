"""The trend's coefficients beta, given the covariance Sigma of the data."""

import numpy as np

from .._typing import Array


def trend_covariance(designs: list[tuple[Array, Array]]) -> Array:
    """(B' Sigma^-1 B)^-1, from each replicate's B and Sigma^-1 B."""
    return invert_information(np.sum([design.T @ solved for design, solved in designs], axis=0))


def invert_information(information: Array) -> Array:
    if information.size == 0:
        return information
    return np.linalg.pinv((information + information.T) / 2, 1e-13, hermitian=True)


def generalised_least_squares(designs: list[tuple[Array, Array]], ys: list[Array]) -> Array:
    projected = np.sum([solved.T @ y for (_, solved), y in zip(designs, ys)], axis=0)
    return trend_covariance(designs) @ projected


def square_root(covariance: Array) -> Array:
    """R with R R' = covariance, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))
