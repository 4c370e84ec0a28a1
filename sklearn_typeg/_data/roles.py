"""Which column of X means what."""

from typing import Any

import numpy as np

from .names import default_coordinates, longitude_first
from .points import PointColumns
from .table import Column, Roles, Table


def field_roles(table: Table, estimator: Any, geometry: str | None = None) -> Roles:
    """The roles that a spatial estimator's arguments give, unless a wrapper has set the table's.

    A wrapper's `geometry` overrides the estimator's.
    """
    return table.roles or roles_of(
        table,
        estimator.coords,
        geometry or estimator.geometry,
        estimator.replicate,
        any_number=estimator._any_dimension,
        time=estimator.time,
        exposure=estimator.exposure,
    )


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
    """`argument` is what errors call the column that is set aside."""
    label = None if replicate is None else table.position(replicate, argument)
    when = None if time is None else table.position(time, "time")
    effort = None if exposure is None else table.position(exposure, "exposure")
    others = [k for k in range(table.n_columns) if k not in (label, when, effort)]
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
    if not 1 <= len(set(positions)) == len(positions) <= most or label in positions:
        raise ValueError(
            f"coords must be {count} different columns, other than the {argument}'s; "
            f"got columns {positions} of X's {table.n_columns} feature(s)."
        )
    if when is not None and when in (label, *positions):
        raise ValueError(f"time needs a column of its own, but {time!r} has another role too.")
    if effort is not None and effort in (label, when, *positions):
        raise ValueError(f"exposure needs a column of its own, but {exposure!r} has another role.")
    covariates = [one for one in others if one not in positions]
    return Roles(positions, covariates, label, when, exposure=effort)


def _with_points(table: Table, points: PointColumns, listed: list[Any] | None) -> list[int]:
    """The points' own coordinates, and then any others that are listed."""
    first, *others = listed or [points.name]
    if first != points.name:
        raise ValueError(
            f"X is a GeoDataFrame, so its geometry gives the coordinates, but coords is {listed}. "
            f"Leave coords unset, or to add a third coordinate give [{points.name!r}, its column]."
        )
    return [*points.columns, *(table.position(column, "coords") for column in others)]
