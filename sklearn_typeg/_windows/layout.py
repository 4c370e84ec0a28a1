"""Which columns of X go to a window's spatial estimator, and which to its trend."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.clock import check_dating
from .._data.table import Table
from .._typing import Array


@dataclass(frozen=True)
class Rows:
    """Columns of numbers. Both sets begin with the coordinates."""

    spatial: Array
    trend: Array
    seasonal: bool
    """Whether the trend is a `SeasonalTrendRegressor`, which knows of the date line."""

    def __getitem__(self, rows: Array) -> "Rows":
        return replace(self, spatial=self.spatial[rows], trend=self.trend[rows])

    def for_trend(self, longitude: float | None) -> Array:
        """The trend's columns, with no jump in longitude near this one."""
        if longitude is None or self.seasonal:
            return self.trend
        unwrapped = longitude + (self.trend[:, 0] - longitude + 180) % 360 - 180
        return np.column_stack([unwrapped, self.trend[:, 1:]])


@dataclass(frozen=True, kw_only=True)
class Layout:
    coords: list[int]
    covariates: list[int]
    replicate: int | None
    labels: list[Any]
    seasonal: bool
    time: int | None
    """The column that only a seasonal trend sees."""
    spherical: bool
    field_time: int | None = None
    """The estimator's `time`, which it gets as numbers."""
    dated: bool = False

    def read(self, table: Table) -> Rows:
        coordinates = table.numbers(self.coords)
        spatial = trend = np.hstack([coordinates, table.numbers(self.covariates)])
        if self.seasonal:
            days = [] if self.time is None else [table.days(self.time)]
            trend = np.column_stack([coordinates, *days])
        if self.field_time is not None:
            check_dating(table, self.field_time, self.dated)
            spatial = np.column_stack([spatial, table.days(self.field_time)])
        if self.replicate is not None:
            spatial = np.column_stack([spatial, table.codes(self.replicate, self.labels)])
        return Rows(spatial, trend, self.seasonal)

    def coordinates(self, rows: Rows) -> Array:
        return rows.spatial[:, : len(self.coords)]
