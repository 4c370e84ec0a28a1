"""Numbers that stand for something other than a measurement."""

import re

import numpy as np

from .._typing import Array
from .._warnings import warn

_FEW, _SHARE, _BULK = 3, 0.05, 5
"""At most this many distinct values, or this share of them, stand apart from at least this many."""
_ABSURD = 100
"""How many times farther out than all the others a value must lie to be no measurement. The
peaks of real data, such as a radioactive release, stay within some thirty."""
_SUSPECT = 2
"""The same for a value that is spelled like a no-data code."""
_CODE = re.compile(r"-?(99+(\.9+)?|3276[78]|65535)")
_PLAIN_CODE = re.compile(r"-99+(\.9+)?|9999+(\.9+)?|-?3276[78]|65535|-?[\d.]+e\+[23]\d+")
"""One that is a code even beside so few other values that they show no scale."""
_REPEATS = 3
"""How many times more often a code or a detection limit recurs than a measured value does."""
_APART = 2
"""The gap between a recurring code and the least measurement, in their standard deviations."""
_NAMED = 10


def gaps(distances: Array, share: float) -> tuple[Array, Array]:
    """The few largest distances, largest first, and how many times each exceeds the next."""
    count = min(max(_FEW, int(share * len(distances))), max(len(distances) - _BULK, 0))
    top = np.sort(distances)[::-1][: count + 1]
    with np.errstate(over="ignore"):
        return top[:-1], top[:-1] / np.maximum(top[1:], 1e-300)


def no_data_codes(values: Array) -> Array:
    """Distinct values are counted once, so a code is found even in most of the rows."""
    distinct = np.unique(values[np.isfinite(values)]).astype(float)
    if len(distinct) <= _BULK:
        spelled = np.array([bool(_PLAIN_CODE.fullmatch(f"{x:.7g}")) for x in distinct], bool)
        largest = np.abs(distinct[~spelled]).max() if not spelled.all() else np.inf
        return distinct[spelled & (np.abs(distinct) > _SUSPECT * largest)]
    distances = np.abs(distinct - np.median(distinct))
    top, ratios = gaps(distances, _SHARE)
    for distance, ratio in zip(top[::-1], ratios[::-1]):
        nearest = distinct[distances == distance][0]
        if ratio > (_SUSPECT if _CODE.fullmatch(f"{nearest:.7g}") else _ABSURD):
            return distinct[distances >= distance]
    return distinct[:0]


def spelled_out(values: Array) -> str:
    return " and ".join(f"{value:.10g}" for value in values[:_NAMED])


def check_covariate(values: Array, name: str, remedy: str) -> None:
    """Warn of any no-data code among values of any type."""
    if values.dtype.kind not in "fiu":
        return
    values = np.ma.compressed(values)
    if len(codes := no_data_codes(values)):
        warn(
            f"{name} has the value {spelled_out(codes)}, so far from the rest that it looks like a "
            f"no-data code. It is used as it stands. {remedy}"
        )
    elif len(codes := _negative_codes(values)) and not (codes % 1).any():
        warn(
            f"{name} often has the value {spelled_out(codes)}, below all the rest, which looks "
            f"like a no-data code. It is used as it stands. If it means no data: {remedy}"
        )


def check_negative_codes(y: Array, name: str) -> None:
    """Warn of recurring negative values of y, which may be no-data codes or non-detects."""
    if len(codes := _negative_codes(y)):
        warn(
            f"The lowest values of {name} are repeats of {spelled_out(codes)}, which look like "
            "no-data codes, or like non-detects written as minus their limit. They are fitted as "
            "they stand. If they mean no data, drop them, or mark them NaN in a 2-D y. Otherwise "
            "replace each by its limit, and mark it with -1 in `censored` of "
            "TypeGFieldRegressor.fit."
        )


def _negative_codes(values: Array) -> Array:
    """Negative values that recur among positive ones that do not, or one that lies far below."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    negative, positive = distinct < 0, distinct > 0
    if len(distinct) <= _FEW or counts[negative].sum() < _BULK:
        return distinct[:0]
    rest = values[values > distinct[0]]
    if (
        counts[0] >= _BULK
        and distinct[1] - distinct[0] > _APART * rest.std()
        and distinct[0] % 1 == 0
    ):
        return distinct[:1]
    if positive.sum() < _BULK:
        return distinct[:0]
    recur = np.median(counts[negative]) >= _REPEATS * np.median(counts[positive])
    return distinct[negative & recur]
