"""A prediction taken apart into the effects of the covariates and the field."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data.table import Table
from .._inference.prediction.predictor import Predictor
from .._inference.solution import Solution
from .._inference.trend import covariance_root
from .._terms.covariates import CovariateValues
from .._terms.effects import VaryingSlope
from .._typing import Array
from .encoding import Encoding

_RESERVED = ("intercept", "interactions", "further", "cycles", "field")
"""The names of the terms that are not single covariates. A column of that name gets a suffix."""


class TermPrediction(NamedTuple):
    """The posterior mean and standard deviation of one additive term, each of shape (n, p)."""

    mean: Array
    std: Array


@dataclass(frozen=True)
class TermPredictor:
    """Splits a fitted model's predictions into additive terms.

    All results have shape (n, p), and are in the user's units on the scale of any warp.
    """

    encoding: Encoding
    solution: Solution
    predictor: Predictor

    def at(self, table: Table) -> dict[str | int, TermPrediction]:
        """The intercept, each effect, any cycles and the field at the rows of X, by name."""
        encoding, terms = self.encoding, {}
        sites, offset = encoding.sites(table, self.solution.data.sites)
        values = encoding.read(table)
        design = sites.design.copy()
        linear: dict[str | int, tuple[Array, ...]] = {}
        others = CovariateValues(encoding.covariates or (), values)
        for j, name in enumerate(self._names(table)):
            effect = self.linear(j, values[:, j], sites.points, others)
            linear[name] = tuple(map(np.add, linear.get(name, (0, 0, 0)), effect))
        if encoding.cycles and sites.time is not None:
            columns = 0 * design
            mean, unknown, *_ = encoding.cyclic(sites.points, sites.time, columns)
            linear["cycles"] = mean, columns, (unknown**2).sum(axis=-1)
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
        """The effect of covariate j, at values x as `Encoding.read` gives them."""
        return self._with_beta(*self.linear(j, x, points))

    def _names(self, table: Table) -> list[str | int]:
        """The name of the term to which each covariate contributes."""
        names = [table.names[k] if table.names else k for k in self.encoding.roles.covariates]
        others = (self.encoding.covariates or [])[len(names) :]
        return [
            *(f"{name} (covariate)" if name in _RESERVED else name for name in names),
            *("interactions" if covariate.interaction else "further" for covariate in others),
        ]

    def linear(
        self, j: int, x: Array, points: Array, others: CovariateValues | None = None
    ) -> tuple[Array, Array, Array]:
        """Covariate j's effect at beta = 0, its design, and its variance apart from beta's."""
        encoding = self.encoding
        centred = np.nan_to_num(x - encoding.covariates[j].centre) if encoding.covariates else x
        offset = np.outer(centred, encoding.base[:, 1 + j])
        design = np.multiply.outer(centred, encoding.basis[:, 1 + j])
        if not encoding.covariates:
            return offset, design, 0 * offset
        mean, unknown, *_ = encoding.shrunken(j, x, points, design, others)
        if encoding.effects and not encoding.covariates[j].has(VaryingSlope):
            # Centre on the training rows, or the intercept's error would swamp the effect's.
            owner, training = encoding.refitted[0], self.solution.data.sites.design
            refitted = design.shape[-1] - len(owner) + np.flatnonzero(owner == j)
            design[..., refitted] -= training[..., refitted].mean(axis=0)
            mean -= [effect.level for effect in encoding.effects[j]]
        return offset + mean, design, (unknown**2).sum(axis=-1)

    def _with_beta(self, offset: Array, design: Array, further: Array | float) -> TermPrediction:
        """The term ``offset + scale * design @ beta``, with a `further` internal variance."""
        scale, variance = self.encoding.scale, ((design @ self._root) ** 2).sum(axis=-1) + further
        mean = offset + scale * (design @ self.solution.beta)
        return TermPrediction(mean, scale * np.sqrt(self.solution.inflation * variance))

    @cached_property
    def _root(self) -> Array:
        """A square root of beta's posterior covariance matrix."""
        return covariance_root(self.predictor.trend_information)
