"""A fitted regressor with a fitted field beneath it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.clock import check_dating
from .._data.plots import Plots
from .._data.region import Region
from .._data.table import Table
from .._distribution import Warp
from .._mesh.frame import renumbered
from .._typing import Array
from .interface import spatial_model


def dealt(n_groups: int, n_folds: int) -> Array:
    """The fold of each group of rows: at random, and always in the same way."""
    return np.random.default_rng(0).permutation(n_groups) % n_folds


@dataclass(frozen=True)
class KrigingColumns:
    """Which columns of X the regressor and the field get."""

    coords: list[int]
    replicate: int | None
    labels: list[Any]
    time: int | None = None
    dated: bool = False
    warp: Warp | None = None
    """What the trends go through, once they are raised to its lower bound."""

    def for_regressor(self, table: Table, rows: Array | slice = slice(None)) -> Any:
        return table.native(rows, without=[self.replicate, self.time])

    def for_field(self, table: Table, trends: Array) -> Table:
        """The coordinates, each output's trend as a covariate, any time, and any replicate."""
        trends = trends if self.warp is None else self.warp(np.maximum(trends, self.warp.low))
        if self.time is not None:
            check_dating(table, self.time, self.dated)
            trends = np.column_stack([trends, table.days(self.time)])
        codes = [] if self.replicate is None else [table.codes(self.replicate, self.labels)]
        return Table(np.column_stack([table.numbers(self.coords), trends, *codes]), screened=True)


@dataclass(frozen=True)
class FittedKriging:
    columns: KrigingColumns
    regressors: list[list[Any]]
    """By output and fold."""
    field: Any
    """An estimator."""
    plots: Plots | None = None
    """If it was these that were `dealt` to the folds, and not single sites."""

    blind_spots = None

    @property
    def coords(self) -> list[int]:
        return self.columns.coords

    @property
    def time(self) -> int | None:
        return self.columns.time

    @property
    def region(self) -> Region | None:
        return spatial_model(self.field).region

    @property
    def meridian(self) -> float | None:
        return spatial_model(self.field).meridian

    @property
    def spherical(self) -> bool:
        return spatial_model(self.field).spherical

    @property
    def outputs(self) -> list[str]:
        return spatial_model(self.field).outputs

    def field_input(self, table: Table) -> Table:
        coordinates = table.numbers(self.coords)
        if self.meridian is not None:  # To the regressor a longitude is only a number.
            longitudes = renumbered(coordinates[:, 0], self.meridian)
            if (longitudes != coordinates[:, 0]).any():
                table = table.with_numbers(self.coords[0], longitudes)
        X = self.columns.for_regressor(table)
        each = np.array([[np.ravel(one.predict(X)) for one in own] for own in self.regressors])
        trends = each.mean(axis=1)
        if self.plots is not None:
            # The field has already learnt what a plot adds to the copy that did not see it.
            plot, closeness = self.plots.nearest(coordinates)
            fold = dealt(self.plots.plot.max() + 1, each.shape[1])[plot]
            trends += closeness * (each[:, fold, np.arange(table.n_rows)] - trends)
        return self.columns.for_field(table, trends.T)

    def training_sites(self) -> Array:
        return spatial_model(self.field).training_sites()

    def training_values(self) -> Array:
        return spatial_model(self.field).training_values()

    def latent_draws(self, count: int, rng: np.random.Generator) -> Array:
        return spatial_model(self.field).latent_draws(count, rng)
