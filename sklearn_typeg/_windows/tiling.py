"""Cutting the training rows into windows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.targets import Targets
from .._typing import Array
from .boxes import Boxes
from .layout import WindowLayout, WindowRows
from .task import Task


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
