"""A fitted regressor with a fitted field beneath it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._data.clock import check_dating
from .._data.region import Region
from .._data.table import Table
from .._distribution import PredictiveDistribution, Warp
from .._typing import Array
from . import fitted_model


@dataclass(frozen=True)
class KrigingColumns:
    """Which columns of X the regressor and the field get."""

    coords: list[int]
    replicate: int | None
    labels: list[Any]
    time: int | None = None
    dated: bool = False
    warp: Warp | None = None
    """What the trends go through."""

    def for_regressor(self, table: Table, rows: Array | slice = slice(None)) -> Any:
        return table.native(rows, without=[self.replicate, self.time])

    def for_field(self, table: Table, trends: Array) -> Array:
        """The coordinates, each output's trend as a covariate, any time, and any replicate."""
        trends = trends if self.warp is None else self.warp(trends)
        if self.time is not None:
            check_dating(table, self.time, self.dated)
            trends = np.column_stack([trends, table.days(self.time)])
        codes = [] if self.replicate is None else [table.codes(self.replicate, self.labels)]
        return np.column_stack([table.numbers(self.coords), trends, *codes])


@dataclass(frozen=True)
class FittedKriging:
    columns: KrigingColumns
    regressors: list[list[Any]]
    """By output and fold."""
    field: Any
    """An estimator."""

    blind_spots = None

    @property
    def coords(self) -> list[int]:
        return self.columns.coords

    @property
    def time(self) -> int | None:
        return self.columns.time

    @property
    def region(self) -> Region | None:
        return fitted_model(self.field).region

    @property
    def spherical(self) -> bool:
        return bool(fitted_model(self.field).spherical)

    @property
    def outputs(self) -> list[str]:
        return list(fitted_model(self.field).outputs)

    def field_input(self, table: Table) -> Array:
        X = self.columns.for_regressor(table)
        each = [[np.ravel(one.predict(X)) for one in own] for own in self.regressors]
        return self.columns.for_field(table, np.mean(each, axis=1).T)

    def averages(
        self, table: Table, weights: sparse.csr_array
    ) -> tuple[PredictiveDistribution, int]:
        return fitted_model(self.field).averages(Table(self.field_input(table)), weights)

    def training_sites(self) -> Array:
        return fitted_model(self.field).training_sites()

    def training_values(self) -> Array:
        return fitted_model(self.field).training_values()

    def latent_draws(self, count: int, rng: np.random.Generator) -> Array:
        return fitted_model(self.field).latent_draws(count, rng)
