"""Checks for training data that are legal but almost surely a mistake, such as no-data codes."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .._mesh.frame import to_vectors
from .._typing import Array
from .._warnings import warn
from .table import Roles, Table
from .targets import Targets
from .times import TimeColumn

_FEW = 3
"""How many of the most extreme distinct values are examined as outliers, unless `_SHARE` gives
more. With no more distinct values than this, no negative code is looked for."""
_SHARE = 0.05
"""The share of the distinct values, the most extreme ones, that are examined as no-data codes."""
_BULK = 5
"""The fewest values that must remain for outliers to stand apart from. It is also the fewest rows
that a recurring negative code needs."""
_ABSURD = 100
"""How many times farther out than all the others a value must lie to be no measurement. The
peaks of real data, such as a radioactive release, stay within some thirty."""
_SUSPECT = 2
"""How many times farther out than all the others a value must lie to be no measurement, if it is
spelled like a no-data code."""
_CODE = re.compile(r"-?(99+(\.9+)?|3276[78]|65535)")
"""The usual spellings of no-data codes, such as -999 and 65535."""
_PLAIN_CODE = re.compile(r"-99+(\.9+)?|9999+(\.9+)?|-?3276[78]|65535|-?[\d.]+e\+[23]\d+")
"""Spellings that mark a no-data code even when there are too few other values to show a scale."""
_REPEATS = 3
"""How many times more often a code or a detection limit recurs than a measured value does."""
_APART = 2
"""The least gap between a recurring negative code and the smallest measurement, in standard
deviations of the measurements."""
_NAMED = 10
"""The most values that a message lists."""
_STRAY = 30
"""A site that lies this many times farther out than all the others gets a warning."""
_LOST = 1000
"""A site that lies this many times farther out than all the others is left out of the fit, since a
mesh that reached it could not resolve the others."""
_NAMED_ROWS = 10
"""The most rows that a message lists."""


def gaps(distances: Array, share: float) -> tuple[Array, Array]:
    """The few largest distances in descending order, and the ratio of each to the next smaller."""
    count = min(max(_FEW, int(share * len(distances))), max(len(distances) - _BULK, 0))
    top = np.sort(distances)[::-1][: count + 1]
    with np.errstate(over="ignore"):
        return top[:-1], top[:-1] / np.maximum(top[1:], 1e-300)


def no_data_codes(values: Array) -> Array:
    """The distinct values that lie so far from the rest that they look like no-data codes.

    Each distinct value counts once, so a code is found even if it fills most of the rows.
    """
    distinct = np.unique(values[np.isfinite(values)]).astype(float)
    if len(distinct) <= _BULK:
        spelled = _are_plain_codes(distinct)
        largest = np.abs(distinct[~spelled]).max() if not spelled.all() else np.inf
        return distinct[spelled & (np.abs(distinct) > _SUSPECT * largest)]
    distances = np.abs(distinct - np.median(distinct))
    top, ratios = gaps(distances, _SHARE)
    for distance, ratio in zip(top[::-1], ratios[::-1]):
        nearest = distinct[distances == distance][0]
        if ratio > (_SUSPECT if _CODE.fullmatch(f"{nearest:.7g}") else _ABSURD):
            return distinct[distances >= distance]
    return distinct[:0]


def _are_plain_codes(values: Array) -> Array:
    """Whether each value is spelled as only a no-data code is."""
    return np.array([bool(_PLAIN_CODE.fullmatch(f"{x:.7g}")) for x in values], bool)


def spelled_out(values: Array) -> str:
    return " and ".join(f"{value:.10g}" for value in values[:_NAMED])


def check_covariate(values: Array, name: str, remedy: str) -> None:
    """Warn of no-data codes among a covariate's values. Non-numeric values are not checked."""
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
    """The negative values that look like no-data codes or non-detects.

    These are negative values that recur much more often than positive values do, or a single
    recurring whole number that lies far below the rest.
    """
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


def screen_columns(table: Table, roles: Roles, declared: Collection[int]) -> list[TimeColumn]:
    """Warn of no-data codes and misread times in X, and describe its replicate and time columns.

    A categorical column is not checked for codes, since its levels may be any numbers. A column is
    categorical by its type, or by being among the `declared` positions.
    """
    if table.roles:
        return []
    for column in roles.covariates:
        if column not in declared and not table.is_categorical(column):
            remedy = "Mark those values as NaN."
            check_covariate(table.column(column), f"{table.describe(column)} of X", remedy)
    timed = {roles.replicate: False, roles.time: True}
    return [TimeColumn.of(table, k, continuous) for k, continuous in timed.items() if k is not None]


def screened(
    table: Table, coords: list[int], spherical: bool, targets: Targets, robust: bool
) -> Targets:
    """Warn of stray sites and no-data codes, and return the targets with NaN for values left out.

    Every model leaves out values that are spelled as no-data codes. Other absurd values might be
    real, and only a `robust` model leaves those out.
    """
    values = targets.by_output.copy()
    coordinates, measured = table.coordinates(coords), np.flatnonzero(~np.isnan(values).all(axis=1))
    lost = measured[_lost_sites(coordinates[measured], spherical, measured, values[measured])]
    values[lost] = np.nan
    for k, y in enumerate(values.T):
        if len(codes := no_data_codes(y)):
            rows = np.flatnonzero(np.isin(y, codes))
            is_left_out = robust or _are_plain_codes(codes).all()
            effect = (
                "would distort the fit, and were left out"
                if is_left_out
                else "will distort the fit"
            )
            warn(
                f"The value {spelled_out(codes)} in {listed_rows(rows)} of {targets.describe(k)} "
                f"lies so far from the rest that it looks like a no-data code. Those values "
                f"{effect}. Drop them, or mark them NaN in a 2-D y; if they are real, transform y."
            )
            y[rows] = np.nan if is_left_out else y[rows]
        check_negative_codes(y[~np.isin(y, codes)], targets.describe(k))
    return replace(targets, values=values.reshape(targets.values.shape))


def _lost_sites(coordinates: Array, spherical: bool, rows: Array, values: Array) -> Array:
    """Warn of sites far from all the others, and return a mask of the rows to leave out."""
    points = to_vectors(coordinates) if spherical else coordinates
    sites, index = np.unique(points, axis=0, return_inverse=True)
    offsets = sites - np.median(sites, axis=0)
    distances = np.linalg.norm(offsets / (np.abs(offsets).max() or 1), axis=1)
    top, ratios = gaps(distances, 0)  # More than a few strays would be a second cluster.
    if not (ratios > _STRAY).any():
        return np.zeros(len(rows), bool)
    last = np.flatnonzero(ratios > _STRAY)[-1]
    stray, width = distances[index.ravel()] >= top[last], top[last] / ratios[last]
    lost = distances[index.ravel()] > _LOST * width
    if np.isnan(values[~lost]).all(axis=0).any():  # Some output has values only at those sites.
        lost[:] = False
    effect = f" The fit goes without {listed_rows(rows[lost])}." if lost.any() else ""
    warn(
        f"The site of {listed_rows(rows[stray])}, at {tuple(coordinates[stray][0].tolist())}, lies "
        f"{ratios[last]:,.0f} times farther out than all the others.{effect} Check those "
        "coordinates."
    )
    return lost


def listed_rows(rows: Array) -> str:
    """Text that lists rows by position for a message, such as "rows 0, 4, 7"."""
    more = f" and {len(rows) - _NAMED_ROWS:,} more" if len(rows) > _NAMED_ROWS else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_NAMED_ROWS]))}{more}"
