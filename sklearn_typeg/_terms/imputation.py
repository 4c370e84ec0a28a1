"""Filling a covariate's gaps, by predicting its design columns from the other covariates.

A gap that was filled with the average would hand the covariate's effect to any other that is
correlated with it. What a regression leaves is uncorrelated with the others, and is only noise.
"""

from dataclasses import dataclass

import numpy as np
from sklearn.linear_model import RidgeCV

from .._typing import Array

_PENALTIES = np.geomspace(1e-6, 1e3, 19)
"""The ridge penalties, per row, among which leaving out rows chooses for each column."""


@dataclass(frozen=True)
class Imputation:
    """A ridge regression of one covariate's design columns on the other covariates."""

    intercepts: Array
    weights: Array
    """The coefficients of the predictors, shape (predictors, columns)."""
    share: float
    """The share of the columns' variance that the regression leaves in new rows."""

    @classmethod
    def of(cls, predictors: Array, columns: Array) -> "Imputation":
        """Learn the regression from the rows in which the covariate has a value."""
        ridge = RidgeCV(len(columns) * _PENALTIES, alpha_per_target=True).fit(predictors, columns)
        share = -np.sum(ridge.best_score_) / max(columns.var(axis=0).sum(), 1e-300)
        weights = np.reshape(ridge.coef_, (columns.shape[1], -1)).T
        return cls(np.atleast_1d(ridge.intercept_), weights, min(float(share), 1.0))

    def at(self, predictors: Array) -> Array:
        """The expected columns in rows with these predictors."""
        return np.asarray(self.intercepts + predictors @ self.weights)
