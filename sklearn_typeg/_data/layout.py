"""The table that a wrapper hands to its inner estimator."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array
from .region import Region
from .table import Roles, Table
from .times import check_dating


@dataclass(frozen=True, kw_only=True)
class Layout:
    """From these columns of X to numbers: coordinates, covariates, time, exposure, replicate."""

    coords: list[int]
    replicate: int | None
    labels: list[Any]
    time: int | None = None
    dated: bool = False
    exposure: int | None = None

    @staticmethod
    def fields_of(table: Table, roles: Roles) -> dict[str, Any]:
        labels = table.distinct_labels(roles.replicate, np.arange(table.n_rows))
        dated = roles.time is not None and table.is_dated(roles.time)
        positions = {"coords": roles.coords, "replicate": roles.replicate, "time": roles.time}
        return positions | {"labels": labels, "dated": dated, "exposure": roles.exposure}

    def numbers(self, table: Table, covariates: Array) -> Array:
        columns = [table.coordinates(self.coords), covariates]
        if self.time is not None:
            check_dating(table, self.time, self.dated)
            columns.append(table.days(self.time))
        if self.exposure is not None:
            columns.append(table.numbers([self.exposure], "The exposure must be a number."))
        if self.replicate is not None:
            columns.append(table.codes(self.replicate, self.labels))
        return np.column_stack(columns)

    def roles(self, n_covariates: int) -> Roles:
        """Those of the `numbers`."""
        d, timed = len(self.coords), self.time is not None
        end = d + n_covariates
        exposure = None if self.exposure is None else end + timed
        replicate = None if self.replicate is None else end + timed + (exposure is not None)
        time = end if timed else None
        return Roles(list(range(d)), list(range(d, end)), replicate, time, self.dated, exposure)

    def adapt(self, estimator: Any, table: Table, n_covariates: int) -> None:
        """Change an estimator's arguments to match, so that it also reads them as a plain array."""
        roles = self.roles(n_covariates)
        estimator._with(coords=roles.coords, replicate=None if self.replicate is None else -1)
        if self.time is not None:
            estimator._with(time=roles.time)
        if self.exposure is not None:
            estimator._with(exposure=roles.exposure)
        if region := Region.read(getattr(estimator, "domain", None), table, self.coords):
            estimator._with(domain=region.geojson)
