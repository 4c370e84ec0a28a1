"""The fitted model of `SeasonalTrendRegressor`: a quadratic surface plus annual harmonics."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from .._data.table import Roles, Table
from .._data.trend import Aliasing, least_squares_trend
from .._mesh import Frame
from .._mesh.frame import renumbered
from .._runtime import our_threads
from .._typing import Array
from .forecast import Scope

YEAR = 365.25
"""The period of the first harmonic, in days."""
_WELL_SAMPLED = 0.1
"""The root mean square over the data above which a unit seasonal pattern is estimated freely.

Over a whole year, every pattern has 0.71.
"""
_UNSEEN = 1e-6
"""The root mean square over the data below which a seasonal pattern is only rounding error."""
_PLAUSIBLE = 2
"""The largest amplitude at which a poorly sampled pattern is kept, in residual spreads of y."""
_WIDEST_LONGITUDES = 120
"""The degrees from the centre beyond which longitude no longer serves as a linear coordinate."""


@dataclass(frozen=True, kw_only=True)
class FittedTrend:
    """A least-squares fit of a quadratic surface, linear covariates and annual harmonics."""

    coords: list[int]
    time: int | None
    covariates: list[int]
    n_harmonics: int
    centre: Array
    spherical: bool
    polar: bool
    """Whether the sites surround a pole, so that the surface is over a chart of the sphere."""
    coefficients: Array
    """Each output's coefficients, the intercept first; shape (p, terms)."""
    aliasing: Aliasing | None = None

    @classmethod
    def of(
        cls, table: Table, y: Array, roles: Roles, n_harmonics: int, geometry: str
    ) -> "FittedTrend":
        """Fit the trend to each output of y."""
        time, covariates = roles.time, roles.covariates
        coordinates = table.coordinates(roles.coords)[~np.isnan(y.reshape(len(y), -1)).all(axis=1)]
        frame = Frame.around(coordinates, geometry)
        east = renumbered(coordinates[:, 0] - frame.centre[0], 0)
        trend = cls(
            coords=roles.coords,
            time=time,
            covariates=covariates,
            n_harmonics=0 if time is None else n_harmonics,
            centre=frame.centre,
            spherical=frame.spherical,
            polar=frame.spherical and bool(np.abs(east).max() > _WIDEST_LONGITUDES),
            coefficients=np.zeros(0),
            aliasing=Aliasing.of(table, covariates, y.reshape(len(y), -1)),
        )
        surface, seasons = trend._design(table)
        with our_threads():
            fits = [_fit_output(surface, seasons, output) for output in y.reshape(len(y), -1).T]
        return replace(trend, coefficients=np.array(fits))

    @property
    def scope(self) -> Scope:
        return Scope(self.coords, self.time, self.spherical, [], self.aliasing)

    def predict(self, table: Table) -> Array:
        """The trend at the rows of X, shape (n, p)."""
        return np.hstack(self._design(table)) @ self.coefficients.T

    def _design(self, table: Table) -> tuple[Array, Array]:
        """The design matrix of the surface and the covariates, and that of the harmonics."""
        coordinates = table.coordinates(self.coords)
        offsets = coordinates - self.centre
        if self.spherical:
            points = Frame(self.centre, 1.0, True).inward(coordinates)
            offsets[:, 0] = renumbered(offsets[:, 0], 0)
            offsets = np.degrees(points[:, :2]) if self.polar else offsets
        products = [a * b for a, b in combinations_with_replacement(offsets.T, 2)]
        covariates = table.numbers(self.covariates)
        surface = np.column_stack([np.ones(table.n_rows), offsets, *products, covariates])

        days = np.zeros(table.n_rows) if self.time is None else table.days(self.time)
        phase = 2 * np.pi * np.outer(days / YEAR % 1, np.arange(1, self.n_harmonics + 1))
        seasons = np.stack([np.sin(phase), np.cos(phase)], axis=-1)
        return surface, seasons.reshape(table.n_rows, 2 * self.n_harmonics)


def seasonal_roles(roles: Roles) -> Roles:
    """The columns' roles for a seasonal trend, whose time is passed in `roles.replicate`.

    Without such a column, the first covariate is the time.
    """
    time, covariates = roles.replicate, roles.covariates
    if time is None and covariates:
        time, *covariates = covariates
    return Roles(roles.coords, covariates, None, time)


def _fit_output(surface: Array, seasons: Array, y: Array) -> Array:
    """One output's least-squares coefficients, of the surface and then of the harmonics.

    A combination of harmonics that the data barely sample is dropped, unless its size is plausible.
    """
    surface, seasons, y = (array[~np.isnan(y)] for array in (surface, seasons, y))
    base, directions, spread = least_squares_trend(surface, y, np.full(surface.shape[1], np.nan))
    overlap = directions @ ((surface @ directions).T @ seasons) / len(y)
    patterns, sampled, rotation = np.linalg.svd(
        (seasons - surface @ overlap) / np.sqrt(len(y)), full_matrices=False
    )
    sizes = patterns.T @ (y - surface @ base) / np.sqrt(len(y)) / np.maximum(sampled, 1e-300)
    keep = (sampled > _WELL_SAMPLED) | ((sampled > _UNSEEN) & (np.abs(sizes) < _PLAUSIBLE * spread))
    harmonics = rotation[keep].T @ sizes[keep]
    return np.concatenate([base - overlap @ harmonics, harmonics])
