"""The least-squares trend, coefficients fixed by the user, and aliased (collinear) covariates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import broadcast
from .._typing import Array
from .._warnings import warn
from .table import Table

_CONSTANT = 1e-13
"""A covariate that varies by less than this share of its magnitude is constant up to rounding."""
_EXACT = 1e-14
"""Residuals below this share of y's magnitude are only rounding, so the trend fits exactly."""
_COLLINEAR = 1e-7
"""The smallest singular value of the standardised design that counts as estimable. A smaller one
would leave its coefficient with hardly a correct digit."""
_MARGIN = 100
"""A new row breaks an aliasing if its combination of covariates exceeds this multiple of the
largest value in training, plus the allowance `_ROUNDING`."""
_ROUNDING = 1e-9
"""The allowance for rounding in an aliased combination, as a share of its terms' magnitudes."""


def held_trend(fixed: Mapping[str, Any], p: int, q: int) -> Array:
    """The intercepts and coefficients in `fixed`, with NaN for those to be estimated.

    The shape is (p, 1 + q), for p outputs and q covariates.
    """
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
    """Fit one output's trend by least squares, with the non-NaN coefficients of `held` fixed.

    Returns the coefficients, the estimable directions and the residual scale. The directions are
    columns of coefficients whose fitted values are orthogonal, with a mean square of one. The scale
    is the root mean square residual or, if the fit is exact, the largest absolute y.
    """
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
    """Linear combinations of the intercept and covariates that were zero in every training row.

    The fit cannot estimate their effects, so a new row in which one is not zero gets a warning.
    """

    covariates: list[int]
    """The positions in X of the covariates that the combinations are taken over."""
    combinations: Array
    """The coefficients, shape (1 + covariates, combinations), with 1 at the `blamed` covariate."""
    blamed: list[int]
    """The position in X of the covariate that the warning names, for each combination."""
    slack: Array
    """Each combination's largest absolute value in the training rows."""

    @classmethod
    def of(
        cls, table: Table, covariates: list[int], y: Array, held: Array | None = None
    ) -> "Aliasing | None":
        """Find the aliased covariates in the rows where each output is measured; None if none is.

        `y` has shape (n, p). `held` has the fixed coefficients, and NaN for each that is estimated.
        """
        regressors, dependent = table.regressors(covariates), []
        held = np.full((y.shape[1], regressors.shape[1]), np.nan) if held is None else held
        for values, fixed in zip(y.T, held) if covariates else ():
            rows = regressors[~np.isnan(values)]
            if least_squares_trend(rows, rows[:, 0], fixed)[1].shape[1] < np.isnan(fixed).sum():
                dependent += _dependent_columns(rows, np.isnan(fixed))
        if not dependent:
            return None
        positions, combinations, slack = zip(*dependent)
        blamed = [covariates[k - 1] for k in positions]
        return cls(covariates, np.transpose(combinations), blamed, np.array(slack))

    def check(self, table: Table) -> None:
        """Warn if new rows break a linear relation that the covariates had in the fit."""
        regressors = table.regressors(self.covariates, gaps=True)
        limit = _MARGIN * self.slack + _ROUNDING * np.abs(regressors) @ np.abs(self.combinations)
        changed = (np.abs(regressors @ self.combinations) > limit).any(axis=0)
        if columns := sorted(
            {column for column, is_changed in zip(self.blamed, changed) if is_changed}
        ):
            warn(
                f"{' and '.join(map(table.describe, columns))} of X was constant in the fit, or a "
                "combination of other covariates, and here is not. Its effect is unknown, and the "
                "spread does not allow for it. Fit on rows where it varies, or drop it."
            )


def _dependent_columns(regressors: Array, free: Array) -> list[tuple[int, Array, float]]:
    """Find each `free` column of the design that is a combination of earlier free columns.

    Each entry has the column's index, the coefficients of the combination that vanishes, and that
    combination's largest absolute value.
    """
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
