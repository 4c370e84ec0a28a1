"""What the names of columns, and of a raster's dimensions, say about the coordinates."""

import re
from collections.abc import Sequence
from typing import Any

from .._warnings import warn
from .table import Table

_GEOGRAPHIC = {"X": {"lon", "lng", "longitude"}, "Y": {"lat", "latitude"}}
"""Words that name an axis even beside others, as in "station_lat"."""
_ALONE = {"X": {"x", "long", "east", "easting"}, "Y": {"y", "north", "northing"}}
"""Words that do so only on their own, unlike "north_slope"."""
_FILLERS = {"coord", "coordinate", "dd", "decimal", "deg", "degrees", "ft", "km", "m", "utm"}


def axis_of(name: Any) -> str | None:
    """Which axis a name stands for: "X", "Y" or neither. A pipeline's prefix does not count."""
    words = _words(str(name).rpartition("__")[2]) - _FILLERS
    axes = [a for a in "XY" if words & _GEOGRAPHIC[a] or (words and words <= _ALONE[a])]
    return axes[0] if len(axes) == 1 else None


def is_geographic(name: Any) -> bool:
    """Whether a name stands for a longitude or a latitude."""
    return bool(_words(str(name)) & {"long", *_GEOGRAPHIC["X"], *_GEOGRAPHIC["Y"]})


def northing_first(names: Sequence[Any]) -> bool:
    """Whether two coordinates are named like y and then x."""
    return [axis_of(name) for name in names[:2]] == ["Y", "X"]


def check_coordinates(table: Table, coords: list[int], by_default: bool, spherical: bool) -> None:
    """Warn if the names contradict the columns that are taken for the coordinates."""
    if not table.names or table.points is not None or len(coords) < 2:
        return
    axes, (first, second) = list(map(axis_of, table.names)), (table.names[k] for k in coords[:2])
    taken = [axes[k] for k in coords[:2]]
    if by_default and {"X", "Y"} <= set(axes) and set(taken) != {"X", "Y"}:
        named = [table.names[axes.index(axis)] for axis in "XY"]
        warn(
            f"The coordinates are taken to be the first two columns, {first!r} and {second!r}, but "
            f"X also has {' and '.join(repr(x) for x in named if x not in (first, second))}. Say "
            f"which they are, as in coords={named!r}."
        )
    elif spherical and (taken[0] == "Y" or taken[1] == "X"):
        warn(
            f"With geometry='lonlat' the longitude comes first, but the coordinates are {first!r} "
            f"and then {second!r}. If they are swapped, give coords={[second, first]!r}."
        )


def check_domain_axes(table: Table, coords: list[int]) -> None:
    names = [table.names[k] for k in coords[:2]] if table.names else []
    if northing_first(names):
        warn(
            f"The corners of the domain are read in the order of the coordinates, {names[0]!r} "
            f"first. If they have {names[1]!r} first, give coords={names[::-1]!r}."
        )


def _words(name: str) -> set[str]:
    """Digits count, so that scikit-learn's x0 and x1 name no axis."""
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)}
