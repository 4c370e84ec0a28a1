"""The fitted model of `RegressionKriging`: regressors for the trend, and a field for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.layout import Layout
from .._data.plots import SiteClusters
from .._data.samples import identity_of
from .._data.table import ExtraCovariate, Table
from .._distribution import Warp
from .._mesh.frame import renumbered
from .._typing import Array
from .forecast import Scope
from .interface import spatial_model


def dealt(n_groups: int, n_folds: int) -> Array:
    """Assign each group of rows to a fold, at random but with a fixed seed."""
    return np.random.default_rng(0).permutation(n_groups) % n_folds


@dataclass(frozen=True, kw_only=True)
class KrigingColumns(Layout):
    """Which columns of X the regressor and the field get."""

    warp: Warp | None = None
    """The warp applied to the regressors' predictions, after clipping them at its lower bound."""
    further: dict[int, str] | None = None
    """The kind of effect of each column of X that the field gets beside the trends."""
    covariates: Sequence[int] = ()
    """The columns that tell the samples at one place apart, for cokriging."""

    def for_regressor(self, table: Table, rows: Array | slice = slice(None)) -> Any:
        """The regressor's X: these rows, without the columns of replicate and time."""
        return table.native(rows, without=[self.replicate, self.time])

    def for_field(self, table: Table, trends: Array) -> Table:
        """The field's X: coordinates, each output's trend as a covariate, time and replicate."""
        trends = trends if self.warp is None else self.warp(np.maximum(trends, self.warp.low))
        inputs = Table(self.numbers(table, trends), roles=self.roles(trends.shape[1]))
        inputs = inputs.identified_by(identity_of(table, self.covariates))
        return inputs.with_further(
            ExtraCovariate(table, *column_and_kind)
            for column_and_kind in (self.further or {}).items()
        )


@dataclass(frozen=True)
class FittedKriging:
    """Cross-fitted regressors, and a fitted field that takes their predictions as covariates."""

    columns: KrigingColumns
    regressors: list[list[Any]]
    """The fitted regressors, by output and then by fold."""
    field: Any
    """The fitted estimator of the field."""
    plots: SiteClusters | None = None
    """The clusters of sites that were assigned to folds whole; None if there were none."""

    @property
    def scope(self) -> Scope:
        columns = self.columns
        categories = [k for k, kind in (columns.further or {}).items() if kind == "category"]
        scope = spatial_model(self.field).scope
        scope = replace(scope, coords=columns.coords, time=columns.time, categories=categories)
        return replace(scope, aliasing=None, ranges={})

    def field_input(self, table: Table) -> Table:
        """The field's X at new rows, with the folds' average prediction as each output's trend.

        Near a training plot, the trend moves towards that of the regressor which did not see it.
        """
        scope = self.scope
        coordinates = table.coordinates(scope.coords)
        if scope.meridian is not None:  # To the regressor a longitude is only a number.
            longitudes = renumbered(coordinates[:, 0], scope.meridian)
            if (longitudes != coordinates[:, 0]).any():
                table = table.with_numbers(scope.coords[0], longitudes)
        X = self.columns.for_regressor(table)
        by_fold = np.array(
            [[np.ravel(regressor.predict(X)) for regressor in copies] for copies in self.regressors]
        )
        trends = by_fold.mean(axis=1)
        if self.plots is not None:
            # The field has learnt each plot's residual from the regressor that did not see it.
            plot, closeness = self.plots.nearest(coordinates)
            fold = dealt(self.plots.plot.max() + 1, by_fold.shape[1])[plot]
            trends += closeness * (by_fold[:, fold, np.arange(table.n_rows)] - trends)
        return self.columns.for_field(table, trends.T)

    def training_sites(self) -> Array:
        return spatial_model(self.field).training_sites()

    def training_values(self) -> Array:
        return spatial_model(self.field).training_values()

    def latent_draws(self, count: int, rng: np.random.Generator) -> Array:
        return spatial_model(self.field).latent_draws(count, rng)


def field_of(estimator: Any) -> Any:
    """The field's estimator within a fitted `RegressionKriging`; any other estimator itself."""
    fitted = spatial_model(estimator)
    return fitted.field if isinstance(fitted, FittedKriging) else estimator
