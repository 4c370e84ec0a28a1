"""The local scale: a standard deviation that changes smoothly across the map."""

from collections.abc import Sequence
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
    """The outputs that have a local scale, or that may get one while the choice is open."""
    yields_to_ties: bool = estimate(False)
    """Whether an output with many tied values gets no local scale. That is so unless the user asks
    for one to be tried."""
    mesh: Triangulation | None = estimate()
    """The mesh on which the pilot estimated the factor."""
    logs: Array | None = estimate()
    """The factor's logarithm at the nodes of `mesh`, shape (nodes, p); 0 far from the data."""
    freedom: float = estimate(0.0)
    """The effective number of parameters in the factor, and in any covariate effects on the
    nugget."""

    def closed(self) -> Self:
        return replace(super().closed(), outputs=self.outputs if self.used else ())

    def at(self, points: Array) -> Array:
        """The factor at `points`, shape (n, p)."""
        assert self.mesh is not None and self.logs is not None
        return np.exp(self.mesh.locate(points).projector(self.mesh.n_nodes) @ self.logs)

    def blocks(self, blocks: list[MaternBlock]) -> list[MaternBlock]:
        """The fields with the factor on their driving noise."""
        if not self.used:
            return blocks
        return [replace(block, scale=self.at(block.elements.mesh.points)) for block in blocks]

    def summary_line(self, outputs: Sequence[str]) -> str:
        if self.logs is None:
            return self._sentence()
        least, most = np.exp([self.logs.min(), self.logs.max()])
        return self._sentence(f", with a factor from {least:.2g} to {most:.2g}")
