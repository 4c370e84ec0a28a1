"""Telling which rows of a new X are training rows that lack some outputs."""

from dataclasses import dataclass

import numpy as np

from ..._data.layout import Layout
from ..._data.samples import Precision, matching_rows
from ..._data.table import Table
from ..._typing import Array
from ..encoding import Encoding


@dataclass(frozen=True)
class Incomplete:
    """The training rows that hold some outputs, but not all."""

    layout: Layout
    rows: Array
    keys: Array
    """Their coordinates, times and replicates, and then their covariates."""

    @classmethod
    def of(cls, table: Table, encoding: Encoding, measured: Array) -> "Incomplete":
        layout = Layout(**Layout.fields_of(table, encoding.roles))
        rows = np.flatnonzero(measured.any(axis=1) & ~measured.all(axis=1))
        return cls(layout, rows, _keys(layout, encoding, table)[rows])

    def precision(self, sites: Array, spherical: bool) -> Precision | None:
        """How closely a row must repeat one of these; None if there are none."""
        timed = self.layout.time is not None
        return Precision.of(self.keys, sites, timed, spherical) if len(self.rows) else None

    def matching(self, table: Table, encoding: Encoding, precision: Precision | None) -> Array:
        """For each row of X, the only training row that is of the same sample, or -1."""
        if precision is None:
            return np.full(table.n_rows, -1)
        new = _keys(self.layout, encoding, table)
        keys = self.keys[:, : new.shape[1]], new  # An identity may have no columns.
        return np.append(self.rows, -1)[matching_rows(*map(precision.scaled, keys))]


def _keys(layout: Layout, encoding: Encoding, table: Table) -> Array:
    covariates = (encoding.covariates or [])[: len(encoding.roles.covariates)]
    values = [np.nan_to_num(one.read(table), nan=np.inf) for one in covariates]
    values = values if table.identity is None else [table.identity]
    return np.column_stack([layout.numbers(table, np.zeros((table.n_rows, 0))), *values]) + 0.0
