"""A variability that changes smoothly across the map."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._mesh import Triangulation
from ..._model.matern_block import MaternBlock
from ..._typing import Array, Values
from ..parameters import Parameters
from ..units import Units
from .part import Part, Situation


@dataclass(frozen=True, kw_only=True)
class LocalScale(Part):
    """A factor on the driving noise and on the nugget. `_inference.gaussian.scale` finds it."""

    name = "local_scale"

    mesh: Triangulation | None = None
    logs: Array | None = None
    """Of the factor, at the nodes of that mesh; shape (nodes, p). It is one far from the data."""
    freedom: float = 0.0
    """The number of parameters that it is worth."""
    outputs: Array | bool = True
    """Which outputs may have one."""

    def at(self, points: Array) -> Array:
        assert self.mesh is not None and self.logs is not None
        return np.exp(self.mesh.locate(points).projector(self.mesh.n_nodes) @ self.logs)

    def units(self, units: Units) -> Values:
        return {}

    def holding(self, fixed: Values, dimension: int) -> Self:
        return self

    def n_surveyed(self) -> float:
        return self.freedom

    def possible(self, situation: Situation) -> bool:
        return False

    def parameters(self, situation: Situation) -> Parameters:
        return {}

    def blocks(self, blocks: list[MaternBlock]) -> list[MaternBlock]:
        if not self.used:
            return blocks
        return [replace(block, scale=self.at(block.elements.mesh.points)) for block in blocks]

    def attributes(self, values: Values, units: Units) -> Values:
        return {}

    def choice(self) -> dict[str, bool]:
        return {}

    def summary_line(self) -> str:
        if self.logs is None:
            return super().summary_line()
        least, most = np.exp([self.logs.min(), self.logs.max()])
        return f"{super().summary_line()}, a factor from {least:.2g} to {most:.2g}"
