"""The numeric table that a wrapper, such as moving windows, hands to its inner estimator."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array
from .region import Region
from .table import Roles, Table
from .times import check_dating


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How a wrapper turns the columns of X into a numeric matrix for its inner estimator.

    The matrix has the coordinates, the covariates, and then any time, exposure and replicate. The
    fields `coords`, `replicate`, `time` and `exposure` are positions of columns in the user's X.
    """

    coords: list[int]
    replicate: int | None
    labels: list[Any]
    """The sorted replicate labels of the training rows."""
    time: int | None = None
    dated: bool = False
    """Whether the time column held dates in the fit, and not numbers."""
    exposure: int | None = None

    @staticmethod
    def fields_of(table: Table, roles: Roles) -> dict[str, Any]:
        """The constructor arguments of a `Layout` for a training table and its columns' roles."""
        labels = table.distinct_labels(roles.replicate, np.arange(table.n_rows))
        dated = roles.time is not None and table.is_dated(roles.time)
        positions = {"coords": roles.coords, "replicate": roles.replicate, "time": roles.time}
        return positions | {"labels": labels, "dated": dated, "exposure": roles.exposure}

    def numbers(self, table: Table, covariates: Array) -> Array:
        """The inner estimator's matrix for the rows of `table`, with these `covariates`."""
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
        """The roles of the columns of the matrix that `numbers` returns."""
        d, timed = len(self.coords), self.time is not None
        end = d + n_covariates
        exposure = None if self.exposure is None else end + timed
        replicate = None if self.replicate is None else end + timed + (exposure is not None)
        time = end if timed else None
        return Roles(list(range(d)), list(range(d, end)), replicate, time, self.dated, exposure)

    def adapt(self, estimator: Any, table: Table, n_covariates: int) -> None:
        """Set an inner estimator's column arguments and domain to match the `numbers` matrix.

        The estimator can then read that matrix as a plain array too.
        """
        roles = self.roles(n_covariates)
        estimator._with(coords=roles.coords, replicate=None if self.replicate is None else -1)
        if self.time is not None:
            estimator._with(time=roles.time)
        if self.exposure is not None:
            estimator._with(exposure=roles.exposure)
        if region := Region.read(getattr(estimator, "domain", None), table, self.coords):
            estimator._with(domain=region.geojson)
