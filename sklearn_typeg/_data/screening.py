"""Training data that are legal but almost surely not what was meant."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .._mesh.frame import to_vectors
from .._typing import Array
from .._warnings import warn
from .codes import check_covariate, check_negative_codes, gaps, no_data_codes, spelled_out
from .table import Roles, Table
from .targets import Targets
from .times import TimeColumn

_STRAY, _LOST = 30, 1000
"""How many times farther out than all the others a site lies. Beyond the first it is named, and
beyond the second it is left out, since a mesh that reached it could not resolve the others."""
_NAMED_ROWS = 10


def screen_columns(table: Table, roles: Roles, declared: Collection[int]) -> list[TimeColumn]:
    """Warn of no-data codes and misread times, and give the columns of times.

    The levels of a category may be any numbers, whether its type makes it one or it is `declared`.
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
    """Warn of stray sites and of codes in y; give NaN for what is left out.

    Only a `robust` model leaves no-data codes out. To any other they are data, as they were given.
    """
    values = targets.by_output.copy()
    coordinates, measured = table.coordinates(coords), np.flatnonzero(~np.isnan(values).all(axis=1))
    lost = measured[_lost_sites(coordinates[measured], spherical, measured, values[measured])]
    values[lost] = np.nan
    for k, y in enumerate(values.T):
        if len(codes := no_data_codes(y)):
            rows = np.flatnonzero(np.isin(y, codes))
            effect = "were left out of the fit" if robust else "will distort the fit"
            warn(
                f"The value {spelled_out(codes)} in {listed_rows(rows)} of {targets.describe(k)} "
                f"lies so far from the rest that it looks like a no-data code. Those values "
                f"{effect}. Drop them, or mark them NaN in a 2-D y; if they are real, transform y."
            )
            y[rows] = np.nan if robust else y[rows]
        check_negative_codes(y[~np.isin(y, codes)], targets.describe(k))
    return replace(targets, values=values.reshape(targets.values.shape))


def _lost_sites(coordinates: Array, spherical: bool, rows: Array, values: Array) -> Array:
    """Warn of stray sites, and give the mask of those to leave out."""
    points = to_vectors(coordinates) if spherical else coordinates
    sites, index = np.unique(points, axis=0, return_inverse=True)
    offsets = sites - np.median(sites, axis=0)
    distances = np.linalg.norm(offsets / (np.abs(offsets).max() or 1), axis=1)
    top, ratios = gaps(distances, 0)  # More would be a second cluster.
    if not (ratios > _STRAY).any():
        return np.zeros(len(rows), bool)
    last = np.flatnonzero(ratios > _STRAY)[-1]
    stray, width = distances[index.ravel()] >= top[last], top[last] / ratios[last]
    lost = distances[index.ravel()] > _LOST * width
    if np.isnan(values[~lost]).all(axis=0).any():  # They are all that some output has.
        lost[:] = False
    effect = f" The fit goes without {listed_rows(rows[lost])}." if lost.any() else ""
    warn(
        f"The site of {listed_rows(rows[stray])}, at {tuple(coordinates[stray][0].tolist())}, lies "
        f"{ratios[last]:,.0f} times farther out than all the others.{effect} Check those "
        "coordinates."
    )
    return lost


def listed_rows(rows: Array) -> str:
    """Rows by position, counted from 0."""
    more = f" and {len(rows) - _NAMED_ROWS:,} more" if len(rows) > _NAMED_ROWS else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_NAMED_ROWS]))}{more}"
