"""A field that ends at a shore."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._model.choice import Choice, estimate
from .._model.matern_block import MaternBlock
from .._typing import Values

_CLOSE = 0.15
"""The change in log kappa below which the variance is not levelled again. Such a change moves no
standard deviation by more than about the same share."""


@dataclass(frozen=True, kw_only=True)
class Domain(Choice):
    """The polygons within which a field exists.

    The field's variance would pile up at the shore, so it is levelled: rescaled to be even.
    """

    name = "domain"
    meaning = "correlation goes round the outside of a polygon"

    polygons: tuple[Any, ...]
    """The rings of each polygon, as nested tuples of the user's coordinates."""
    wanted: bool | None = True
    kappas: Values = estimate({})
    """The kappa at which each field's variance is levelled, by parameter name. These values follow
    the fit's estimates in rounds."""
    isotropic: bool = estimate(False)
    """Whether the levelling ignores the mesh's metric, as in some models of formats 2 and 3."""

    def adapted_to(self, values: Values) -> Self | None:
        """A copy that is levelled at the kappas in `values`, or None if it is already near them."""
        wanted = {name: x for name, x in values.items() if name.endswith("kappa")}
        suits = wanted.keys() <= self.kappas.keys() and all(
            np.abs(np.log(kappa / self.kappas[name])).max() < _CLOSE
            for name, kappa in wanted.items()
        )
        return None if suits else replace(self, kappas=wanted)

    def blocks(self, blocks: list[MaternBlock]) -> list[MaternBlock]:
        """The fields with their variance levelled."""
        return [
            replace(
                x,
                levelled_at=self.kappas.get(x.prefix + "kappa"),
                levelled_isotropically=self.isotropic,
            )
            for x in blocks
        ]

    def summary_line(self, outputs: Sequence[str]) -> str:
        return "The mesh ends at the boundary of the region (domain), so correlation goes round it."
