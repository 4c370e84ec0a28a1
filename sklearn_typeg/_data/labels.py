"""Labels and dates in one form, however they were typed."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._arrays import is_date
from .._typing import Array

Label = int | float | str

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ].+)?)?")


def moment(value: Any) -> datetime | None:
    """A date, a period's start or ISO text as a time in UTC without a zone; None if neither."""
    value = _parsed(value)
    if not is_date(value):
        return None
    value = getattr(value, "start_time", value)
    if isinstance(value, datetime) and value.tzinfo is not None:
        value = value.astimezone(UTC).replace(tzinfo=None)
    time = np.datetime64(value, "us").item()
    return time if isinstance(time, datetime) else None


def zone_of(value: Any) -> str:
    """Whether a date has "none", is in "UTC", or has a "local" one."""
    value = _parsed(value)
    offset = value.utcoffset() if isinstance(value, datetime) else None
    return "none" if offset is None else "local" if offset else "UTC"


def _parsed(value: Any) -> Any:
    """ISO text as a datetime, and anything else as it is."""
    if isinstance(value, str) and _ISO.fullmatch(value):
        with suppress(ValueError):
            return datetime.fromisoformat(value + "-01" * (len(value) == len("2000-01")))
    return value


def canonical(label: Any) -> Label:
    """The same built-in value for all ways to type one label.

    Text counts as a number only if it is how that number prints, so "01" and "1" stay apart.
    """
    if (time := moment(label)) is not None:
        return str(time)
    if isinstance(label, bytes):
        label = label.decode(errors="backslashreplace")
    if isinstance(label, Integral | np.bool_):
        return int(label)
    if isinstance(label, Real):
        number = float(label)
        single = abs(number) < 2**23 and float(np.float32(number)) == number
        return float(str(np.float32(number))) if single else number
    for kind in (int, float):
        with suppress(ValueError):
            if str(parsed := kind(str(label))) == str(label) and np.isfinite(float(parsed)):
                return canonical(parsed)
    return str(label)


def is_missing(value: Any) -> bool:
    """None, or anything that is not plainly equal to itself, as NaN, NaT and NA are not."""
    same = value == value
    return value is None or not (isinstance(same, bool | np.bool_) and same)


def is_word(text: str | bytes) -> bool:
    """Whether text is neither a number, nor one beyond a limit such as "<0.5", nor a date."""
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    with suppress(ValueError):
        float(text.strip().lstrip("<>=").replace(",", ".") or 0)
        return False
    return moment(text) is None


def codes_of(values: list[Any], known: list[Label]) -> Array:
    """Each value's place in the `known` labels; new ones count on from there."""
    # A model from an earlier release knows its labels as they printed.
    codes = {canonical(x): k for k, x in enumerate(known)} | {x: k for k, x in enumerate(known)}
    new: dict[Label, int] = {}
    found = []
    for value in values:
        label = canonical(value)
        code = codes.get(label, codes.get(str(value)))
        found.append(len(known) + new.setdefault(label, len(new)) if code is None else code)
    return np.array(found, np.int64)


def sorted_labels(values: list[Any], index: Array, rows: Array) -> list[Label]:
    """Those of some rows, from the distinct values and each row's place among them."""
    labels = {canonical(values[k]) for k in np.unique(index[rows]) if k >= 0}
    return sorted(labels, key=lambda x: (isinstance(x, str), x))
