"""From the user's times to ones that run from zero to one over the training data."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .table import Table


@dataclass(frozen=True)
class Clock:
    origin: float
    duration: float
    """In the column's units, or in days."""
    dated: bool

    @classmethod
    def of(cls, table: Table, column: int, used: Array) -> "Clock":
        times = table.days(column)[used]
        if not np.ptp(times):
            raise ValueError(
                f"{table.describe(column)}, the time, is the same in every row. Drop it from X, "
                "and leave `time` unset."
            )
        return cls(float(times.min()), float(np.ptp(times)), table.is_dated(column))

    def inward(self, table: Table, column: int) -> Array:
        check_dating(table, column, self.dated)
        return (table.days(column) - self.origin) / self.duration


def check_dating(table: Table, column: int, dated: bool) -> None:
    if table.is_dated(column) != dated:
        then, now = ("dates", "numbers") if dated else ("numbers", "dates")
        raise ValueError(
            f"{table.describe(column)}, the time, held {then} in the fit, but here holds {now}. "
            f"Give {then}."
        )
