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
"""How many times more often a detection limit recurs than a measured value does."""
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
    if values.dtype.kind in "fiu" and len(codes := no_data_codes(np.ma.compressed(values))):
        warn(
            f"{name} has the value {spelled_out(codes)}, so far from the rest that it looks like a "
            f"no-data code. It is used as it stands. {remedy}"
        )


def check_non_detects(y: Array, name: str) -> None:
    """Warn if a few negative values recur among positive ones that do not."""
    (limits, repeats), (measured, usual) = (
        np.unique(part, return_counts=True) for part in (y[y < 0], y[y > 0])
    )
    if not len(limits) or len(measured) < _BULK or repeats.sum() < _BULK:
        return
    like_limits = measured[0] / _ABSURD < -limits[-1] and -limits[0] < measured[-1]
    if like_limits and np.median(repeats) >= _REPEATS * np.median(usual):
        warn(
            f"The only negative values of {name} are repeats of {spelled_out(limits)}, which look "
            "like non-detects written as minus their limit. They are fitted as they stand. Replace "
            "each by its limit, and mark it with -1 in `censored` of TypeGFieldRegressor.fit."
        )
