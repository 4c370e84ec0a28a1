"""Training data that are legal but almost surely not what was meant."""

import re
from dataclasses import replace

import numpy as np

from .._mesh.frame import to_vectors
from .._typing import Array
from .._warnings import warn
from .table import Table
from .targets import Targets

_FEW, _SHARE, _BULK = 3, 0.05, 5
"""At most this many distinct values, or this share of them, stand apart from at least this many."""
_ABSURD = 100
"""How many times farther out than all the others a value must lie to be no measurement. The
peaks of real data, such as a radioactive release, stay within some thirty."""
_SUSPECT = 2
"""The same for a value that is spelled like a no-data code."""
_CODE = re.compile(r"99+(\.9+)?|3276[78]|65535")
_STRAY, _LOST = 30, 1000
"""The same for a site: beyond the first it is named, and beyond the second it is left out, since
it says nothing of the others and a mesh that reached it could not resolve them."""
_NAMED_ROWS = 10
_LATITUDE, _LONGITUDE = {"lat", "latitude"}, {"lon", "long", "lng", "longitude"}


def screened(
    table: Table, coords: list[int], spherical: bool, targets: Targets, robust: bool
) -> Targets:
    """Warn of swapped axes, stray sites and no-data codes; give NaN for what is left out.

    Only a `robust` model leaves the codes out. To any other they are data, as the user gave them.
    """
    if spherical:
        _check_axes(table, coords)
    values = targets.by_output.copy()
    coordinates, measured = table.numbers(coords), np.flatnonzero(~np.isnan(values).all(axis=1))
    lost = measured[_lost_sites(coordinates[measured], spherical, measured, values[measured])]
    values[lost] = np.nan
    for k, y in enumerate(values.T):
        if len(codes := _no_data_codes(y[~np.isnan(y)])):
            rows = np.flatnonzero(np.isin(y, codes))
            name = targets.name_of(k) + " of y" if targets.values.ndim > 1 else "y"
            effect = "were left out of the fit" if robust else "will distort the fit"
            spelled = " and ".join(f"{code:.10g}" for code in codes[:_NAMED_ROWS])
            warn(
                f"The value {spelled} in {_listed(rows)} of {name} lies so far from the rest that "
                f"it looks like a no-data code. Those values {effect}. Drop them, or mark them "
                "NaN in a 2-D y; if they are real, transform y."
            )
            y[rows] = np.nan if robust else y[rows]
    return replace(targets, values=values.reshape(targets.values.shape))


def _check_axes(table: Table, coords: list[int]) -> None:
    if not table.names or len(coords) != 2:
        return
    first, second = (table.names[k] for k in coords)
    if _words(first) & _LATITUDE or _words(second) & _LONGITUDE:
        warn(
            f"With geometry='lonlat' the longitude comes first, but the coordinates are {first!r} "
            f"and then {second!r}. If they are swapped, give coords={[second, first]!r}."
        )


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)}


def _gaps(distances: Array, share: float) -> tuple[Array, Array]:
    """The few largest distances, largest first, and how many times each exceeds the next."""
    count = min(max(_FEW, int(share * len(distances))), max(len(distances) - _BULK, 0))
    top = np.sort(distances)[::-1][: count + 1]
    with np.errstate(over="ignore"):
        return top[:-1], top[:-1] / np.maximum(top[1:], 1e-300)


def _no_data_codes(y: Array) -> Array:
    """Distinct values are counted once, so a code is found even in most of the rows."""
    distinct = np.unique(y)
    distances = np.abs(distinct - np.median(distinct)) if len(y) else distinct
    top, gaps = _gaps(distances, _SHARE)
    for distance, gap in zip(top[::-1], gaps[::-1]):
        apart = distinct[distances >= distance]
        nearest = abs(distinct[distances == distance][0])
        if gap > (_SUSPECT if _CODE.fullmatch(f"{nearest:.7g}") else _ABSURD):
            return apart
    return distinct[:0]


def _lost_sites(coordinates: Array, spherical: bool, rows: Array, values: Array) -> Array:
    """Warn of stray sites, and give the mask of those to leave out."""
    points = to_vectors(coordinates) if spherical else coordinates
    sites, index = np.unique(points, axis=0, return_inverse=True)
    offsets = sites - np.median(sites, axis=0)
    distances = np.linalg.norm(offsets / (np.abs(offsets).max() or 1), axis=1)
    top, gaps = _gaps(distances, 0)  # More would be a second cluster.
    if not (gaps > _STRAY).any():
        return np.zeros(len(rows), bool)
    last = np.flatnonzero(gaps > _STRAY)[-1]
    stray, width = distances[index.ravel()] >= top[last], top[last] / gaps[last]
    lost = distances[index.ravel()] > _LOST * width
    if np.isnan(values[~lost]).all(axis=0).any():  # They are all that some output has.
        lost[:] = False
    effect = f" The fit goes without {_listed(rows[lost])}." if lost.any() else ""
    warn(
        f"The site of {_listed(rows[stray])}, at {tuple(coordinates[stray][0].tolist())}, lies "
        f"{gaps[last]:,.0f} times farther out than all the others.{effect} Check those coordinates."
    )
    return lost


def _listed(rows: Array) -> str:
    """Rows by position, counted from 0."""
    more = f" and {len(rows) - _NAMED_ROWS:,} more" if len(rows) > _NAMED_ROWS else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_NAMED_ROWS]))}{more}"
