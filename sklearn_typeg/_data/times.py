"""A column of times: its internal scale, and the checks on how it is written."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from .._typing import Array
from .._warnings import warn
from .table import Table

_FAR = 500
"""Durations of the training data. No forecast reaches so far, but a time in other units does."""
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
"""How a date is written as one number, by the count of its digits."""
_YEARS, _MINUTES = range(1800, 2200), 24 * 60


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


@dataclass(frozen=True)
class TimeColumn:
    position: int
    zones: list[str]
    """For dates; see `labels.zone_of`."""
    span: tuple[float, float] | None
    """For the numbers of a field's time: the first and the last."""
    time_of_day: float | None = None
    """For dates that all have the same one, in UTC. Others that have it too are read alike."""

    @classmethod
    def of(cls, table: Table, position: int, continuous: bool) -> "TimeColumn":
        """Refuses or warns of what would be misread. Labels are not `continuous`."""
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
    """In minutes, if all the dates have the same."""
    minutes = np.round(table.days(position) * _MINUTES) % _MINUTES
    return None if np.ptp(minutes) else float(minutes[0])


def _compact_layout(times: Array) -> str | None:
    """The format in which all these sorted numbers are dates, if there is one."""
    layout = _COMPACT.get(len(f"{times[0]:.0f}"))
    if layout is None or (times % 1).any():
        return None
    with suppress(ValueError):
        if all(datetime.strptime(f"{time:.0f}", layout).year in _YEARS for time in times):
            return layout
    return None
