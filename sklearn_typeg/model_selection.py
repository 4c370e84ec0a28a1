"""Cross-validation for spatial data."""

from collections.abc import Iterator
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from sklearn.model_selection import BaseCrossValidator

from ._arrays import row_numbers
from ._checks import check_choice, check_number
from ._data.polygons import RowPolygons
from ._data.roles import roles_of
from ._data.table import Table
from ._mesh import GEOMETRIES
from ._mesh.frame import EARTH_RADIUS, chord
from ._mesh.shore import import_shapely
from ._runtime import random_generator
from ._typing import Array
from ._warnings import warn
from ._windows.tiling import cartesian

__all__ = ["SpatialBlockKFold"]

_BLOCKS_PER_FOLD = 5
"""The fewest blocks for each fold that the default block size must give."""
_LARGEST_SHARE = 0.5
"""The largest share of a fold's rows that one block of the default size may hold."""
_SHRINK = 0.9
"""The factor by which the search for the default block size shrinks the side at each step."""
_MOST_SHRINKS = 200
"""The most steps in the search for the default block size."""
_DEALS = 20
"""The number of random assignments of blocks to folds that are tried. The most even is kept."""
_JITTER = 0.5
"""The standard deviation of the noise on the blocks' log sizes, which shuffles their order.

Each assignment therefore goes only roughly from large blocks to small.
"""


class SpatialBlockKFold(BaseCrossValidator):
    """K-fold cross-validation that holds out whole blocks of the map.

    Random folds measure interpolation between neighbours. Blocks measure prediction into gaps of
    their size. The folds have about equally many rows, and each row is tested once. A polygon
    belongs to the block that holds its middle.

    Parameters
    ----------
    n_splits : int, default=5
    block_size : float, optional
        The side of a block, in the coordinates' units, or in kilometres on the sphere. By default
        there are five or more blocks to a fold, and none holds over half of a fold's rows.
    buffer : float, default=0
        Training rows within this distance of a test row are left out of that split. For polygons it
        is the distance between their edges, so any buffer leaves out those that touch a test row.
    coords : list of int or str, optional
        The coordinate columns of X. By default they are the points of a GeoDataFrame, or the
        columns named like longitude and latitude, or x and y, and otherwise the first two.
    geometry : {"euclidean", "lonlat"}, default="euclidean"
        As for the estimators. A GeoDataFrame with a geographic CRS is always read as "lonlat".
    random_state : int, RandomState or Generator, optional
        Seeds the assignment of blocks to folds. Without it the assignment is always the same.

    Examples
    --------
    >>> from sklearn_typeg.datasets import load_meuse
    >>> folds = SpatialBlockKFold(5, block_size=500, buffer=100)
    >>> [len(test) for _, test in folds.split(load_meuse().data)]
    [31, 31, 31, 31, 31]
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        block_size: float | None = None,
        buffer: float = 0,
        coords: Any = None,
        geometry: str = "euclidean",
        random_state: Any = None,
    ) -> None:
        check_number("n_splits", n_splits, Integral, 2)
        check_number("buffer", buffer, Real, 0)
        check_choice("geometry", geometry, GEOMETRIES)
        if block_size is not None:
            check_number("block_size", block_size, Real, 1e-300)
        self.n_splits = n_splits
        self.block_size = block_size
        self.buffer = buffer
        self.coords = coords
        self.geometry = geometry
        self.random_state = random_state

    @property
    def shuffle(self) -> bool:
        """Whether `random_state` is set.

        A halving search reads this, because it needs the same folds from every call of `split`.
        """
        return self.random_state is not None

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of folds. The arguments are ignored."""
        return self.n_splits

    def split(
        self, X: ArrayLike, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of each fold's training and test rows. Only X is read."""
        table = Table.of(X)
        coords = roles_of(table, self.coords, self.geometry, None).coords
        spherical = table.geometry(self.geometry) == "lonlat"
        coordinates = table.coordinates(coords)
        points = cartesian(coordinates, spherical)
        blocks = self._blocks(coordinates, spherical)
        rng = random_generator(0 if self.random_state is None else self.random_state)
        folds = _dealt(np.bincount(blocks), self.n_splits, rng)[blocks]
        reach = EARTH_RADIUS * chord(self.buffer) if spherical else self.buffer
        for fold in range(self.n_splits):
            train, test = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
            if self.buffer:
                train = train[KDTree(points[test]).query(points[train])[0] > reach]
            if self.buffer and table.polygons is not None:
                train = np.setdiff1d(
                    train, _within_reach(table.polygons, coordinates, test, reach, spherical)
                )
            if not len(train):
                raise ValueError(
                    f"buffer={self.buffer:g} leaves a fold no training rows. Use a smaller buffer "
                    f"or larger blocks; both are in {_units(spherical)}."
                )
            yield train, test

    def _blocks(self, coordinates: Array, spherical: bool) -> Array:
        """The number of each row's block."""
        sites, site = np.unique(coordinates, axis=0, return_inverse=True)
        side = self.block_size or _default_side(sites, site.ravel(), spherical, self.n_splits)
        blocks = _block_numbers(sites, side, spherical)
        if (count := blocks.max() + 1) < self.n_splits:
            raise ValueError(
                f"The rows lie in {count} block(s) of side {side:g}, too few for {self.n_splits} "
                f"folds. Use fewer folds, or a smaller block_size; it is in {_units(spherical)}."
            )
        alone = int((np.bincount(blocks) == 1).sum())
        if self.block_size and not self.buffer and 2 * alone > len(sites):
            warn(
                f"With block_size={side:g}, {alone} of the {len(sites)} sites have a block to "
                f"themselves, so the folds are nearly random ones. It is in {_units(spherical)}."
            )
        return blocks[site.ravel()]


def _within_reach(
    polygons: RowPolygons, coordinates: Array, test: Array, reach: float, spherical: bool
) -> Array:
    """The rows whose polygon or point comes within a straight distance `reach` of a test row's."""
    shapely = import_shapely()
    place = row_numbers(np.column_stack([polygons.index, coordinates]))
    first = np.unique(place, return_index=True)[1]
    shapes = polygons[first].shapes(shapely.points(coordinates[first, :2]))
    tested, search = np.unique(place[test]), reach
    if spherical:  # A degree of longitude is shortest at the highest latitude.
        highest = np.abs(shapely.total_bounds(shapes)[1::2]).max()
        search = 2 * np.degrees(reach / EARTH_RADIUS) / max(np.cos(np.radians(highest)), 1e-3)
    turns = [[-360, 0], [0, 0], [360, 0]] if spherical else [[0, 0]]
    copies = np.concatenate([shapely.transform(shapes[tested], partial(np.add, x)) for x in turns])
    one, other = shapely.STRtree(shapes).query(copies, "dwithin", search)
    ends = shapely.get_coordinates(shapely.shortest_line(copies[one], shapes[other]))
    gaps = np.linalg.norm(
        cartesian(ends[::2], spherical) - cartesian(ends[1::2], spherical), axis=1
    )
    return np.flatnonzero(np.isin(place, other[gaps <= reach]))


def _block_numbers(sites: Array, side: float, spherical: bool) -> Array:
    """The number of each site's block.

    Blocks are the squares of a grid centred on the sites, or on the sphere, bands of latitude cut
    into about equal areas.
    """
    if spherical:
        n_bands = max(round(np.pi * EARTH_RADIUS / side), 1)
        band = np.minimum((sites[:, 1] + 90) / 180 * n_bands // 1, n_bands - 1)
        circle = 2 * np.pi * EARTH_RADIUS * np.sin(np.pi * (band + 0.5) / n_bands)
        across = np.maximum(np.round(circle / side), 1)
        cells = np.column_stack([band, (sites[:, 0] + 180) % 360 / 360 * across // 1])
    else:
        low, high = sites.min(axis=0), sites.max(axis=0)
        counts = np.maximum(np.ceil((high - low) / side), 1)
        cells = np.clip(((sites - (low + high) / 2) / side + counts / 2) // 1, 0, counts - 1)
    return row_numbers(cells)


def _default_side(sites: Array, site: Array, spherical: bool, n_splits: int) -> float:
    """The largest side that gives enough blocks, none of which holds too many rows.

    `sites` are the distinct coordinates, and `site` is each row's index into them. A site cannot be
    split, however many rows it has.
    """
    rows = np.bincount(site)
    fewest = min(_BLOCKS_PER_FOLD * n_splits, len(sites))
    largest = max(_LARGEST_SHARE * len(site) / n_splits, rows.max())
    side = float(np.ptp(cartesian(sites, spherical), axis=0).max()) or 1.0
    for _ in range(_MOST_SHRINKS):
        sizes = np.bincount(_block_numbers(sites, side, spherical), rows)
        if len(sizes) >= fewest and sizes.max() <= largest:
            break
        side *= _SHRINK
    return side


def _dealt(sizes: Array, n_splits: int, rng: np.random.Generator) -> Array:
    """The fold of each block, from the blocks' numbers of rows.

    Each block in turn goes to the fold with the fewest rows so far.
    """
    best, least = np.zeros(0, int), np.inf
    for _ in range(_DEALS):
        folds, totals = np.empty(len(sizes), int), [0] * n_splits
        for block in np.argsort(-sizes * rng.lognormal(0, _JITTER, len(sizes))):
            folds[block] = totals.index(min(totals))
            totals[folds[block]] += sizes[block]
        if np.ptp(totals) < least:
            best, least = folds, np.ptp(totals)
        if least <= 1:
            break
    return best


def _units(spherical: bool) -> str:
    return "kilometres" if spherical else "the coordinates' units"
