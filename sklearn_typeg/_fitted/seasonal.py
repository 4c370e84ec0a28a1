"""A fitted quadratic surface plus annual harmonics."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from .._data.table import Roles, Table
from .._data.trend import Aliasing, least_squares_trend
from .._mesh import Frame
from .._runtime import our_threads
from .._typing import Array
from .forecast import Scope

YEAR = 365.25
_WELL_SAMPLED = 0.1
"""The root mean square, over the data, above which a unit seasonal pattern is estimated freely.
Over a whole year every pattern has 0.71."""
_UNSEEN, _PLAUSIBLE = 1e-6, 2
"""A pattern seen less is rounding. One in between is kept up to this many of the data's spreads."""
_WIDEST_LONGITUDES = 120
"""Degrees from the centre, beyond which longitude is no longer a coordinate along a line."""


@dataclass(frozen=True, kw_only=True)
class FittedTrend:
    coords: list[int]
    time: int | None
    covariates: list[int]
    n_harmonics: int
    centre: Array
    spherical: bool
    polar: bool
    """Whether the sites surround a pole, so that the surface is over a chart of the sphere."""
    coefficients: Array
    """Shape (p, terms), the intercept first."""
    aliasing: Aliasing | None = None

    @classmethod
    def of(
        cls, table: Table, y: Array, roles: Roles, n_harmonics: int, geometry: str
    ) -> "FittedTrend":
        time, covariates = roles.time, roles.covariates
        coordinates = table.coordinates(roles.coords)[~np.isnan(y.reshape(len(y), -1)).all(axis=1)]
        frame = Frame.around(coordinates, geometry)
        east = (coordinates[:, 0] - frame.centre[0] + 180) % 360 - 180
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
            fits = [_fit_output(surface, seasons, one) for one in y.reshape(len(y), -1).T]
        return replace(trend, coefficients=np.array(fits))

    @property
    def scope(self) -> Scope:
        return Scope(self.coords, self.time, self.spherical, [], self.aliasing)

    def predict(self, table: Table) -> Array:
        """Shape (n, p)."""
        return np.hstack(self._design(table)) @ self.coefficients.T

    def _design(self, table: Table) -> tuple[Array, Array]:
        """The columns of the surface and the covariates, and those of the harmonics."""
        coordinates = table.coordinates(self.coords)
        offsets = coordinates - self.centre
        if self.spherical:
            points = Frame(self.centre, 1.0, True).inward(coordinates)
            offsets[:, 0] = (offsets[:, 0] + 180) % 360 - 180
            offsets = np.degrees(points[:, :2]) if self.polar else offsets
        products = [a * b for a, b in combinations_with_replacement(offsets.T, 2)]
        covariates = table.numbers(self.covariates)
        surface = np.column_stack([np.ones(table.n_rows), offsets, *products, covariates])

        days = np.zeros(table.n_rows) if self.time is None else table.days(self.time)
        phase = 2 * np.pi * np.outer(days / YEAR % 1, np.arange(1, self.n_harmonics + 1))
        seasons = np.stack([np.sin(phase), np.cos(phase)], axis=-1)
        return surface, seasons.reshape(table.n_rows, 2 * self.n_harmonics)


def seasonal_roles(roles: Roles) -> Roles:
    """The column that `roles` sets aside is the time; without one, the first covariate is."""
    time, covariates = roles.replicate, roles.covariates
    if time is None and covariates:
        time, *covariates = covariates
    return Roles(roles.coords, covariates, None, time)


def _fit_output(surface: Array, seasons: Array, y: Array) -> Array:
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
