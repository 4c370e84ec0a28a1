"""Telling what a column of text holds: labels, dates, or amounts that should be numbers."""

import re
from typing import Literal

import numpy as np

from .labels import Labels, moment, tidy

_AMOUNT = re.compile(
    r"(?:[<>≤≥~=] ?)*[-+\N{MINUS SIGN}]?[$€£¥]? ?"
    r"(?:\d{1,3}(?:[,.' ]\d{3})+(?:[.,]\d+)?|\d*[.,]?\d+)(?:[eE][-+]?\d+)?"
    r" ?(?P<unit>(?:[%‰°$€£¥]|[^\W\d_])[^\d\s]*[23]?)?"
)
"""A number as people write one, such as 1,234.5, <0.5, 40% or 12.5 m."""
_WHOLE_AND_LETTERS = re.compile(r"\d+ ?[^\W\d_].*")


def content_of(column: Labels) -> Literal["labels", "amounts", "other"]:
    """What most rows of a column hold. Numbers that are not text, and dates, are "other".

    Digits alone are labels, such as postcodes, unless other text among them leaves that in doubt.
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
        amounts = [one for one in amounts if not _WHOLE_AND_LETTERS.fullmatch(one[0].string)]
    return "amounts" if 2 * sum(count for _, count in amounts) >= n_texts else "labels"
