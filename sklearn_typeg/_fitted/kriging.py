"""A fitted regressor with a fitted field beneath it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.layout import Layout
from .._data.plots import Plots
from .._data.samples import identity_of
from .._data.table import Further, Table
from .._distribution import Warp
from .._mesh.frame import renumbered
from .._typing import Array
from .forecast import Scope
from .interface import spatial_model


def dealt(n_groups: int, n_folds: int) -> Array:
    """The fold of each group of rows: at random, and always in the same way."""
    return np.random.default_rng(0).permutation(n_groups) % n_folds


@dataclass(frozen=True, kw_only=True)
class KrigingColumns(Layout):
    """Which columns of X the regressor and the field get."""

    warp: Warp | None = None
    """What the trends go through, once they are raised to its lower bound."""
    further: dict[int, str] | None = None
    """The kind of effect of each column that the field gets beside the trends."""
    covariates: Sequence[int] = ()
    """The columns that tell the samples at one place apart, for cokriging."""

    def for_regressor(self, table: Table, rows: Array | slice = slice(None)) -> Any:
        return table.native(rows, without=[self.replicate, self.time])

    def for_field(self, table: Table, trends: Array) -> Table:
        """The coordinates, each output's trend as a covariate, any time, and any replicate."""
        trends = trends if self.warp is None else self.warp(np.maximum(trends, self.warp.low))
        own = Table(self.numbers(table, trends), roles=self.roles(trends.shape[1]))
        own = own.identified_by(identity_of(table, self.covariates))
        return own.with_further(Further(table, *one) for one in (self.further or {}).items())


@dataclass(frozen=True)
class FittedKriging:
    columns: KrigingColumns
    regressors: list[list[Any]]
    """By output and fold."""
    field: Any
    """An estimator."""
    plots: Plots | None = None
    """If it was these that were `dealt` to the folds, and not single sites."""

    @property
    def scope(self) -> Scope:
        own = self.columns
        categories = [k for k, kind in (own.further or {}).items() if kind == "category"]
        scope = spatial_model(self.field).scope
        return replace(
            scope, coords=own.coords, time=own.time, aliasing=None, categories=categories
        )

    def field_input(self, table: Table) -> Table:
        scope = self.scope
        coordinates = table.coordinates(scope.coords)
        if scope.meridian is not None:  # To the regressor a longitude is only a number.
            longitudes = renumbered(coordinates[:, 0], scope.meridian)
            if (longitudes != coordinates[:, 0]).any():
                table = table.with_numbers(scope.coords[0], longitudes)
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


def field_of(estimator: Any) -> Any:
    """The fitted estimator itself, or the field beneath a regressor."""
    fitted = spatial_model(estimator)
    return fitted.field if isinstance(fitted, FittedKriging) else estimator
