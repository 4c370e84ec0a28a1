"""Finding the rows that belong to one sample, such as a soil core that has several outputs.

Rows belong to one sample if their site, time, replicate and covariates agree to within the rounding
that float32 or a change of CRS leaves.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from zlib import crc32

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._arrays import row_numbers
from .._distribution import Components, PredictiveDistribution
from .._mesh.frame import middle_meridian, renumbered
from .._typing import Array
from .._warnings import warn
from .labels import canonical
from .table import Roles, Table
from .targets import Targets

_OF_THE_SIZE = 2 * np.finfo(np.float32).eps
"""How far rounding may move a number, as a share of the number's magnitude."""
_OF_THE_EXTENT = 1e-5
"""How much farther rounding may move a site or a time, as a share of the range of the axis."""
_OF_THE_SPACING = 0.05
"""Sites or times count as distinct if they differ by more than this share of the median distance
between neighbours."""
_GAP = 1e12
"""The value that stands for a missing covariate in a scaled key, in units of its tolerance."""


@dataclass(frozen=True)
class KeyTolerances:
    """The rounding tolerances within which two rows' keys count as the same sample.

    A row's key is its coordinates, any time, any replicate, and then its covariates.
    """

    tolerances: Array
    """The largest difference that counts as rounding, for each column of the keys."""
    meridian: float | None
    """The longitude within 180 degrees of which all longitudes are put; None in the plane."""

    @classmethod
    def of(cls, keys: Array, sites: Array, timed: bool, spherical: bool) -> "KeyTolerances":
        """Derive the tolerances from training rows' `keys` and the `sites` of one output."""
        meridian, d = middle_meridian(sites) if spherical else None, sites.shape[1]
        sizes = np.abs(np.nan_to_num(keys, posinf=0)).max(axis=0)
        tolerances = _OF_THE_SIZE * sizes
        tolerances[:d] = _rounding(_about(sites, meridian))
        if timed:
            tolerances[d] = _rounding(keys[:, [d]])[0]
        return cls(np.maximum(tolerances, 1e-100), meridian)

    def scaled(self, keys: Array) -> Array:
        """The keys over their tolerances: keys of one sample differ by at most 1 in each column."""
        scaled = _about(keys, self.meridian) / self.tolerances[: keys.shape[1]]
        return np.where(np.isfinite(keys), scaled, _GAP)


def _about(keys: Array, meridian: float | None) -> Array:
    """The keys with their longitudes put within 180 degrees of the `meridian`, if there is one."""
    return keys if meridian is None else np.c_[renumbered(keys[:, 0], meridian), keys[:, 1:]]


def _rounding(places: Array) -> Array:
    """How far rounding may move sites or times, along each axis."""
    places = np.unique(places, axis=0)
    size, extents = np.abs(places).max(), np.ptp(places, axis=0)
    rounding = _OF_THE_SIZE * size + _OF_THE_EXTENT * extents
    if len(places) < 2:
        return rounding
    extents = np.where(extents > 0, extents, extents.max())
    spacing = np.median(KDTree(places / extents).query(places / extents, [2])[0])
    return np.minimum(rounding, _OF_THE_SPACING * spacing * extents)


def identity_of(table: Table, columns: Sequence[int]) -> Array:
    """Encode columns of any type as numbers that tell samples apart, shape (n, len(columns)).

    A text label becomes its checksum, and a missing value becomes NaN.
    """
    identity = np.empty((table.n_rows, len(columns)))
    for j, column in enumerate(columns):
        if table.column(column).dtype.kind == "f":
            identity[:, j] = np.ma.filled(table.column(column), np.nan)
        else:
            labels = table.labels(column)
            distinct = map(canonical, labels.values)
            numbers = [crc32(x.casefold().encode()) if isinstance(x, str) else x for x in distinct]
            identity[:, j] = np.array([*numbers, np.nan], float)[labels.index]
    return identity


def matching_rows(known: Array, new: Array) -> Array:
    """The index of the `known` scaled key that matches each `new` one; -1 unless just one does."""
    distinct, first, counts = np.unique(known, axis=0, return_index=True, return_counts=True)
    near = KDTree(distinct).query(new, [1, 2], p=np.inf, distance_upper_bound=1)[1]
    only = np.append(np.where(counts == 1, first, -1), -1)[near[:, 0]]
    return np.where(near[:, 1] == len(distinct), only, -1)


@dataclass(frozen=True)
class Stacking:
    """A record of the outputs that came in separate rows of one sample, and were put in one row."""

    holders: Array
    """The row that now holds each given value of y, or -1 where y is missing; shape (n, p)."""

    @classmethod
    def of(
        cls, table: Table, roles: Roles, categories: Collection[int], y: Array, spherical: bool
    ) -> "Stacking | None":
        """Find the rows that hold different outputs of one sample; None if there are none to join.

        `categories` holds the positions of the columns that were declared categorical.
        """
        measured = ~np.isnan(y)
        rows = np.flatnonzero(measured.any(axis=1) & ~measured.all(axis=1))
        if len(rows) < 2:
            return None
        keys = _keys(table, roles, categories)
        sites = keys[measured[:, measured.sum(axis=0).argmax()], : len(roles.coords)]
        precision = KeyTolerances.of(keys[rows], sites, roles.time is not None, spherical)
        sample = _samples(precision.scaled(keys[rows]))
        counts = np.transpose([np.bincount(sample, has_output) for has_output in measured[rows].T])
        repeated = counts.max(axis=1) > 1
        if (repeated & (np.count_nonzero(counts, axis=1) > 1)).any() and measured.sum(1).max() == 1:
            warn(
                "Each row of y holds one output, but some places have several rows of the same "
                "output, so it is unknown which belong to one sample. Those rows count as separate "
                "samples. Put the outputs of each sample in one row."
            )
        # Each sample stays in the row of its first output, whatever the order of the rows.
        order = np.lexsort((measured[rows].argmax(axis=1), sample))
        first = rows[order[np.unique(sample[order], return_index=True)[1]]]
        holders = np.arange(len(y))
        holders[rows] = np.where(repeated[sample], rows, first[sample])
        if (holders[rows] == rows).all():
            return None
        return cls(np.where(measured, holders[:, None], -1))

    def joined(self, targets: Targets) -> Targets:
        """The targets with each sample in one row, and no values in its other rows."""
        rows, outputs = np.nonzero(self.holders >= 0)

        def moved(given: Array, empty: float) -> Array:
            joined = np.full_like(given, empty)
            joined[self.holders[rows, outputs], outputs] = given[rows, outputs]
            return joined

        values, errors = moved(targets.values, np.nan), moved(targets.errors, 0)
        censored = None if targets.censored is None else moved(targets.censored, 0)
        return replace(targets, values=values, errors=errors, censored=censored)

    def as_given(self, joined: Array, empty: float = np.nan) -> Array:
        """Move each entry of a `joined` array, shape (n, p), back to the row it was given in."""
        return np.where(self.holders >= 0, np.take_along_axis(joined, self.holders, 0), empty)

    def holding(self, wanted: Array) -> Array:
        """A mask of the `wanted` rows, together with the rows that now hold their values."""
        return wanted | np.isin(np.arange(len(wanted)), self.holders[wanted])

    def distribution_as_given(
        self, joined: PredictiveDistribution, wanted: Array
    ) -> PredictiveDistribution:
        """The predictive distributions at the `wanted` rows, with outputs in the rows as given.

        `joined` has the distributions at the rows of the mask ``holding(wanted)``.
        """
        holders = self.holders[wanted][..., None]
        places = (np.cumsum(self.holding(wanted)) - 1)[holders]
        found = Components.joined(
            [Components.of(joined)], lambda arrays, _: np.take_along_axis(arrays[0], places, 0)
        )
        gaps = np.where(holders < 0, np.nan, 0)
        return replace(found, means=found.means + gaps, stds=found.stds + gaps).distribution()


def _keys(table: Table, roles: Roles, categories: Collection[int]) -> Array:
    """Each row's key: its coordinates, any time, its replicate's code, and its covariates."""
    columns = [table.coordinates(roles.coords)]
    columns += [] if roles.time is None else [table.days(roles.time)]
    columns.append(table.codes(roles.replicate, []))
    if table.identity is not None:
        return np.column_stack([*columns, table.identity])
    for column in roles.covariates:
        labelled = column in categories or table.is_categorical(column)
        columns.append(table.places(column, []) if labelled else table.numbers([column], gaps=True))
    return np.column_stack(columns)


def _samples(keys: Array) -> Array:
    """Each row's sample number, which links the rows whose scaled keys agree within rounding."""
    distinct = np.unique(keys, axis=0)
    first, second = KDTree(distinct).query_pairs(1, p=np.inf, output_type="ndarray").T
    links = sparse.coo_array((np.ones(len(first)), (first, second)), (len(distinct),) * 2)
    return np.asarray(connected_components(links, directed=False)[1][row_numbers(keys)])
