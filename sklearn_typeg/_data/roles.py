"""Which column of X plays which role, by the estimator's arguments and the columns' names.

`Rows` pairs X with those roles, and `Deferred` keeps X and y for a later fit.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._typing import Array
from .._warnings import warn
from .points import PointColumns
from .samples import Stacking
from .table import Column, Roles, Table
from .targets import Targets

_GEOGRAPHIC = {"X": {"lon", "lng", "longitude"}, "Y": {"lat", "latitude"}}
"""Words that name an axis even beside others, as in "station_lat"."""
_ALONE = {"X": {"x", "long", "east", "easting"}, "Y": {"y", "north", "northing"}}
"""Words that name an axis only if no other word goes with them: "north", but not "north_slope"."""
_FILLERS = {"coord", "coordinate", "dd", "decimal", "deg", "degrees", "ft", "km", "m", "utm"}
"""Words in a column's name, such as units, that are ignored in finding its axis."""


def axis_of(name: Any) -> str | None:
    """The axis that a column's name stands for: "X", "Y" or None. Pipeline prefixes are ignored."""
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
    """The positions of the two coordinate columns when `coords` is not given.

    They are the first two `candidates`, unless the columns' names point to two others.
    """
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
    """The positions of two spherical coordinates, swapped if their names put the latitude first."""
    if not table.names or len(coords) != 2:
        return coords
    first, second = (axis_of(table.names[k]) for k in coords)
    return coords[::-1] if first != second and (first == "Y" or second == "X") else coords


def check_domain_axes(table: Table, coords: list[int]) -> None:
    """Warn that the domain's corners are read y first, if the coordinates are named that way."""
    names = [table.names[k] for k in coords[:2]] if table.names else []
    if northing_first(names):
        warn(
            f"The corners of the domain are read in the order of the coordinates, {names[0]!r} "
            f"first. If they have {names[1]!r} first, give coords={names[::-1]!r}."
        )


def _words(name: str) -> set[str]:
    """The lower-case words of a column's name.

    Digits count as words, so that scikit-learn's x0 and x1 name no axis.
    """
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)}


@dataclass(frozen=True, kw_only=True)
class ColumnRoles:
    """An estimator's arguments that give columns of X their roles, by name or by position."""

    coords: Any = None
    time: Column | None = None
    replicate: Column | None = None
    exposure: Column | None = None
    geometry: str = "euclidean"
    any_dimension: bool = False
    """Whether there may be more than three coordinates."""
    with_effects: tuple[Column, ...] = ()
    """The columns that are given an effect. The time or the replicate is then a last covariate
    too."""
    names: tuple[str, ...] = ()
    """The names of all columns of X, if a fit has seen them."""

    def in_table(self, table: Table) -> Roles:
        """The positions of the columns in `table`. Roles that a wrapper has set take precedence."""
        if table.roles:
            return table.roles
        roles = roles_of(
            table,
            self.coords,
            self.geometry,
            self.replicate,
            any_number=self.any_dimension,
            time=self.time,
            exposure=self.exposure,
        )
        named = {table.position(column, "effects") for column in self.with_effects}
        last = [k for k in (roles.time, roles.replicate) if k is not None and k in named]
        return replace(roles, covariates=roles.covariates + last)

    def as_found(self, table: Table, roles: Roles) -> "ColumnRoles":
        """A copy that gives each column by the position found in `roles`, and has X's names.

        For a GeoDataFrame, `coords` stays as it was given, so that the points keep their name.
        """
        coords = roles.coords if table.points is None else self.coords
        return replace(
            self,
            coords=None if coords is None else tuple(np.array(coords, object, ndmin=1)),
            time=roles.time,
            replicate=roles.replicate,
            exposure=roles.exposure,
            with_effects=tuple(k for k in roles.covariates if k in (roles.time, roles.replicate)),
            names=tuple(table.names),
        )


@dataclass(frozen=True)
class Rows:
    """X as a fit sees it: the table, the roles of its columns, and the coordinates' geometry."""

    table: Table
    roles: Roles
    geometry: str
    stacking: Stacking | None = None
    """How values of y were moved between rows, if one sample's outputs came in separate rows."""

    @classmethod
    def of(cls, X: Any, columns: ColumnRoles) -> "Rows":
        table = Table.of(X)
        return cls(table, columns.in_table(table), table.geometry(columns.geometry))

    @property
    def spherical(self) -> bool:
        return self.geometry == "lonlat"

    @property
    def share_of_polygons(self) -> float:
        """The share of the rows that are about a polygon, and not a point."""
        return (
            0.0 if self.table.polygons is None else float(np.mean(self.table.polygons.index >= 0))
        )

    @property
    def coordinates(self) -> Array:
        return self.table.coordinates(self.roles.coords)


def roles_of(
    table: Table,
    coords: Any,
    geometry: str,
    replicate: Column | None,
    argument: str = "replicate",
    any_number: bool = False,
    time: Column | None = None,
    exposure: Column | None = None,
) -> Roles:
    """Find and check the positions of the coordinates, covariates, replicate, time and exposure.

    `argument` is what error messages call the `replicate` column. With `any_number`, there may be
    more than three coordinates.
    """
    replicate_at = None if replicate is None else table.position(replicate, argument)
    time_at = None if time is None else table.position(time, "time")
    exposure_at = None if exposure is None else table.position(exposure, "exposure")
    others = [k for k in range(table.n_columns) if k not in (replicate_at, time_at, exposure_at)]
    listed = [coords] if np.ndim(coords) == 0 else coords
    if table.points is not None:
        positions = _with_points(table, table.points, None if coords is None else list(listed))
    elif coords is None:
        positions = default_coordinates(table, others)
    else:
        positions = [table.position(column, "coords") for column in listed]
    if geometry == "lonlat" and table.points is None:
        positions = longitude_first(table, positions)
    most, count = (table.n_columns, "one or more") if any_number else (3, "one to three")
    if not 1 <= len(set(positions)) == len(positions) <= most or replicate_at in positions:
        raise ValueError(
            f"coords must be {count} different columns, other than the {argument}'s; "
            f"got columns {positions} of X's {table.n_columns} feature(s)."
        )
    if time_at is not None and time_at in (replicate_at, *positions):
        raise ValueError(f"time needs a column of its own, but {time!r} has another role too.")
    if exposure_at is not None and exposure_at in (replicate_at, time_at, *positions):
        raise ValueError(f"exposure needs a column of its own, but {exposure!r} has another role.")
    covariates = [k for k in others if k not in positions]
    return Roles(positions, covariates, replicate_at, time_at, exposure=exposure_at)


def _with_points(table: Table, points: PointColumns, listed: list[Any] | None) -> list[int]:
    """The positions of the points' coordinates, and then of any others `listed` in `coords`."""
    first, *others = listed or [points.name]
    if first != points.name:
        raise ValueError(
            f"X is a GeoDataFrame, so its geometry gives the coordinates, but coords is {listed}. "
            f"Leave coords unset, or to add a third coordinate give [{points.name!r}, its column]."
        )
    return [*points.columns, *(table.position(column, "coords") for column in others)]


@dataclass(frozen=True)
class Deferred:
    """The arguments and data of a fit that is only made on demand, as that of `gaussian_` is."""

    arguments: dict[str, Any]
    rows: Rows
    y: Targets

    @classmethod
    def of(cls, arguments: dict[str, Any], rows: Rows, y: Targets) -> "Deferred":
        """Keep copies of X's columns and of y for a later fit, and drop y's censoring marks."""
        copied = replace(y, values=y.values.copy(), censored=None)
        return cls(arguments, replace(rows, table=rows.table.plain_copy()), copied)
