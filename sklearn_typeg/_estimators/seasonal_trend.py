"""The local mean of the Argo analysis: a quadratic surface plus annual harmonics."""

from dataclasses import replace
from typing import Any, Self

from numpy.typing import ArrayLike

from .._data.roles import roles_of
from .._data.screening import screened
from .._data.targets import read_targets
from .._fitted.seasonal import FittedTrend, seasonal_roles
from .._typing import Array
from .base import Regressor, squeezed


class SeasonalTrendRegressor(Regressor):
    """A quadratic surface plus annual harmonics, by least squares, for each output.

    It is the local mean of Roemmich and Gilson (2009), and the usual ``trend`` of
    `MovingWindowRegressor`. When the data cover only part of a year, some combinations of
    harmonics are barely seen. Those are dropped if their size would exceed twice the data's own
    standard deviation, which keeps predictions for other seasons bounded.

    Parameters
    ----------
    coords : list of int or str, optional
        The one to three coordinate columns of X. By default they are the columns named like
        longitude and latitude, or x and y, and otherwise the first two besides `time`.
    time : int or str, optional
        A column of days or of datetimes; by default the first that is not a coordinate. Without
        one there are no harmonics. All remaining columns are linear covariates.
    n_harmonics : int, default=6
        Sines and cosines of one to this many cycles in 365.25 days.
    geometry : {"euclidean", "lonlat"}, default="euclidean"
        With "lonlat", the surface has no seam at the date line or round a pole.

    Attributes
    ----------
    intercept_ : float or ndarray of shape (n_outputs,)
        The annual mean at `centre_`.
    coef_ : ndarray of shape (n_terms,) or (n_outputs, n_terms)
        The coefficients of the offsets from `centre_`, their squares and products, the covariates,
        and then the sine and cosine of each harmonic. Dates count in days from 1970.
    centre_ : ndarray of shape (n_coordinates,)
        The centre of the sites.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        The names of the columns of X, if X was a DataFrame.
    crs_ : str or None
        The coordinate reference system as well-known text, if X was a GeoDataFrame.
    """

    _fitted: FittedTrend

    def __init__(
        self,
        *,
        coords: Any = None,
        time: int | str | None = None,
        n_harmonics: int = 6,
        geometry: str = "euclidean",
    ) -> None:
        self.coords = coords
        self.time = time
        self.n_harmonics = n_harmonics
        self.geometry = geometry

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit each output on the rows where it was measured.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)

        Returns
        -------
        self
        """
        table = self._begin_fit(X)
        targets = read_targets(y, None, table.n_rows)
        roles = roles_of(table, self.coords, self.geometry, self.time, "time")
        geometry = table.geometry(self.geometry)
        timed = seasonal_roles(roles)
        table.refuse_text(timed.covariates)
        self._screen(table, timed)
        # Seasons recur, so a time far beyond the training span needs no warning.
        self._times = [replace(column, span=None) for column in self._times]
        values = screened(table, roles.coords, geometry == "lonlat", targets, robust=False).values
        self._fitted = FittedTrend.of(table, values, timed, self.n_harmonics, geometry)
        fits = self._fitted.coefficients[0] if values.ndim == 1 else self._fitted.coefficients
        self.intercept_, self.coef_ = fits[..., 0][()], fits[..., 1:]
        self.centre_ = self._fitted.centre
        return self

    def predict(self, X: ArrayLike) -> Array:
        """The trend, of shape (n_samples,) or (n_samples, n_outputs).

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
        """
        table = self._read(X)
        return squeezed(self._fitted.predict(table), 1)
