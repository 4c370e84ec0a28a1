"""The least-squares trend that is taken out of y, and the coefficients that the user holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._checks import broadcast
from .._typing import Array

_CONSTANT, _EXACT = 1e-13, 1e-14
"""A covariate, or a residual, that varies by less than this share of its size is rounding."""
_COLLINEAR = 1e-7
"""A smaller singular value would leave its coefficient with hardly a correct digit."""


def held_trend(fixed: Mapping[str, Any], p: int, q: int) -> Array:
    """Each output's intercept and coefficients, with NaN for those to estimate."""
    held = np.column_stack(
        [
            broadcast("fixed['intercept']", fixed.get("intercept", np.nan), (p,)),
            broadcast("fixed['coef']", fixed.get("coef", np.nan), (p, q)),
        ]
    )
    if np.isinf(held).any():
        raise ValueError("fixed['intercept'] and fixed['coef'] must be finite, or NaN to estimate.")
    return held


def least_squares_trend(regressors: Array, y: Array, held: Array) -> tuple[Array, Array, float]:
    """One output's least-squares coefficients, its free directions, and its residual scale."""
    regressors, y, free = regressors[~np.isnan(y)], y[~np.isnan(y)], np.isnan(held)
    centring = np.eye(len(held))
    if free[0]:
        centring[0, 1:] = -regressors[:, 1:].mean(axis=0)
    centring = centring[:, free]
    columns = regressors @ centring
    spread = np.sqrt((columns**2).mean(axis=0))
    varies = spread > _CONSTANT * np.abs(regressors[:, free]).max(axis=0, initial=0)
    scaling = centring[:, varies] / spread[varies]
    _, singular, rotation = np.linalg.svd(
        regressors @ scaling / np.sqrt(len(y)), full_matrices=False
    )
    estimable = singular > _COLLINEAR
    directions = scaling @ rotation[estimable].T / singular[estimable]

    base = np.nan_to_num(held)
    for _ in range(2):  # The second pass removes the rounding of a large offset.
        base = base + directions @ ((regressors @ directions).T @ (y - regressors @ base)) / len(y)
    size = float(np.abs(y).max()) or 1.0
    scale = size * float(np.sqrt((((y - regressors @ base) / size) ** 2).mean()))
    return base, directions, scale if scale > _EXACT * size else size
