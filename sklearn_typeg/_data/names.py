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


def default_coordinates(table: Table, candidates: list[int]) -> list[int]:
    """The first two of these columns, unless the names say that two others are the coordinates."""
    axes = {k: axis_of(table.names[k]) for k in candidates if table.names}
    first, named = candidates[:2], [[k for k in axes if axes[k] == axis] for axis in "XY"]
    if not all(named) or {axes[k] for k in first} == {"X", "Y"}:
        return first
    names = [table.names[k] for k in named[0] + named[1]]
    if len(names) > 2:
        raise ValueError(
            f"The coordinates are not the first two columns of X, and any of {names} could be "
            "meant. Name the right ones in `coords`."
        )
    if not all(map(is_geographic, names)):
        warn(
            f"The first two columns are {table.names[first[0]]!r} and {table.names[first[1]]!r}, "
            f"but the coordinates are taken to be {names[0]!r} and {names[1]!r}, by their names. "
            f"Say which they are, as in coords={names!r}."
        )
    return named[0] + named[1]


def longitude_first(table: Table, coords: list[int]) -> list[int]:
    """Two coordinates on the sphere, exchanged if their names say that the latitude comes first."""
    if not table.names or len(coords) != 2:
        return coords
    first, second = (axis_of(table.names[k]) for k in coords)
    return coords[::-1] if first != second and (first == "Y" or second == "X") else coords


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
