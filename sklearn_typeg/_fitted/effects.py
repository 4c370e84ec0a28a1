"""The shrunken effects of a fitted model, at any rows.

The pilot estimates them all. Those coefficients that the data determine best then join beta, under
their prior, and are estimated again with the field. The rest are held, with the pilot's variances.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._inference.pilot.regression import ColumnGroup, Estimate
from .._model.choice import AS_REQUESTED, AS_SPECIFIED, BY_BIC
from .._terms.covariates import Covariate
from .._terms.effects import Curve, VaryingSlope
from .._typing import Array

_MOST_REFITTED, _UP_TO_ROWS = 60, 300
"""Columns for each output. Each costs a solve in every step of the fit, and with more rows the
pilot's estimate gets as good, so the number then falls as their square root."""
_BEYOND = 0.5
"""Beyond the training range, the slope's uncertainty as a share of its typical size."""


class EffectAtRows(NamedTuple):
    """One covariate's, for one output."""

    mean: Array
    design: Array
    """The columns of its refitted coefficients."""
    held: Array
    """The variance of the others, and of a new level."""
    log_noise: Array
    """What it adds to the logarithm of the nugget."""


@dataclass(frozen=True)
class Coefficients:
    """Those of one covariate's terms for one output, in the user's units."""

    mean: Array
    std: Array
    prior_std: Array
    unit: Array
    """The root mean square of each column that is refitted, and zero for the others."""
    linear: Array
    """Shape (2, m): the intercept and the slope of the straight line nearest to each column."""
    level: float
    size: float
    """The mean and the standard deviation of the whole effect over the training rows."""
    note: str
    noise: Array | None = None
    """The coefficients of the same columns in the logarithm of the nugget, if it has any."""
    borrowed: Array | None = None
    """Shape (1 + q, m): what a weak curve adds to the intercept and to the slopes of all q
    covariates, beyond `linear`. It can stand in for another one, as a curve in x does for x²."""

    @property
    def n_refitted(self) -> int:
        return int(np.count_nonzero(self.unit))

    def at(self, covariate: Covariate, x: Array, terms: list[ColumnGroup]) -> EffectAtRows:
        (mean, held, log_noise), design = np.zeros((3, len(x))), [np.zeros((len(x), 0))]
        ends = np.cumsum([term.columns.shape[1] for term in terms], dtype=int)
        for term, own in zip(terms, np.split(np.arange(len(self.mean)), ends)):
            refitted = self.unit[own] > 0
            mean += term.columns @ self.mean[own]
            log_noise += 0 if self.noise is None else term.columns @ self.noise[own]
            held += term.columns**2 @ (self.std[own] ** 2 * ~refitted)
            if refitted.any():
                design.append(term.columns[:, refitted] / self.unit[own][refitted])
        if covariate.levels:
            held += (x >= len(covariate.levels)) * self.prior_std[0] ** 2
        return EffectAtRows(mean, np.hstack(design), held, log_noise)


def coefficients_of(
    covariates: list[Covariate],
    values: Array,
    terms: list[list[ColumnGroup]],
    estimates: list[Estimate],
) -> list[Coefficients]:
    """One output's, by covariate, from the pilot's estimates at the training rows."""
    flat = [term for own in terms for term in own]
    signals = [x.signal for term, x in zip(flat, estimates) if not term.is_sparse]
    most = int(_MOST_REFITTED * min(np.sqrt(_UP_TO_ROWS / len(values)), 1))
    least = np.sort(np.concatenate([*signals, np.ones(most + 1)]))[-most - 1]
    each, plane, found = iter(estimates), _Plane(covariates, values), []
    for covariate, x, own in zip(covariates, values.T, terms):
        pairs = list(zip(own, each))
        coefficients = _coefficients(covariate, x, pairs, least)
        found.append(replace(coefficients, borrowed=plane.borrowed(covariate, x, pairs)))
    return found


class _Plane:
    """Least squares on all the covariates of X whose effects are "auto".

    With a ridge of one row, collinear ones cannot magnify a chance correlation with a curve to
    more than about half of that curve's size.
    """

    def __init__(self, covariates: list[Covariate], values: Array) -> None:
        self._used = np.array([self._takes(x) for x in covariates])
        moments = np.array([(x.centre, x.spread) for x in covariates])
        self._centres, self._spreads = moments[self._used].T
        self._scores = np.nan_to_num((values[:, self._used] - self._centres) / self._spreads)
        self._inverse = np.linalg.inv(self._scores.T @ self._scores + np.eye(self._used.sum()))

    @staticmethod
    def _takes(covariate: Covariate) -> bool:
        return covariate.is_adaptive and not covariate.is_plain and covariate.further is None

    def borrowed(
        self, covariate: Covariate, x: Array, pairs: list[tuple[ColumnGroup, Estimate]]
    ) -> Array | None:
        """See `Coefficients`."""
        weak = [term.kind == "curve" and not own.is_strong for term, own in pairs]
        if not (any(weak) and self._takes(covariate)):
            return None
        blocks = []
        for (term, _), is_weak in zip(pairs, weak):
            level, slope = _nearest_line(x, term.columns)
            bends = is_weak * np.nan_to_num(term.columns - level - np.outer(x, slope))
            slopes = self._inverse @ (self._scores.T @ bends) / self._spreads[:, None]
            blocks.append(np.vstack([-self._centres @ slopes, slopes]))
        borrowed = np.zeros((1 + len(self._used), sum(one.shape[1] for one in blocks)))
        borrowed[np.append(True, self._used)] = np.hstack(blocks)
        return borrowed


def _nearest_line(x: Array, columns: Array) -> tuple[Array, Array]:
    """The intercept and the slope of each column, over the rows without a gap."""
    known = ~np.isnan(x)
    centred = np.nan_to_num(x - x[known].mean())
    slope = centred @ columns / (centred @ centred)
    return columns[known].mean(axis=0) - slope * x[known].mean(), slope


def with_noise(
    coefficients: list[Coefficients], terms: list[list[ColumnGroup]], estimates: list[Estimate]
) -> list[Coefficients]:
    """The same, with `estimates` of their effects on the nugget. Later interactions have none."""
    each = iter(estimates)
    means = [[estimate.mean for _, estimate in zip(own, each)] for own in terms]
    return [
        replace(x, noise=np.concatenate(own)) if own else x for x, own in zip(coefficients, means)
    ]


def _coefficients(
    covariate: Covariate, x: Array, pairs: list[tuple[ColumnGroup, Estimate]], least: float
) -> Coefficients:
    known, parts, effect = ~np.isnan(x), [np.zeros((6, 0))], np.zeros(len(x))
    for term, own in pairs:
        unit = np.sqrt((term.columns**2).mean(axis=0)) * (own.signal > least) * (not term.is_sparse)
        level = slope = 0 * own.mean
        if not covariate.levels:
            level, slope = _nearest_line(x, term.columns)
        parts.append(np.array([own.mean, own.std, 0 * unit + own.prior_std, unit, level, slope]))
        effect += term.columns @ own.mean
    table, size = np.hstack(parts), float(effect[known].std())
    mean, std, prior_std, unit = table[:4]
    note = _note(covariate, pairs, size)
    return Coefficients(mean, std, prior_std, unit, table[4:], float(effect.mean()), size, note)


def _note(covariate: Covariate, pairs: list[tuple[ColumnGroup, Estimate]], size: float) -> str:
    """What the summary says of one covariate's effect on one output."""
    if interaction := covariate.interaction:
        how = f"({BY_BIC}); {interaction.evidence}" if interaction.evidence else f"({AS_SPECIFIED})"
        return f"adds {pairs[0][1].mean[0]:.3g} {how}"
    curve = next((estimate for group, estimate in pairs if group.kind == "curve"), None)
    note = "straight"
    if covariate.levels:
        note = f"{len(covariate.levels):,} levels"
    elif covariate.has(VaryingSlope):
        note = "a slope that varies across the map"
    elif covariate.has(Curve):
        note = "curved" if curve and curve.is_strong else "straight or nearly so"
        if curve and curve.decision:
            note += f" ({BY_BIC}); {curve.decision}"
        elif curve:
            note += f" ({AS_SPECIFIED if covariate.is_adaptive else AS_REQUESTED})"
    return f"{note}; standard deviation {size:.3g}" + "; with gaps" * covariate.has_gaps


def unknown_share(covariate: Covariate, x: Array) -> tuple[Array, Array]:
    """What a gap or extrapolation leaves unknown, in variances of the effect; and who shares it."""
    beyond = np.zeros(len(x))
    if covariate.ranks is not None and (covariate.has(Curve) or covariate.has(VaryingSlope)):
        beyond = np.nan_to_num(x - np.clip(x, *covariate.ranks[0, [0, -1]])) / covariate.spread
    keys = np.where(np.isnan(x), 2 + np.arange(len(x)), np.sign(beyond))
    return np.isnan(x) + (_BEYOND * beyond) ** 2, keys


def effects_at(
    covariate: Covariate, x: Array, points: Array, by_output: list[Coefficients]
) -> list[EffectAtRows]:
    terms = covariate.groups(x, points)
    return [own.at(covariate, x, terms) for own in by_output]
