"""Columns of labels, and telling text that holds labels from text that holds amounts.

Categories, classes, replicates and times are all read here.
"""

import re
import unicodedata
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from .._arrays import is_date
from .._typing import Array
from .._warnings import warn

Label = int | float | str
_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ].+)?)?")
_SHOWN = 3
"""The most labels that a message lists."""
_AMOUNT = re.compile(
    r"(?:[<>≤≥~=] ?)*[-+\N{MINUS SIGN}]?[$€£¥]? ?"
    r"(?:\d{1,3}(?:[,.' ]\d{3})+(?:[.,]\d+)?|\d*[.,]?\d+)(?:[eE][-+]?\d+)?"
    r" ?(?P<unit>(?:[%‰°$€£¥]|[^\W\d_])[^\d\s]*[23]?)?"
)
"""A number as people write one, such as 1,234.5, <0.5, 40% or 12.5 m."""
_WHOLE_AND_LETTERS = re.compile(r"\d+ ?[^\W\d_].*")
"""A whole number followed by letters, such as 7a, which may be a label and not an amount."""


@dataclass(frozen=True)
class Labels:
    """A column of labels, stored as its distinct values and each row's index into them."""

    name: str
    """What messages call the column."""
    values: list[Any]
    """The distinct values as the user typed them, in order of first appearance."""
    index: Array
    """Each row's index into `values`, or -1 where the label is missing."""

    @classmethod
    def of(cls, column: Array, name: str) -> "Labels":
        seen: dict[Any, int] = {}
        rows = zip(np.asarray(column), np.ma.getmaskarray(column))
        index = [-1 if gap or is_missing(x) else seen.setdefault(x, len(seen)) for x, gap in rows]
        return cls(name, list(seen), np.array(index, np.int64))

    @property
    def gaps(self) -> Array:
        """A mask of the rows whose label is missing or is blank text."""
        return np.array([*(canonical(x) == "" for x in self.values), True])[self.index]

    def levels(self, rows: Array | slice = slice(None)) -> list[Label]:
        """The sorted distinct labels in the training `rows`.

        Warns of labels that differ only in case or leading zeros, and so may be one label mistyped.
        """
        found = {canonical(self.values[k]) for k in np.unique(self.index[rows]) if k >= 0} - {""}
        levels = sorted(found, key=lambda x: (isinstance(x, str), x))
        if twins := [group for group in _alike(levels).values() if len(group) > 1]:
            pairs = "; ".join(" and ".join(map(repr, group)) for group in twins[:_SHOWN])
            warn(
                f"{self.name} has labels that differ only in letter case or leading zeros: "
                f"{pairs}. They are kept apart. If they mean the same, write them alike."
            )
        return levels

    def codes(self, known: list[Label]) -> Array:
        """Each row's index into the `known` labels, or -1 where the label is missing.

        New labels are numbered from ``len(known)`` on. An unknown label that differs from exactly
        one known label only in case or leading zeros gets that label's index.
        """
        # A model from an earlier release knows its labels as they printed.
        places = {x: k for k, x in enumerate(known)}
        codes, alike = (
            {"": -1} | {canonical(x): k for x, k in places.items()} | places,
            _alike(known),
        )
        new: dict[Label, int] = {}
        found = []
        for value in self.values:
            label = canonical(value)
            code = places.get(str(value), codes.get(label))
            if code is None and len(matches := alike.get(_loosely(label), [])) == 1:
                code = places[matches[0]]
            found.append(len(known) + new.setdefault(label, len(new)) if code is None else code)
        return np.array([*found, -1], np.int64)[self.index]

    def refuse_strangers(self, known: list[Label]) -> None:
        """Check a column that has none of the `known` levels of the fit.

        Numbers in place of names, or the reverse, are refused. Several new levels of the right type
        only get a warning: they may be abbreviations, or else a cross-validation fold of new
        groups.
        """
        given = list(dict.fromkeys(x for x in map(canonical, self.values) if x != ""))
        both = f"it holds {_listed(given)}, where the fit had {_listed(known)}"
        if {isinstance(x, str) for x in given}.isdisjoint(isinstance(x, str) for x in known):
            raise ValueError(
                f"{self.name} has no level that the model knows: {both}. Replace codes by their "
                "names, or names by their codes, as the fit had them."
            )
        if len(given) > 1:
            warn(
                f"{self.name} has no level that the model knows: {both}. Every row gets the "
                "average effect, with a wider spread. If the levels are the same, spell them alike."
            )


def canonical(label: Any) -> Label:
    """A label as a built-in value that is the same however the label was typed.

    A duration becomes a count of nanoseconds. Text counts as a number only if it is how that number
    prints, so "01" and "1" stay apart.
    """
    if (time := moment(label)) is not None:
        return str(time)
    if isinstance(label, timedelta | np.timedelta64):
        return int(np.timedelta64(label).astype("m8[ns]").astype(np.int64))
    if isinstance(label, Integral | np.bool_) or _is_whole_decimal(label):
        return int(label)
    if isinstance(label, Real | Decimal):
        number = float(label)
        single = abs(number) < 2**23 and float(np.float32(number)) == number
        return float(str(np.float32(number))) if single else number
    text = tidy(label)
    for kind in (int, float):
        with suppress(ValueError):
            if str(parsed := kind(text)) == text and np.isfinite(float(parsed)):
                return canonical(parsed)
    return text


def tidy(value: Any) -> str:
    """A value as text in one Unicode form, without stray spaces."""
    text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
    return " ".join(unicodedata.normalize("NFKC", text).split())


def is_missing(value: Any) -> bool:
    """Whether a value is None, NaN, NaT, NA or anything else that does not equal itself."""
    same = value == value
    return value is None or not (isinstance(same, bool | np.bool_) and same)


def moment(value: Any) -> datetime | None:
    """A date, a period's start or ISO text as a naive datetime in UTC; None for anything else."""
    value = _parsed(value)
    if not is_date(value):
        return None
    value = getattr(value, "start_time", value)
    if isinstance(value, datetime) and value.tzinfo is not None:
        value = value.astimezone(UTC).replace(tzinfo=None)
    time = np.datetime64(value, "us").item()
    return time if isinstance(time, datetime) else None


def date_as_text(value: Any) -> str:
    """A date of any type as ISO text, with its time zone if it has one."""
    value = _parsed(value)
    return str(value if isinstance(value, datetime) else moment(value))


def zone_of(value: Any) -> str:
    """The kind of a date's time zone: "none", "UTC" or "local"."""
    value = _parsed(value)
    offset = value.utcoffset() if isinstance(value, datetime) else None
    return "none" if offset is None else "local" if offset else "UTC"


def _is_whole_decimal(label: Any) -> bool:
    return isinstance(label, Decimal) and label.is_finite() and label == int(label)


def _parsed(value: Any) -> Any:
    """Parse ISO text into a datetime, and return any other value unchanged."""
    if isinstance(value, str | bytes) and _ISO.fullmatch(text := tidy(value).upper()):
        with suppress(ValueError):
            return datetime.fromisoformat(text + "-01" * (len(text) == len("2000-01")))
    return value


def _alike(labels: list[Label]) -> dict[Label, list[Label]]:
    """Group the labels that differ only in letter case or leading zeros, by their loose form."""
    groups = defaultdict(list)
    for label in labels:
        groups[_loosely(label)].append(label)
    return groups


def _loosely(label: Label) -> Label:
    """A label without its letter case or leading zeros, for loose comparison."""
    if not isinstance(label, str):
        return label
    return int(label) if label.isdecimal() else label.casefold()


def _listed(labels: list[Label]) -> str:
    return ", ".join(map(repr, labels[:_SHOWN])) + " and others" * (len(labels) > _SHOWN)


def content_of(column: Labels) -> Literal["labels", "amounts", "other"]:
    """Whether most rows of a column hold "labels", "amounts" written as text, or "other" values.

    Dates, and numbers that are not text, are "other". Texts of digits alone, such as postcodes, are
    labels, unless the column has other text too, in which case they count as amounts.
    """
    counts = np.bincount(column.index[~column.gaps], minlength=len(column.values))
    texts = [
        (tidy(value), count)
        for value, count in zip(column.values, counts)
        if count and isinstance(value, str | bytes) and moment(value) is None
    ]
    n_texts = sum(count for _, count in texts)
    if 2 * n_texts <= counts.sum():
        return "other"
    if all(text.isdecimal() for text, _ in texts):
        return "labels"
    amounts = [(match, count) for text, count in texts if (match := _AMOUNT.fullmatch(text))]
    if len({match["unit"] for match, _ in amounts} - {None}) > 1:  # As in the zones 7a and 7b.
        amounts = [
            amount for amount in amounts if not _WHOLE_AND_LETTERS.fullmatch(amount[0].string)
        ]
    return "amounts" if 2 * sum(count for _, count in amounts) >= n_texts else "labels"
