"""A prediction taken apart into the effects of the covariates and the field."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data.table import Table
from .._inference.prediction.predictor import Predictor
from .._inference.solution import Solution
from .._inference.trend import invert_information, square_root
from .._terms.effects import VaryingSlope
from .._typing import Array
from .encoding import Encoding

_RESERVED = ("intercept", "interactions", "further", "cycles", "field")


class TermPrediction(NamedTuple):
    mean: Array
    std: Array


@dataclass(frozen=True)
class TermPredictor:
    """All results have shape (n, p), in the user's units on the scale of any warp."""

    encoding: Encoding
    solution: Solution
    predictor: Predictor

    def at(self, table: Table) -> dict[str | int, TermPrediction]:
        encoding, terms = self.encoding, {}
        (sites, offset), values = encoding.sites(table), encoding.read(table)
        design = sites.design.copy()
        linear: dict[str | int, tuple[Array, ...]] = {}
        for j, name in enumerate(self._names(table)):
            own = self._linear(j, values[:, j], sites.points)
            linear[name] = tuple(map(np.add, linear.get(name, (0, 0, 0)), own))
        if encoding.cycles and sites.time is not None:
            columns = 0 * design
            linear["cycles"] = (
                encoding.cyclic(sites.points, sites.time, columns),
                columns,
                np.zeros(1),
            )
        for name, (mean, columns, variance) in linear.items():
            terms[name] = self._with_beta(mean, columns, variance)
            offset, design = offset - mean, design - columns
        field = self.predictor.marginal(replace(sites, design=0 * design, unknown=None))
        spread = np.sqrt(field.variance(False))
        return {
            "intercept": self._with_beta(offset, design, 0.0),
            **terms,
            "field": TermPrediction(encoding.scale * field.mean(), encoding.scale * spread),
        }

    def effect(self, j: int, x: Array, points: Array) -> TermPrediction:
        """That of covariate j, at values as `Encoding.read` gives them."""
        return self._with_beta(*self._linear(j, x, points))

    def _names(self, table: Table) -> list[str | int]:
        """Of the term that each covariate adds to."""
        own = [table.names[k] if table.names else k for k in self.encoding.roles.covariates]
        others = (self.encoding.covariates or [])[len(own) :]
        return [
            *(f"{name} (covariate)" if name in _RESERVED else name for name in own),
            *("interactions" if one.interaction else "further" for one in others),
        ]

    def _linear(self, j: int, x: Array, points: Array) -> tuple[Array, Array, Array | float]:
        """The effect at beta = 0, its design, and its further variance."""
        encoding = self.encoding
        centred = np.nan_to_num(x - encoding.covariates[j].centre) if encoding.covariates else x
        offset = np.outer(centred, encoding.base[:, 1 + j])
        design = np.multiply.outer(centred, encoding.basis[:, 1 + j])
        if not encoding.covariates:
            return offset, design, 0.0
        mean, unknown, *_ = encoding.shrunken(j, x, points, design)
        if encoding.effects and not encoding.covariates[j].has(VaryingSlope):
            # Centred on the training rows, or the intercept's error would swamp the effect's own.
            owner, training = encoding.refitted[0], self.solution.data.sites.design
            own = design.shape[-1] - len(owner) + np.flatnonzero(owner == j)
            design[..., own] -= training[..., own].mean(axis=0)
            mean -= [one.level for one in encoding.effects[j]]
        return offset + mean, design, unknown.sum(axis=-1)

    def _with_beta(self, offset: Array, design: Array, further: Array | float) -> TermPrediction:
        scale, variance = self.encoding.scale, ((design @ self._root) ** 2).sum(axis=-1) + further
        mean = offset + scale * (design @ self.solution.beta)
        return TermPrediction(mean, scale * np.sqrt(self.solution.inflation * variance))

    @cached_property
    def _root(self) -> Array:
        return square_root(invert_information(self.predictor.trend_information))
