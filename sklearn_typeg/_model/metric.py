"""Anisotropy of any ratio, as a matrix T of determinant one: the field is isotropic in T x."""

import numpy as np

from .._typing import Array, Values
from .dependence import pairs

_TURNED = 3
"""The most dimensions in which anisotropy may be rotated. In more, it follows the coordinates."""


def n_stretches(dimension: int) -> int:
    """The number of a metric's parameters: a scale for all axes but one, and then any shears."""
    return dimension - 1 + dimension * (dimension - 1) // 2 * (dimension <= _TURNED)


def metric_of(stretch: Array, base: Array) -> Array:
    """The metric that the parameters `stretch`, log scales and shears, give relative to `base`.

    Any leading axes of `stretch` are a batch.
    """
    d, batch = len(base), stretch.shape[:-1]
    logs = np.concatenate([stretch[..., : d - 1], np.zeros((*batch, 1))], axis=-1)
    matrix = np.exp(logs - logs.mean(axis=-1, keepdims=True))[..., None] * np.eye(d)
    if d <= _TURNED:
        matrix[..., *pairs(d)] = stretch[..., d - 1 :]
    return matrix @ base


def metric_at(values: Values, base: Array) -> Array:
    """The metric at a model's parameter values. It is `base` unless they include a "stretch"."""
    return metric_of(values.get("stretch", np.zeros(n_stretches(len(base)))), base)


def planar_metric(ratio: float, angle: float) -> Array:
    """The metric whose longest range is `ratio` times its shortest, and at `angle` degrees."""
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    return np.array([[cos, sin], [-sin, cos]]) * np.sqrt([[1 / ratio], [ratio]])


def ratio_and_angle_of(metric: Array) -> tuple[float, float]:
    """The longest range over the shortest, and the longest's angle in the first two axes.

    The angle is in degrees, from 0 to 180.
    """
    _, scales, axes = np.linalg.svd(metric)
    angle = np.degrees(np.arctan2(axes[-1, 1], axes[-1, 0])) % 180
    return float(scales[0] / scales[-1]), float(angle)


def axis_factors(metric: Array) -> Array:
    """The range along each coordinate, over the geometric mean of the ranges."""
    return 1 / np.linalg.norm(metric, axis=0)
