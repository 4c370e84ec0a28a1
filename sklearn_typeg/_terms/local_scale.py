"""A variability that changes smoothly across the map."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._mesh import Triangulation
from .._model.choice import Choice, estimate
from .._model.matern_block import MaternBlock
from .._typing import Array


@dataclass(frozen=True, kw_only=True)
class LocalScale(Choice):
    """A factor on the driving noise and on the nugget, which the pilot estimates."""

    name = "local_scale"
    meaning = "a variability that changes across the map"

    outputs: tuple[int, ...] = ()
    """The outputs that have one, or that may have one while the choice is open."""
    yields_to_ties: bool = estimate(False)
    """Whether an output with many ties goes without, as it does unless the user asks for a try."""
    mesh: Triangulation | None = estimate()
    logs: Array | None = estimate()
    """The factor's logarithm at the nodes of that mesh, (nodes, p). Far from the data it is 0."""
    freedom: float = estimate(0.0)
    """The number of parameters that it is worth, with any effects on the nugget."""

    def closed(self) -> Self:
        return replace(super().closed(), outputs=self.outputs if self.used else ())

    def at(self, points: Array) -> Array:
        assert self.mesh is not None and self.logs is not None
        return np.exp(self.mesh.locate(points).projector(self.mesh.n_nodes) @ self.logs)

    def blocks(self, blocks: list[MaternBlock]) -> list[MaternBlock]:
        """The fields with the factor on their driving noise."""
        if not self.used:
            return blocks
        return [replace(block, scale=self.at(block.elements.mesh.points)) for block in blocks]

    def summary_line(self) -> str:
        if self.logs is None:
            return super().summary_line()
        least, most = np.exp([self.logs.min(), self.logs.max()])
        factor = f"a factor from {least:.2g} to {most:.2g}"
        return f"{self.name}: yes ({self.reason}), {factor}{self.evidence}"
