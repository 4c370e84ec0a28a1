"""A field that ends at a shore."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..._model.matern_block import MaternBlock
from ..._typing import Values
from .part import Part, Situation

_CLOSE = 0.15
"""A change in log kappa that moves no standard deviation by more than about as much."""


@dataclass(frozen=True, kw_only=True)
class Domain(Part):
    """The mesh has the shore. This levels the variance, which would pile up along it."""

    name = "domain"

    kappas: Values = field(default_factory=dict)
    """Those of each field for which the variance is level. They follow the fit in rounds."""
    isotropic: bool = False
    """Whether the levelling ignores the mesh's metric, as in some models of formats 2 and 3."""

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self | None:
        return None if arguments["domain"] is None else replace(cls.asked(True), used=True)

    def adapted_to(self, values: Values) -> Self | None:
        wanted = {name: x for name, x in values.items() if name.endswith("kappa")}
        suits = wanted.keys() <= self.kappas.keys() and all(
            np.abs(np.log(kappa / self.kappas[name])).max() < _CLOSE
            for name, kappa in wanted.items()
        )
        return None if suits else replace(self, kappas=wanted)

    def blocks(self, blocks: list[MaternBlock]) -> list[MaternBlock]:
        return [
            replace(
                x,
                levelled_at=self.kappas.get(x.prefix + "kappa"),
                levelled_isotropically=self.isotropic,
            )
            for x in blocks
        ]

    def possible(self, situation: Situation) -> bool:
        return False

    def summary_line(self) -> str:
        return "domain: the mesh ends at its shore"
