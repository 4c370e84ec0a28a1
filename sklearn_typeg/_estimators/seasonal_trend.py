"""The local mean of the Argo analysis: a quadratic surface plus annual harmonics."""

from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._mesh import Frame
from .._runtime import single_threaded_blas
from .._typing import Array
from .encoding import least_squares_trend
from .inputs import Roles, Table, read_targets
from .regressor import Regressor, squeezed

YEAR = 365.25
_WELL_SAMPLED = 0.1
"""The root mean square, over the data, above which a unit seasonal pattern is estimated freely.
Over a whole year every pattern has 0.71."""


class SeasonalTrendRegressor(Regressor):
    """A quadratic surface plus annual harmonics, by least squares, for each output.

    It is the local mean of Roemmich and Gilson (2009), and the usual ``trend`` of
    `MovingWindowRegressor`. When the data cover only part of a year, some combinations of
    harmonics are barely seen. Those are dropped if their size would exceed twice the data's own
    standard deviation, which keeps predictions for other seasons bounded.

    Parameters
    ----------
    coords : list of int or str, optional
        The one to three coordinate columns of X; by default the first two besides `time`.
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
        Of the offsets from `centre_`, their products, the covariates, and then the sine and
        cosine of each harmonic. Dates count in days from 1970.
    centre_ : ndarray of shape (n_coordinates,)
        The centre of the sites.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X was a DataFrame.
    """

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
        values, _ = read_targets(y, None, table.n_rows)
        roles = Roles.of(table, self.coords, self.time, "time")
        time, covariates = roles.replicate, roles.covariates
        if time is None and covariates:
            time, *covariates = covariates
        coordinates = table.numbers(roles.coords)
        frame = Frame.around(coordinates, self.geometry)
        self.centre_ = frame.centre
        self._solution: dict[str, Any] = {
            "coords": roles.coords,
            "time": time,
            "covariates": covariates,
            "n_harmonics": 0 if time is None else self.n_harmonics,
            "spherical": frame.spherical,
            "polar": frame.spherical and _surrounds_a_pole(coordinates, frame),
        }
        surface, seasons = self._design(table)
        with single_threaded_blas:
            columns = values.reshape(len(values), -1).T
            fits = np.array([_fit_output(surface, seasons, column) for column in columns])
        fits = fits[0] if values.ndim == 1 else fits
        self.intercept_, self.coef_ = fits[..., 0][()], fits[..., 1:]
        return self

    def predict(self, X: ArrayLike) -> Array:
        """The trend, of shape (n_samples,) or (n_samples, n_outputs).

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
        """
        check_is_fitted(self)
        design = np.hstack(self._design(Table(self, X, reset=False)))[:, 1:]
        return squeezed(design @ np.atleast_2d(self.coef_).T + self.intercept_, 1)

    def _design(self, table: Table) -> tuple[Array, Array]:
        layout = self._solution
        coordinates = table.numbers(layout["coords"])
        offsets = coordinates - self.centre_
        if layout["spherical"]:
            points = Frame(self.centre_, 1.0, True).inward(coordinates)
            offsets[:, 0] = (offsets[:, 0] + 180) % 360 - 180
            offsets = np.degrees(points[:, :2]) if layout["polar"] else offsets
        products = [a * b for a, b in combinations_with_replacement(offsets.T, 2)]
        covariates = table.numbers(layout["covariates"])
        surface = np.column_stack([np.ones(table.n_rows), offsets, *products, covariates])

        days = np.zeros(table.n_rows) if layout["time"] is None else table.days(layout["time"])
        phase = 2 * np.pi * np.outer(days / YEAR % 1, np.arange(1, layout["n_harmonics"] + 1))
        seasons = np.stack([np.sin(phase), np.cos(phase)], axis=-1)
        return surface, seasons.reshape(table.n_rows, 2 * layout["n_harmonics"])


def _surrounds_a_pole(coordinates: Array, frame: Frame) -> bool:
    """Whether longitudes spread so far that they are no longer a coordinate along a line."""
    return bool(np.abs((coordinates[:, 0] - frame.centre[0] + 180) % 360 - 180).max() > 120)


def _fit_output(surface: Array, seasons: Array, y: Array) -> Array:
    surface, seasons, y = (array[~np.isnan(y)] for array in (surface, seasons, y))
    base, directions, spread = least_squares_trend(surface, y, np.full(surface.shape[1], np.nan))
    overlap = directions @ ((surface @ directions).T @ seasons) / len(y)
    patterns, sampled, rotation = np.linalg.svd(
        (seasons - surface @ overlap) / np.sqrt(len(y)), full_matrices=False
    )
    sizes = patterns.T @ (y - surface @ base) / np.sqrt(len(y)) / np.maximum(sampled, 1e-300)
    keep = (sampled > _WELL_SAMPLED) | ((sampled > 1e-6) & (np.abs(sizes) < 2 * spread))
    harmonics = rotation[keep].T @ sizes[keep]
    return np.concatenate([base - overlap @ harmonics, harmonics])
