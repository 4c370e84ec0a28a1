"""The least-squares trend, the coefficients that the user holds, and those that are aliased."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import broadcast
from .._typing import Array
from .._warnings import warn
from .table import Table

_CONSTANT, _EXACT = 1e-13, 1e-14
"""A covariate, or a residual, that varies by less than this share of its size is rounding."""
_COLLINEAR = 1e-7
"""A smaller singular value would leave its coefficient with hardly a correct digit."""
_MARGIN, _ROUNDING = 100, 1e-9
"""A change counts beyond this many times that in training, plus this share of the terms."""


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


@dataclass(frozen=True)
class Aliasing:
    """Combinations of a one and the covariates that were zero in every training row."""

    covariates: list[int]
    combinations: Array
    """One to a column, with a one for the covariate that it is `blamed` on."""
    blamed: list[int]
    slack: Array

    @classmethod
    def of(
        cls, table: Table, covariates: list[int], y: Array, held: Array | None = None
    ) -> "Aliasing | None":
        """For y of shape (n, p), with NaN in `held` for each coefficient that is estimated."""
        regressors, found = table.regressors(covariates), []
        held = np.full((y.shape[1], regressors.shape[1]), np.nan) if held is None else held
        for values, own in zip(y.T, held) if covariates else ():
            rows = regressors[~np.isnan(values)]
            if least_squares_trend(rows, rows[:, 0], own)[1].shape[1] < np.isnan(own).sum():
                found += _dependent_columns(rows, np.isnan(own))
        if not found:
            return None
        positions, combinations, slack = zip(*found)
        blamed = [covariates[k - 1] for k in positions]
        return cls(covariates, np.transpose(combinations), blamed, np.array(slack))

    def check(self, table: Table) -> None:
        regressors = table.regressors(self.covariates, gaps=True)
        limit = _MARGIN * self.slack + _ROUNDING * np.abs(regressors) @ np.abs(self.combinations)
        changed = (np.abs(regressors @ self.combinations) > limit).any(axis=0)
        if columns := sorted({column for column, one in zip(self.blamed, changed) if one}):
            warn(
                f"{' and '.join(map(table.describe, columns))} of X was constant in the fit, or a "
                "combination of other covariates, and here is not. Its effect is unknown, and the "
                "spread does not allow for it. Fit on rows where it varies, or drop it."
            )


def _dependent_columns(regressors: Array, free: Array) -> list[tuple[int, Array, float]]:
    """Each free column that the free ones before it explain: its place, how, and how nearly."""
    found, earlier, rank = [], np.zeros(len(free)), 0
    for k in np.flatnonzero(free).tolist():
        combination = -least_squares_trend(regressors, regressors[:, k], earlier)[0]
        earlier[k], combination[k] = np.nan, 1.0
        if least_squares_trend(regressors, regressors[:, k], earlier)[1].shape[1] > rank:
            rank += 1
        else:
            earlier[k] = 0.0
            found.append((k, combination, float(np.abs(regressors @ combination).max())))
    return found
