"""One window: everything that a worker needs to fit it, and to predict from it."""

import copy
import pickle
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from .._typing import Array
from .base import SpatialRegressor
from .seasonal_trend import SeasonalTrendRegressor


@dataclass(frozen=True)
class Rows:
    """Columns of numbers: those for the spatial estimator, and those for the trend."""

    spatial: Array
    trend: Array

    def __getitem__(self, rows: Array) -> "Rows":
        return Rows(self.spatial[rows], self.trend[rows])


@dataclass(frozen=True)
class Task:
    """A window's own rows, and unfitted estimators. `longitude` is its centre's, on the sphere."""

    estimator: SpatialRegressor
    trend: Any
    rows: Rows
    y: Array
    y_err: Array
    longitude: float | None

    def run(self) -> bytes:
        """Fit, and give the pickle of a plain dict. An error is recorded, not raised."""
        result: dict[str, Any] = {"estimator": None, "trends": [], "longitude": self.longitude}
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                result["trends"] = self._fit_trends()
                residuals = self.y - trend_at(result, self.rows, self.y[0].size).reshape(
                    self.y.shape
                )
                result["estimator"] = clone(self.estimator).fit(
                    self.rows.spatial, residuals, self.y_err
                )
                messages = {str(one.message) for one in caught}
            except Exception as error:
                messages = {f"{type(error).__name__}: {error}"}
        return pickle.dumps(result | {"message": " ".join(sorted(messages))}, protocol=4)

    def _fit_trends(self) -> list[Any]:
        if self.trend is None:
            return []
        X = _trend_columns(self.trend, self.rows, self.longitude)
        outputs = self.y.reshape(len(X), -1).T
        return [clone(self.trend).fit(X[~np.isnan(y)], y[~np.isnan(y)]) for y in outputs]


def trend_at(result: dict[str, Any], rows: Rows, n_outputs: int) -> Array:
    """A window's trend, shape (n, p)."""
    if not result["trends"]:
        return np.zeros((len(rows.spatial), n_outputs))
    X = _trend_columns(result["trends"][0], rows, result["longitude"])
    return np.column_stack([trend.predict(X) for trend in result["trends"]])


def predict_window(
    result: dict[str, Any], rows: Rows, what: str, noisy: bool
) -> tuple[Array, Array, Array]:
    """Means, standard deviations and weights of normal components, each of shape (n, p, m).

    `what` is "mean", "std" or "distribution".
    """
    estimator, n = light_copy(result), len(rows.spatial)
    # A window whose sites huddle in one corner has a small mesh; the prior is right beyond it.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*outside the region of the training data")
        if what == "distribution":
            parts = components(estimator.predict_distribution(rows.spatial, noisy))
        elif what == "std":
            mean, std = estimator.predict(rows.spatial, True, include_noise=noisy)
            parts = mean.reshape(n, -1, 1), std.reshape(n, -1, 1), np.ones(1)
        else:
            parts = estimator.predict(rows.spatial).reshape(n, -1, 1), np.zeros(1), np.ones(1)
    return parts[0] + trend_at(result, rows, parts[0].shape[1])[..., None], *parts[1:]


def leave_out_window(
    result: dict[str, Any], rows: Rows, own: Array, by: str
) -> tuple[Array, Array, Array]:
    """The same for the window's training rows in the mask `own`, which are `rows`."""
    means, stds, weights = components(light_copy(result)._leave_one_out(by, own))
    return means + trend_at(result, rows, means.shape[1])[..., None], stds, weights


def light_copy(result: dict[str, Any]) -> SpatialRegressor:
    """Predicting builds large tables, which hundreds of windows should not all keep."""
    return copy.copy(result["estimator"])


def components(distribution: Any) -> tuple[Array, Array, Array]:
    shape = (len(distribution.means), -1, distribution.means.shape[-1])
    means, stds, weights = distribution.means, distribution.stds, distribution.weights
    return means.reshape(shape), stds.reshape(shape), weights.reshape(shape)


def _trend_columns(trend: Any, rows: Rows, longitude: float | None) -> Array:
    if longitude is None or isinstance(trend, SeasonalTrendRegressor):
        return rows.trend
    X = rows.trend.copy()  # Other regressors know nothing of the date line.
    X[:, 0] = longitude + (X[:, 0] - longitude + 180) % 360 - 180
    return X
