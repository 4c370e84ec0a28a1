"""Telling which rows of a new X are training rows that lack some outputs."""

from dataclasses import dataclass

import numpy as np

from ..._data.layout import Layout
from ..._data.samples import KeyTolerances, matching_rows
from ..._data.table import Table
from ..._typing import Array
from ..encoding import Encoding


@dataclass(frozen=True)
class Incomplete:
    """The training rows that hold some outputs, but not all."""

    layout: Layout
    rows: Array
    """The positions of the incomplete rows among all training rows."""
    keys: Array
    """Each incomplete row's coordinates, time and replicate, and then its covariates."""

    @classmethod
    def of(cls, table: Table, encoding: Encoding, measured: Array) -> "Incomplete":
        """Find the incomplete rows of the training X, from the (n, p) mask of `measured` values."""
        layout = Layout(**Layout.fields_of(table, encoding.roles))
        rows = np.flatnonzero(measured.any(axis=1) & ~measured.all(axis=1))
        return cls(layout, rows, _keys(layout, encoding, table)[rows])

    def precision(self, sites: Array, spherical: bool) -> KeyTolerances | None:
        """The tolerances within which a new row repeats an incomplete row, if there are any."""
        timed = self.layout.time is not None
        return KeyTolerances.of(self.keys, sites, timed, spherical) if len(self.rows) else None

    def matching(self, table: Table, encoding: Encoding, precision: KeyTolerances | None) -> Array:
        """The one incomplete training row of the same sample as each row of X, or -1."""
        if precision is None:
            return np.full(table.n_rows, -1)
        new = _keys(self.layout, encoding, table)
        keys = self.keys[:, : new.shape[1]], new  # An identity may have no columns.
        return np.append(self.rows, -1)[matching_rows(*map(precision.scaled, keys))]


def _keys(layout: Layout, encoding: Encoding, table: Table) -> Array:
    """The numbers that identify each row's sample; see `Incomplete.keys`. A gap is infinite."""
    covariates = (encoding.covariates or [])[: len(encoding.roles.covariates)]
    values = [np.nan_to_num(covariate.read(table), nan=np.inf) for covariate in covariates]
    values = values if table.identity is None else [table.identity]
    return np.column_stack([layout.numbers(table, np.zeros((table.n_rows, 0))), *values]) + 0.0
