"""Cutting the region into boxes, and the training rows into windows."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._data.targets import Targets
from .._mesh.frame import EARTH_RADIUS, renumbered, to_vectors
from .._typing import Array
from .layout import WindowLayout, WindowRows
from .task import Task

MAX_BOXES = 200_000
_ROWS_PER_BOX = 200
"""The number of rows that a box typically holds by default, which is enough for a fit."""
_FEWEST_BOXES = 4
"""The fewest boxes' worth of rows that are cut up by default. Fewer rows get one box."""
_MOST_ACROSS = 50
"""The most boxes across the region by default, which avoids making many thousands."""
_SIDE_OF_BALL = {1: 2, 2: 1.77, 3: 1.61}
"""The side of the cube with the volume of the unit ball, by dimension."""
_SAMPLED = 500
"""The number of sites, roughly, around which the density of the data is measured."""
_TALL = 60
"""The height in degrees of latitude beyond which a box's corners are not its farthest points."""
_WHOLE_SPHERE = 2.5
"""The side in radians beyond which the polar caps would overlap, so one box covers the sphere."""


@dataclass(frozen=True)
class Boxes:
    """Boxes by their corners: squares or cubes, or ranges of longitude and latitude.

    On the sphere the corners are in degrees, and sides and distances are in kilometres.
    """

    lower: Array
    upper: Array
    spherical: bool

    @classmethod
    def covering(cls, coordinates: Array, side: float, spherical: bool) -> "Boxes":
        """A grid of boxes of this side, centred on the coordinates or covering the whole sphere."""
        if spherical:
            _check_count(4 * np.pi * (EARTH_RADIUS / side) ** 2, side)
            return cls(*_sphere_boxes(side / EARTH_RADIUS), True)
        low, high = coordinates.min(axis=0), coordinates.max(axis=0)
        counts = np.maximum(np.ceil((high - low) / side - 1e-6), 1)
        _check_count(counts.prod(), side)
        index = np.indices(counts.astype(int)).reshape(len(counts), -1).T
        lower = (low + high) / 2 + (index - counts / 2) * side
        return cls(lower, lower + side, False)

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, which: Array) -> "Boxes":
        return Boxes(self.lower[which], self.upper[which], self.spherical)

    @property
    def centres(self) -> Array:
        """The centre of each box. That of a polar cap is the pole."""
        centres = (self.lower + self.upper) / 2
        if self.spherical:
            north, south = self.upper[:, 1] == 90, self.lower[:, 1] == -90
            centres[north & ~south, 1], centres[south & ~north, 1] = 90, -90
        return centres

    def near(self, coordinates: Array, reach: float) -> list[tuple[Array, Array]]:
        """The rows within `reach` of each box, and their distances, which are zero inside."""
        if self.spherical:
            tree, centres = KDTree(to_vectors(coordinates)), to_vectors(self.centres)
            corners = np.linalg.norm(
                to_vectors(np.array([self.lower, self.upper])) - centres, axis=-1
            )
            radii, norm = corners.max(axis=0) + reach / EARTH_RADIUS, 2.0
            radii[self.upper[:, 1] - self.lower[:, 1] > _TALL] = 2
        else:
            tree, centres = KDTree(coordinates), self.centres
            radii, norm = (self.upper - self.lower).max(axis=1) / 2 + reach, np.inf
        found = []
        for box, (centre, radius) in enumerate(zip(centres, 1.001 * radii)):
            rows = np.array(tree.query_ball_point(centre, radius, norm, return_sorted=True), int)
            distance = self._distance(box, coordinates[rows]) if len(rows) else np.zeros(0)
            found.append((rows[distance <= reach], distance[distance <= reach]))
        return found

    def _distance(self, box: int, coordinates: Array) -> Array:
        """Each point's distance from one box: in the maximum norm, or along a great circle."""
        lower, upper = self.lower[box], self.upper[box]
        if not self.spherical:
            outside = np.abs(coordinates - np.clip(coordinates, lower, upper)).max(axis=1)
            return np.where(outside > 1e-6 * (upper - lower).max(), outside, 0.0)
        turn = np.abs(renumbered(coordinates[:, 0] - (lower[0] + upper[0]) / 2, 0))
        gap = np.radians(np.maximum(turn - (upper[0] - lower[0]) / 2, 0))
        lat = np.radians(coordinates[:, 1])
        # The latitude at which the box's nearer meridian comes closest.
        closest = np.where(gap > 0, np.arctan2(np.sin(lat), np.cos(lat) * np.cos(gap)), lat)
        closest = np.clip(closest, np.radians(lower[1]), np.radians(upper[1]))
        haversine = (
            np.sin((lat - closest) / 2) ** 2 + np.cos(lat) * np.cos(closest) * np.sin(gap / 2) ** 2
        )
        return 2 * EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(haversine, 1)))


def cartesian(coordinates: Array, spherical: bool) -> Array:
    """The coordinates as Cartesian points; on the sphere, in three dimensions and kilometres."""
    return EARTH_RADIUS * to_vectors(coordinates) if spherical else coordinates


def default_side(coordinates: Array, spherical: bool) -> float:
    """The side of a box that typically holds `_ROWS_PER_BOX` rows, or all if they are few."""
    points = cartesian(coordinates, spherical)
    extent = 1.01 * np.ptp(points, axis=0).max() or 1.0  # The outermost sites lie just inside.
    if len(points) < _FEWEST_BOXES * _ROWS_PER_BOX:
        return float(3 * EARTH_RADIUS if spherical else extent)
    sampled = points[np.lexsort(points.T)[:: len(points) // _SAMPLED]]
    radius = np.median(KDTree(points).query(sampled, [_ROWS_PER_BOX])[0])
    return float(
        np.clip(radius * _SIDE_OF_BALL[coordinates.shape[1]], extent / _MOST_ACROSS, extent)
    )


def _sphere_boxes(side: float) -> tuple[Array, Array]:
    """The lower and upper corners of boxes that cover the sphere, for a `side` in radians.

    There is a cap at each pole, and between the caps are bands that are cut into boxes.
    """
    if side > _WHOLE_SPHERE:
        return np.array([[-180.0, -90.0]]), np.array([[180.0, 90.0]])
    rim = np.arcsin(1 - side**2 / (2 * np.pi))
    edges = np.linspace(-rim, rim, max(round(2 * rim / side), 1) + 1)
    counts = np.maximum(np.round(2 * np.pi * np.diff(np.sin(edges)) / side**2), 1).astype(int)
    latitudes, corners = [-90, *np.degrees(edges), 90], []
    for count, south, north in zip([1, *counts, 1], latitudes, latitudes[1:]):
        cuts = np.linspace(-180, 180, count + 1)
        corners += [[(west, south), (east, north)] for west, east in pairwise(cuts)]
    return np.array(corners)[:, 0], np.array(corners)[:, 1]


def _check_count(count: float, side: float) -> None:
    if count > MAX_BOXES:
        raise ValueError(
            f"window={side:g} makes {count:,.0f} boxes, beyond the limit of {MAX_BOXES:,}. Use a "
            "larger window; with geometry='lonlat' it is in kilometres, not degrees."
        )


@dataclass(frozen=True)
class Tiling:
    """The boxes that hold any data, and the rows within the margin of each."""

    layout: WindowLayout
    rows: WindowRows
    side: float
    boxes: Boxes
    members: list[Array]
    """The training rows of each box's window: those in the box or within its margin."""
    home: Array
    """The box that each training row lies in; -1 for a row that is not used."""

    @classmethod
    def of(
        cls, layout: WindowLayout, rows: WindowRows, used: Array, side: float, margin: float
    ) -> "Tiling":
        """Cover the data with boxes. Only the rows numbered in `used` go into windows."""
        coordinates = layout.coordinates(rows)[used]
        boxes = Boxes.covering(coordinates, side, layout.spherical)
        near = [(used[index], distance) for index, distance in boxes.near(coordinates, margin)]
        occupied = np.flatnonzero([len(index) for index, _ in near])
        home = np.full(len(rows.spatial), -1)
        for box, (index, distance) in enumerate(near[k] for k in occupied):
            home[index[distance == 0]] = box
        return cls(layout, rows, side, boxes[occupied], [near[k][0] for k in occupied], home)

    def tasks(self, estimator: Any, trend: Any, targets: Targets, fewest: int) -> dict[int, Task]:
        """The task of each box whose window has at least `fewest` values of every output."""
        y, errors, boxes = targets.values, targets.errors, self.boxes
        measured = ~np.isnan(y).reshape(len(y), -1)
        longitudes = boxes.centres[:, 0].tolist() if boxes.spherical else [None] * len(boxes)
        roles = self.layout.roles(len(self.layout.covariates))
        return {
            box: Task(
                estimator,
                trend,
                self.rows[members],
                roles,
                y[members],
                errors[members],
                longitudes[box],
            )
            for box, members in enumerate(self.members)
            if measured[members].sum(axis=0).min() >= fewest
        }
