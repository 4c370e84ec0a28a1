"""How one output depends on each earlier one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._data.table import Further, Table
from ..._typing import Array
from ..model import FittedModel

_KNOTS, _FAR = 150, 1e4
"""Of an effect's table, both by rank and by value; and how many ranges beyond them it reaches."""


@dataclass(frozen=True)
class Parent:
    """Its effect, as a function of its warped value. A child sees that value within any bounds."""

    output: int
    limits: Array
    centre: float
    slope: float
    """That of the nearest straight line."""
    size: float
    """The effect's standard deviation over the training rows."""
    knots: Array
    curve: Array | None
    log_noise: Array | None
    """Tables at the knots: of the effect unless it is straight, and of any on the nugget."""

    def recorded(self, z: Array) -> Array:
        return np.clip(z, *self.limits)

    def effect(self, z: Array) -> Array:
        """Up to a constant."""
        if self.curve is None:
            return self.slope * self.recorded(z)
        return np.interp(self.recorded(z), self.knots, self.curve)

    def slope_at(self, z: Array) -> Array:
        step = (self.knots[-2] - self.knots[1]) / _KNOTS or 1.0
        return (self.effect(z + step) - self.effect(z - step)) / (2 * step)

    def noise_effect(self, z: Array) -> Array:
        """On the logarithm of the child's nugget, up to a constant."""
        if self.log_noise is None:
            return np.zeros(z.shape)
        return np.interp(self.recorded(z), self.knots, self.log_noise)

    @property
    def is_linear(self) -> bool:
        return self.curve is None and self.log_noise is None and all(np.isinf(self.limits))


def with_parents(
    table: Table,
    values: Array,
    kind: str = "",
    names: Sequence[str] = (),
    doubt: Array | None = None,
) -> Table:
    """X with the parents' `values`, shape (n, parents). Only a fit needs the other arguments."""
    own, doubt = Table(values, names), np.zeros(values.shape) if doubt is None else doubt
    return table.with_further(Further(own, j, kind, True, x) for j, x in enumerate(doubt.T))


def limits_of(model: FittedModel) -> Array:
    """An output's bounds on its warped scale."""
    return model.transform.warp(model.transform.bounds)[:, 0]


def spread_of(model: FittedModel) -> float:
    """The variance of an output's warped values, of which `Filled.doubt` is a share."""
    return float(np.nanvar(model.transform.warp(model.training_values()))) or 1.0


def parents_of(model: FittedModel, earlier: Sequence[tuple[int, FittedModel]]) -> list[Parent]:
    """From an output's own model, and the earlier outputs with theirs."""
    encoding, beta = model.encoding, model.solution.beta
    own = [(j, one) for j, one in enumerate(encoding.covariates or ()) if one.is_parent]
    slopes, parents = encoding.all_coefficients(beta)[0, 1:], []
    for (j, covariate), (output, other) in zip(own, earlier):
        assert covariate.ranks is not None
        quantiles = covariate.ranks[0]
        low, high, places = quantiles[0], quantiles[-1], np.arange(len(quantiles))
        by_rank = np.interp(np.linspace(0, places[-1], _KNOTS), places, quantiles)
        inner, far = np.union1d(by_rank, np.linspace(low, high, _KNOTS)), _FAR * (high - low) or 1.0
        knots, curve, log_noise, size = np.r_[low - far, inner, high + far], None, None, 0.0
        if encoding.effects and not covariate.is_plain:
            design, fitted = np.zeros((len(knots), 1, len(beta))), encoding.effects[j][0]
            mean, _, _, logs = encoding.shrunken(j, knots, knots[:, None], design)
            if covariate.n_cosines > 1:
                curve = (mean + encoding.scale * (design @ beta))[:, 0]
            log_noise, size = None if fitted.noise is None else logs[:, 0], fitted.size
        line = covariate.centre, slopes[j], size
        parents.append(Parent(output, limits_of(other), *line, knots, curve, log_noise))
    return parents


def effect_of(parents: list[Parent], samples: dict[int, Array], reference: Array) -> Array | float:
    """That of `samples` of the outputs, less that at the parents' `reference` values."""
    each = zip(parents, reference.T)
    return sum((x.effect(samples[x.output]) - x.effect(at)[:, None] for x, at in each), 0.0)
