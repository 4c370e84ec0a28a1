"""A variability that changes smoothly across the map."""

from dataclasses import dataclass, replace

import numpy as np

from ..._mesh import Triangulation
from ..._model.matern_block import MaternBlock
from ..._typing import Array
from .part import Part, Situation


@dataclass(frozen=True, kw_only=True)
class LocalScale(Part):
    """A factor on the driving noise and on the nugget. `_inference.pilot.scale` finds it."""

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

    def n_piloted(self) -> float:
        return self.freedom

    def possible(self, situation: Situation) -> bool:
        return False

    def blocks(self, blocks: list[MaternBlock]) -> list[MaternBlock]:
        if not self.used:
            return blocks
        return [replace(block, scale=self.at(block.elements.mesh.points)) for block in blocks]

    def summary_line(self) -> str:
        if self.logs is None:
            return super().summary_line()
        least, most = np.exp([self.logs.min(), self.logs.max()])
        factor = f"a factor from {least:.2g} to {most:.2g}"
        return f"{self.name}: yes ({self.reason}), {factor}{self.evidence}"
