"""Which columns of X go to a window's spatial estimator, and which to its trend."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.layout import Layout
from .._data.table import Roles, Table
from .._mesh.frame import renumbered
from .._specification import AnySpecification, Specification, SpecificationByOutput
from .._terms.effects import Effect
from .._terms.hinges import Hinge, HingeProduct
from .._typing import Array


@dataclass(frozen=True)
class WindowRows:
    """Rows of X as two numeric matrices, one for the spatial estimator and one for the trend.

    Both begin with the coordinates.
    """

    spatial: Array
    trend: Array
    seasonal: bool
    """Whether the trend is a `SeasonalTrendRegressor`, which handles the date line itself."""
    identity: Array | None = None
    """The numbers that tell samples at one place apart; see `Table.identity`."""

    def __getitem__(self, rows: Array) -> "WindowRows":
        identity = None if self.identity is None else self.identity[rows]
        return replace(self, spatial=self.spatial[rows], trend=self.trend[rows], identity=identity)

    def table(self, roles: Roles) -> Table:
        """The spatial estimator's X."""
        return Table(self.spatial, roles=roles).identified_by(self.identity)

    def for_trend(self, longitude: float | None) -> Array:
        """The trend's X, with longitudes renumbered so that they do not jump near `longitude`."""
        if longitude is None or self.seasonal:
            return self.trend
        unwrapped = renumbered(self.trend[:, 0], longitude)
        return np.column_stack([unwrapped, self.trend[:, 1:]])


@dataclass(frozen=True, kw_only=True)
class WindowLayout(Layout):
    """The positions in X of the columns that the windows' estimator and trend read."""

    covariates: list[int]
    seasonal: bool
    """Whether the trend is a `SeasonalTrendRegressor`."""
    season: int | None
    """The column of times that a seasonal trend sees."""
    spherical: bool
    levels: dict[int, list[Any]] | None = None
    """The levels of each categorical column, by position.

    None if the estimator takes neither categories nor gaps in its covariates.
    """

    def read(self, table: Table) -> WindowRows:
        """Convert X to numbers, with each category's levels replaced by their positions."""
        levels, d = self.levels or {}, len(self.coords)
        covariates = np.zeros((table.n_rows, len(self.covariates)))
        for j, k in enumerate(self.covariates):
            if k in levels:
                covariates[:, j] = table.places(k, levels[k])
            else:
                covariates[:, j] = table.numbers([k], gaps=self.levels is not None)[:, 0]
        spatial = self.numbers(table, covariates)
        if not self.seasonal:
            return WindowRows(
                spatial, spatial[:, : d + len(self.covariates)], False, table.identity
            )
        days = [] if self.season is None else [table.days(self.season)]
        return WindowRows(spatial, np.column_stack([spatial[:, :d], *days]), True)

    def coordinates(self, rows: WindowRows) -> Array:
        return rows.spatial[:, : len(self.coords)]

    def numbering_levels(self, specification: AnySpecification) -> AnySpecification:
        """The specification with its interactions' levels as numbers, as the windows see them."""
        if isinstance(specification, SpecificationByOutput):
            return replace(specification, outputs=tuple(map(self._numbered, specification.outputs)))
        return self._numbered(specification)

    def _numbered(self, specification: Specification[Any]) -> Specification[Any]:
        def numbered(hinge: Hinge) -> Hinge:
            levels = (self.levels or {}).get(self.covariates[hinge.covariate])
            return replace(hinge, level=hinge.place_among(levels)) if levels else hinge

        effects = (
            replace(x, hinges=tuple(map(numbered, x.hinges))) if isinstance(x, HingeProduct) else x
            for x in specification.effects
        )
        return specification.with_terms(Effect, effects)
