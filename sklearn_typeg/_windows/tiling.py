"""Cutting the region into boxes, and the training rows into windows."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._data.targets import Targets
from .._mesh.frame import EARTH_RADIUS, to_vectors
from .._typing import Array
from .layout import WindowLayout, WindowRows
from .task import Task

MAX_BOXES = 200_000
_ROWS_PER_BOX, _FEWEST_BOXES, _MOST_ACROSS = 200, 4, 50
"""By default: enough rows for a fit, unless that makes hardly any boxes or thousands."""
_SIDE_OF_BALL = {1: 2, 2: 1.77, 3: 1.61}
"""The side of the cube with the volume of the unit ball."""
_SAMPLED = 500
"""Sites around which the density is measured."""
_TALL, _WHOLE_SPHERE = 60, 2.5
"""Degrees of latitude beyond which a box's corners do not bound it, and the side in radians at
which two caps would overlap."""


@dataclass(frozen=True)
class Boxes:
    """Squares or cubes, or on the sphere ranges of longitude and latitude. Lengths are km there."""

    lower: Array
    upper: Array
    spherical: bool

    @classmethod
    def covering(cls, coordinates: Array, side: float, spherical: bool) -> "Boxes":
        """A grid centred on the coordinates, or the whole sphere."""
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
        centres = (self.lower + self.upper) / 2
        if self.spherical:
            north, south = self.upper[:, 1] == 90, self.lower[:, 1] == -90
            centres[north & ~south, 1], centres[south & ~north, 1] = 90, -90
        return centres

    def near(self, coordinates: Array, reach: float) -> list[tuple[Array, Array]]:
        """For each box, the rows within `reach` of it, and their distances; zero inside."""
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
        lower, upper = self.lower[box], self.upper[box]
        if not self.spherical:
            outside = np.abs(coordinates - np.clip(coordinates, lower, upper)).max(axis=1)
            return np.where(outside > 1e-6 * (upper - lower).max(), outside, 0.0)
        turn = np.abs((coordinates[:, 0] - (lower[0] + upper[0]) / 2 + 180) % 360 - 180)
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
    return EARTH_RADIUS * to_vectors(coordinates) if spherical else coordinates


def default_side(coordinates: Array, spherical: bool) -> float:
    """The side of a box that typically holds `_ROWS_PER_BOX` rows, or all if they are few."""
    points = cartesian(coordinates, spherical)
    whole = 1.01 * np.ptp(points, axis=0).max() or 1.0  # The outermost sites lie just inside.
    if len(points) < _FEWEST_BOXES * _ROWS_PER_BOX:
        return float(3 * EARTH_RADIUS if spherical else whole)
    some = points[np.lexsort(points.T)[:: len(points) // _SAMPLED]]
    radius = np.median(KDTree(points).query(some, [_ROWS_PER_BOX])[0])
    return float(np.clip(radius * _SIDE_OF_BALL[coordinates.shape[1]], whole / _MOST_ACROSS, whole))


def _sphere_boxes(side: float) -> tuple[Array, Array]:
    """A cap at each pole, and between them bands cut into boxes; `side` is in radians."""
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
    home: Array
    """The box that each training row lies in."""

    @classmethod
    def of(
        cls, layout: WindowLayout, rows: WindowRows, used: Array, side: float, margin: float
    ) -> "Tiling":
        """Only the rows numbered in `used` go into windows."""
        coordinates = layout.coordinates(rows)[used]
        boxes = Boxes.covering(coordinates, side, layout.spherical)
        near = [(used[own], distance) for own, distance in boxes.near(coordinates, margin)]
        occupied = np.flatnonzero([len(own) for own, _ in near])
        home = np.full(len(rows.spatial), -1)
        for box, (own, distance) in enumerate(near[k] for k in occupied):
            home[own[distance == 0]] = box
        return cls(layout, rows, side, boxes[occupied], [near[k][0] for k in occupied], home)

    def tasks(self, estimator: Any, trend: Any, targets: Targets, fewest: int) -> dict[int, Task]:
        """By box, for those that have at least `fewest` values of every output."""
        y, errors, boxes = targets.values, targets.errors, self.boxes
        measured = ~np.isnan(y).reshape(len(y), -1)
        longitudes = boxes.centres[:, 0].tolist() if boxes.spherical else [None] * len(boxes)
        roles = self.layout.roles(len(self.layout.covariates))
        return {
            box: Task(estimator, trend, self.rows[own], roles, y[own], errors[own], longitudes[box])
            for box, own in enumerate(self.members)
            if measured[own].sum(axis=0).min() >= fewest
        }
