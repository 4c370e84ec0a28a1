"""The support of rows that observe the field's average over a polygon.

Each polygon is cut into *pieces*, and its average is the weighted mean of the field at their
centroids. The *districts* are the training polygons. Where they overlap, a place belongs to the
smallest one that covers it.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import ranges
from .._mesh.nodes import thin
from .._typing import Array

_PIECES_PER_NODE = 2
"""The pieces for each node of an automatic mesh. The pieces could not average a finer mesh."""
_PACKING = 0.7
"""The number of points in a unit square, once they have been thinned to lie one unit apart."""


@dataclass(frozen=True)
class Support:
    """The pieces of some polygons in internal coordinates, and the polygon of each row."""

    points: Array
    """The pieces' centroids, polygon by polygon."""
    shares: Array
    """Each piece's share of its polygon's area."""
    district: Array
    """The district that each piece lies in, or -1."""
    starts: Array
    """The index of each polygon's first piece, and lastly the number of pieces."""
    spacing: Array
    """The side of each polygon's square piece of the intended size."""
    polygon: Array
    """Each row's polygon, or -1 for a row that is a point."""

    def __getitem__(self, rows: Array | slice) -> "Support":
        return replace(self, polygon=self.polygon[rows])

    @property
    def counts(self) -> Array:
        """The number of pieces in each row. A point is one piece."""
        return np.append(np.diff(self.starts), 1)[self.polygon]

    def pieces(self) -> tuple[Array, Array]:
        """The row of each piece of every row, and the piece's index, which is -1 for a point."""
        firsts = np.append(self.starts[:-1], -1)[self.polygon]
        return np.repeat(np.arange(len(firsts)), self.counts), ranges(firsts, self.counts)

    def distinct_pieces(self) -> tuple[Array, Array]:
        """The pieces of the rows' distinct polygons, and each one's polygon."""
        used = np.unique(self.polygon[self.polygon >= 0])
        row, piece = replace(self, polygon=used).pieces()
        return piece, used[row]

    def mesh_sites(self, points: Array) -> Array:
        """The sites that a mesh must resolve: the rows' own `points`, and a few in each polygon."""
        piece, polygon = self.distinct_pieces()
        radii, alone = (
            np.sqrt(_PACKING * _PIECES_PER_NODE) * self.spacing[polygon],
            self.polygon < 0,
        )
        order = np.argsort(radii, kind="stable")
        sites = np.vstack([points[alone], self.points[piece[order]]])
        return sites[thin(sites, np.append(np.zeros(alone.sum()), radii[order]))]
