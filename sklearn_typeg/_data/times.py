"""A column of times: its internal scale, and the checks on how it is written."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from .._typing import Array
from .._warnings import warn
from .table import Table

_FAR = 500
"""A time this many training durations outside the training period gets a warning. No forecast
reaches so far, but a time in the wrong units does."""
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
"""How a date is written as one number, by the count of its digits."""
_YEARS = range(1800, 2200)
"""The years in which a number such as 20201231 is taken for a date."""
_MINUTES = 24 * 60
"""The number of minutes in a day."""


@dataclass(frozen=True)
class Clock:
    """The map from the time column to internal time, which is 0 to 1 over the training period."""

    origin: float
    """The first training time, in the column's units or, for dates, in days since 1970."""
    duration: float
    """The length of the training period, in the column's units or, for dates, in days."""
    dated: bool
    """Whether the time column held dates in the fit, and not numbers."""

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
        """Each row's internal time, which is 0 at the first training time and 1 at the last."""
        check_dating(table, column, self.dated)
        return (table.days(column) - self.origin) / self.duration


def check_dating(table: Table, column: int, dated: bool) -> None:
    """Refuse a time column of numbers if the fit had dates (`dated`), and the reverse."""
    if table.is_dated(column) != dated:
        then, now = ("dates", "numbers") if dated else ("numbers", "dates")
        raise ValueError(
            f"{table.describe(column)}, the time, held {then} in the fit, but here holds {now}. "
            f"Give {then}."
        )


@dataclass(frozen=True)
class TimeColumn:
    """How a time or replicate column was written in the fit, for checking new rows against it."""

    position: int
    zones: list[str]
    """The kinds of time zone among the dates, from `labels.zone_of`; empty if not dates."""
    span: tuple[float, float] | None
    """The first and last training time, if the column is a continuous time given as numbers."""
    time_of_day: float | None = None
    """The time of day that all the dates share, if any, in minutes after midnight UTC. New dates
    with the same time of day are read consistently, whatever their zone."""

    @classmethod
    def of(cls, table: Table, position: int, continuous: bool) -> "TimeColumn":
        """Describe a training column, and refuse or warn of times that would be misread.

        `continuous` is true for the model's time, and false for a column of replicate labels.
        """
        if table.is_dated(position) and (continuous or table.holds_only_dates(position)):
            column = cls(position, table.zones(position), None, _time_of_day(table, position))
            column.check(table)
            return column
        if not continuous:
            return cls(position, [], None)
        times = np.unique(table.days(position))
        if layout := _compact_layout(times):
            raise ValueError(
                f"{table.describe(position)}, the time, looks like dates written as numbers, such "
                f"as {times[0]:.0f}. As numbers they jump at the end of each month or year. "
                f"Convert them, as with pandas.to_datetime(column.astype(str), format={layout!r}). "
                "If they are plain numbers, subtract the first of them."
            )
        return cls(position, [], (float(times[0]), float(times[-1])))

    def check(self, table: Table) -> None:
        """Warn of dates that mix local zones with no zone, and of times far beyond the fit's."""
        name, dated = table.describe(self.position), table.is_dated(self.position)
        comparable = self.zones and table.holds_only_dates(self.position)
        mixed = comparable and {"none", "local"} <= {*self.zones, *table.zones(self.position)}
        if mixed and (
            self.time_of_day is None or self.time_of_day != _time_of_day(table, self.position)
        ):
            warn(
                f"{name} has times without a zone, which are read as UTC, and here or in the fit "
                "others in a local zone. Give all of them a zone, or none."
            )
        if self.span is not None and not dated:
            (first, last), times = self.span, table.days(self.position)
            beyond = np.maximum(first - times, times - last) > _FAR * (last - first)
            if last > first and beyond.any():
                warn(
                    f"{name}, the time, has {times[beyond][0]:.6g}, far beyond the fit's "
                    f"{first:.6g} to {last:.6g}. Check that it is in the same units."
                )


def _time_of_day(table: Table, position: int) -> float | None:
    """The time of day that all of a column's dates share, in minutes UTC; None if they differ."""
    minutes = np.round(table.days(position) * _MINUTES) % _MINUTES
    return None if np.ptp(minutes) else float(minutes[0])


def _compact_layout(times: Array) -> str | None:
    """The date format, such as "%Y%m%d", that all these sorted numbers fit; None if none does."""
    layout = _COMPACT.get(len(f"{times[0]:.0f}"))
    if layout is None or (times % 1).any():
        return None
    with suppress(ValueError):
        if all(datetime.strptime(f"{time:.0f}", layout).year in _YEARS for time in times):
            return layout
    return None
