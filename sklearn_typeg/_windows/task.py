"""One window: the `Task` that a worker runs to fit it, and the fitted `Window` that predicts."""

import copy
from dataclasses import dataclass
from typing import Any, Literal, cast

import numpy as np
from sklearn.base import clone

from .._data.table import Roles
from .._distribution import Components, PredictiveDistribution
from .._fitted.interface import single_field
from .._fitted.model import FittedModel
from .._typing import Array
from .._warnings import NoStructureWarning, PeakWarning, collecting_all
from .layout import WindowRows

Wanted = Literal["mean", "std", "distribution"]
"""What a prediction must give: the mean, the standard deviation too, or the whole distribution."""
Prediction = Components | PredictiveDistribution
"""A window's prediction: normals that can be mixed with other windows', or any distribution."""


@dataclass(frozen=True)
class Window:
    """One window's fitted estimator and trends.

    If the fit failed, `estimator` is None and `message` is the error.
    """

    estimator: Any
    trends: list[Any]
    """The fitted trend of each output; empty if there is no trend."""
    longitude: float | None
    """The longitude of the window's centre; None unless on the sphere."""
    message: str
    """The fit's warnings, joined into one text, or its error."""
    structured: bool = True
    """Whether the fit found spatial structure, and so gave no `NoStructureWarning`."""

    @property
    def model(self) -> FittedModel:
        """A light copy of the fitted model.

        Predicting builds large tables, which hundreds of windows should not all keep.
        """
        return cast(FittedModel, single_field(self.estimator)).light()

    def predict(self, rows: WindowRows, roles: Roles, wanted: Wanted, noisy: bool) -> Prediction:
        """The window's prediction at `rows`, trend included.

        Rows beyond its mesh raise no warning. If its sites cluster in a corner of the box, the mesh
        is small, and beyond it the prior is the right prediction.
        """
        forecast = self.model.at(rows.table(roles))
        if wanted == "distribution":
            return self._about_trend(rows, forecast.distribution(noisy))
        mean, std = forecast.mean_and_std(noisy) if wanted == "std" else (forecast.mean(noisy), 0.0)
        trend = _trend_at(self.trends, rows, self.longitude)
        return Components((mean + trend)[..., None], np.asarray(std)[..., None], np.ones(1))

    def leave_one_out(self, rows: WindowRows, wanted: Array, by_site: bool) -> Prediction:
        """The leave-one-out predictions of the window's training rows in the mask `wanted`.

        `rows` has the columns of just those rows.
        """
        return self._about_trend(rows, self.model.leave_one_out(by_site, wanted))

    def _about_trend(self, rows: WindowRows, residual: PredictiveDistribution) -> Prediction:
        """The components of a residual's distribution, with the trend put back."""
        if not single_field(self.estimator).models[0].family.has_residuals:
            # Such a family has no trend, and its law is no mixture of normals.
            return residual
        components = Components.of(residual).map(lambda x: x.reshape(len(x), -1, x.shape[-1]))
        return components.shifted(_trend_at(self.trends, rows, self.longitude)[..., None])


@dataclass(frozen=True)
class Task:
    """The work of fitting one window: its rows, its y, and the unfitted estimator and trend."""

    estimator: Any
    trend: Any
    rows: WindowRows
    roles: Roles
    y: Array
    y_err: Array
    longitude: float | None
    """The longitude of the window's centre; None unless on the sphere."""

    def run(self) -> Window:
        """Fit the trend, then the estimator to its residuals. Errors are recorded, not raised."""
        with collecting_all() as caught:
            try:
                trends, y = self._fit_trends(), self.y.reshape(len(self.y), -1)
                residuals = (y - _trend_at(trends, self.rows, self.longitude)).reshape(self.y.shape)
                table = self.rows.table(self.roles)
                estimator = copy.deepcopy(self.estimator).fit(table, residuals, self.y_err)
            except Exception as error:
                return Window(None, [], self.longitude, f"{type(error).__name__}: {error}")
        # Row numbers within a window would mislead, so peaks are named after all the fits.
        messages = sorted(text for text, category in caught.items() if category is not PeakWarning)
        message, structured = " ".join(messages), NoStructureWarning not in caught.values()
        # A copy goes through the stored form, and so leaves the large tables behind.
        return Window(copy.deepcopy(estimator), trends, self.longitude, message, structured)

    def _fit_trends(self) -> list[Any]:
        if self.trend is None:
            return []
        X, outputs = self.rows.for_trend(self.longitude), self.y.reshape(len(self.y), -1).T
        return [clone(self.trend).fit(X[~np.isnan(y)], y[~np.isnan(y)]) for y in outputs]


def _trend_at(trends: list[Any], rows: WindowRows, longitude: float | None) -> Array:
    """Each output's trend at the rows, shape (n, p); a column of zeros if there is no trend."""
    if not trends:
        return np.zeros((len(rows.spatial), 1))
    return np.column_stack([trend.predict(rows.for_trend(longitude)) for trend in trends])
