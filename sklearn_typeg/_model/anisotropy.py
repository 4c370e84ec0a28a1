"""Geometric anisotropy in the plane: the Laplacian becomes div(H grad), with det H = 1.

H = sqrt(1 + a^2 + b^2) I + [[a, b], [b, -a]] is smooth in (a, b) through the isotropic case,
where a ratio and an angle are not.
"""

import numpy as np

from .._typing import Array


def stiffness_weights(anisotropy: Array) -> Array:
    """The weights of the three parts of the stiffness matrix."""
    mean = np.sqrt(1 + (anisotropy**2).sum(axis=-1, keepdims=True))
    return np.concatenate([mean, anisotropy], axis=-1)


def ratio_and_angle(anisotropy: Array) -> tuple[float, float]:
    """The longest range over the shortest, and the longest's direction in degrees, 0 to 180."""
    a, b = anisotropy
    return float(np.exp(np.arcsinh(np.hypot(a, b)))), float(np.degrees(np.arctan2(b, a)) / 2 % 180)


def from_ratio_and_angle(ratio: float, angle: float) -> Array:
    twice = 2 * np.radians(angle)
    return np.sinh(np.log(ratio)) * np.array([np.cos(twice), np.sin(twice)])


def distance(lags: Array, anisotropy: Array | None) -> Array:
    """sqrt(lag' H^-1 lag), with H acting on the first two coordinates."""
    squared = (lags**2).sum(axis=-1)
    if anisotropy is not None and anisotropy.any():
        mean, a, b = stiffness_weights(anisotropy)
        x, y = lags[..., 0], lags[..., 1]
        squared = squared + (mean - a - 1) * x**2 + (mean + a - 1) * y**2 - 2 * b * x * y
    return np.sqrt(squared)


def as_metric(anisotropy: Array) -> Array:
    """T such that T' T is the inverse of H."""
    a, b = anisotropy
    ratio, angle = np.exp(np.arcsinh(np.hypot(a, b))), np.arctan2(b, a) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, sin], [-sin, cos]]) * np.sqrt([[1 / ratio], [ratio]])
