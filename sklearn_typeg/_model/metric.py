"""Anisotropy of any ratio, as a matrix T of determinant one: the field is isotropic in T x."""

import numpy as np

from .._typing import Array, Values

_TURNED = 3
"""In more dimensions than this the axes of the anisotropy are the coordinates' own."""


def n_stretches(dimension: int) -> int:
    """The parameters of a metric: a scale for all axes but one, and then any shears."""
    return dimension - 1 + dimension * (dimension - 1) // 2 * (dimension <= _TURNED)


def metric_of(stretch: Array, base: Array) -> Array:
    """The metric at `stretch` from `base`, which is where that is zero."""
    d = len(base)
    logs = np.append(stretch[: d - 1], 0)
    matrix = np.diag(np.exp(logs - logs.mean()))
    if d <= _TURNED:
        matrix[np.tril_indices(d, -1)] = stretch[d - 1 :]
    return matrix @ base


def metric_at(values: Values, base: Array) -> Array:
    """The same at a model's parameters. Unless it estimates the stretch, that is zero."""
    return metric_of(values.get("stretch", np.zeros(n_stretches(len(base)))), base)


def planar_metric(ratio: float, angle: float) -> Array:
    """The metric whose longest range is `ratio` times its shortest, and at `angle` degrees."""
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    return np.array([[cos, sin], [-sin, cos]]) * np.sqrt([[1 / ratio], [ratio]])


def ratio_and_angle_of(metric: Array) -> tuple[float, float]:
    """The longest range over the shortest, and the longest's direction in the first two axes."""
    _, scales, axes = np.linalg.svd(metric)
    angle = np.degrees(np.arctan2(axes[-1, 1], axes[-1, 0])) % 180
    return float(scales[0] / scales[-1]), float(angle)


def axis_factors(metric: Array) -> Array:
    """The range along each coordinate, over the geometric mean of the ranges."""
    return 1 / np.linalg.norm(metric, axis=0)
