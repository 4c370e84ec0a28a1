"""Telling which rows of a new X are training rows that lack some outputs."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import row_numbers
from ..._data.encoding import Encoding
from ..._data.layout import Layout
from ..._data.table import Table
from ..._typing import Array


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

    def matching(self, table: Table, encoding: Encoding) -> Array:
        """For each row of X, the only one that is at its place, or -1.

        Where several share a place, the covariates must tell them apart.
        """
        found, count = np.full(table.n_rows, -1), len(self.rows)
        if not count:
            return found
        keys = np.vstack([self.keys, _keys(self.layout, encoding, table)])
        for width in {keys.shape[1], keys.shape[1] - len(encoding.roles.covariates)}:
            own, new = np.split(row_numbers(keys[:, :width]), [count])
            only = np.full(len(keys), -1)
            only[own] = np.where(np.bincount(own)[own] == 1, self.rows, -1)
            found = np.maximum(found, only[new])
        return found


def _keys(layout: Layout, encoding: Encoding, table: Table) -> Array:
    covariates = (encoding.covariates or [])[: len(encoding.roles.covariates)]
    values = [np.nan_to_num(one.read(table), nan=np.inf) for one in covariates]
    return np.column_stack([layout.numbers(table, np.zeros((table.n_rows, 0))), *values]) + 0.0
