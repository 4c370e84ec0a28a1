"""How one output depends on each earlier one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._data.table import ExtraCovariate, Table
from ..._typing import Array
from ..model import FittedModel

_KNOTS = 150
"""The number of knots that tabulate a parent's effect: so many by rank, and again by value."""
_FAR = 1e4
"""How far beyond the training range the outermost knots lie, in multiples of that range."""


@dataclass(frozen=True)
class Parent:
    """An earlier output's effect on a later one, its child, as a function of its warped value.

    The child sees that value clipped to the parent's bounds.
    """

    output: int
    """The parent's column in y."""
    limits: Array
    """The parent's lower and upper bounds, on its warped scale."""
    centre: float
    slope: float
    """The slope of the straight line nearest to the effect."""
    size: float
    """The effect's standard deviation over the training rows."""
    knots: Array
    curve: Array | None
    """The effect at the `knots`; None if it is linear."""
    log_noise: Array | None
    """The effect on the logarithm of the child's nugget at the `knots`, if there is one."""

    def recorded(self, z: Array) -> Array:
        """The parent's warped values z as they would be recorded: clipped to its bounds."""
        return np.clip(z, *self.limits)

    def effect(self, z: Array) -> Array:
        """The effect on the child at the parent's warped values z, up to a constant."""
        if self.curve is None:
            return self.slope * self.recorded(z)
        return np.interp(self.recorded(z), self.knots, self.curve)

    def slope_at(self, z: Array) -> Array:
        """The effect's slope at z, by a central difference."""
        step = (self.knots[-2] - self.knots[1]) / _KNOTS or 1.0
        return (self.effect(z + step) - self.effect(z - step)) / (2 * step)

    def noise_effect(self, z: Array) -> Array:
        """The effect at z on the logarithm of the child's nugget, up to a constant."""
        if self.log_noise is None:
            return np.zeros(z.shape)
        return np.interp(self.recorded(z), self.knots, self.log_noise)

    @property
    def is_linear(self) -> bool:
        """Whether the effect is linear, unbounded, and leaves the child's nugget alone."""
        return self.curve is None and self.log_noise is None and all(np.isinf(self.limits))


def with_parents(
    table: Table,
    values: Array,
    kind: str = "",
    names: Sequence[str] = (),
    doubt: Array | None = None,
) -> Table:
    """X with the parents' `values`, shape (n, parents), as further covariates.

    Only a fit needs the `kind` of effect, the parents' `names`, and `doubt`, which is each value's
    error variance as a share of its output's variance.
    """
    parents, doubt = Table(values, names), np.zeros(values.shape) if doubt is None else doubt
    return table.with_further(
        ExtraCovariate(parents, j, kind, True, x) for j, x in enumerate(doubt.T)
    )


def limits_of(model: FittedModel) -> Array:
    """An output's bounds on its warped scale."""
    return model.transform.warp(model.transform.bounds)[:, 0]


def warped_variance(model: FittedModel) -> float:
    """The variance of an output's warped values, of which `Filled.doubt` is a share."""
    return float(np.nanvar(model.transform.warp(model.training_values()))) or 1.0


def parents_of(model: FittedModel, earlier: Sequence[tuple[int, FittedModel]]) -> list[Parent]:
    """An output's parents, from its `model` and the `earlier` (output, model) pairs in order."""
    encoding, beta = model.encoding, model.solution.beta
    of_parents = [(j, x) for j, x in enumerate(encoding.covariates or ()) if x.is_parent]
    slopes, parents = encoding.all_coefficients(beta)[0, 1:], []
    for (j, covariate), (output, other) in zip(of_parents, earlier):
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
    """The parents' total effect at their `samples`, less that at their `reference` values."""
    pairs = zip(parents, reference.T)
    return sum((x.effect(samples[x.output]) - x.effect(at)[:, None] for x, at in pairs), 0.0)
