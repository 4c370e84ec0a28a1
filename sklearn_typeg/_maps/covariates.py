"""The values of covariate rasters at the quadrature points of block averages over polygons."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from .._data.quadrature import Quadrature
from .._typing import Array
from .._warnings import warn
from .grid import Grid
from .inputs import Inputs
from .raster import have_data, layers_of


@dataclass(frozen=True)
class Covariates:
    """The raster layers that give a block average its covariates, each in the grid's shape."""

    grid: Grid
    layers: dict[Hashable, Array]
    valid: Array
    """A mask of the cells in which every layer has data."""

    @classmethod
    def of(cls, inputs: Inputs, grid: Grid, names: list[Hashable]) -> "Covariates":
        layers = layers_of(inputs, grid, names)
        return cls(grid, layers, have_data(layers.values(), grid.shape))

    def example(self) -> dict[Hashable, Array]:
        """Each layer's value in the first cell in which all layers have data."""
        return {name: layer.flat[self.valid.argmax()] for name, layer in self.layers.items()}

    def cell_area(self, crs: str | None) -> float:
        """The area of the grid's middle cell in the units of `crs`; infinite if it is unknown."""
        if min(self.grid.shape) < 2:
            return np.inf
        row, column = ((count - 1) // 2 for count in self.grid.shape)
        corners = self.grid.places(row + np.array([0, 1, 0]), column + np.array([0, 0, 1]), crs)
        area = abs(np.linalg.det(corners[1:] - corners[0])) if np.isfinite(corners).all() else 0
        return float(area) or np.inf

    def at(self, rule: Quadrature, crs: str | None) -> tuple[Quadrature, dict[Hashable, Array]]:
        """The quadrature points at which all layers have data, and each layer's values there.

        A polygon without any data is refused, and a polygon with partial data gets a warning.
        """
        rows, columns = self.grid.cells_at(rule.places, crs)
        known = (rows >= 0) & (columns >= 0) & self.valid[rows, columns]
        shares = np.bincount(rule.polygon, rule.area * known) / np.bincount(rule.polygon, rule.area)
        if not shares.all():
            raise ValueError(
                f"like has no data of {list(self.layers)} within polygon {shares.argmin()}. Drop "
                "it, or check that the two overlap and have the right CRS."
            )
        if not known.all():
            warn(
                f"like has no data in part of {len(set(rule.polygon[~known]))} polygon(s), and in "
                f"{1 - shares.min():.1%} of polygon {shares.argmin()}. Only the rest is averaged."
            )
        return rule[known], {
            name: x[rows[known], columns[known]] for name, x in self.layers.items()
        }
