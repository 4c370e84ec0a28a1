"""The covariates' shrunken effects in a fitted model, evaluated at any rows.

The pilot estimates all their coefficients, and those estimates are only the origin from which beta
is measured. A coefficient is *held* at that origin, with the pilot's variance, only if the data say
next to nothing of it, or if it is one of too many to afford.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from .._inference.pilot.regression import Basis, ColumnGroup, Estimate
from .._model.choice import AS_REQUESTED, AS_SPECIFIED, BY_BIC, grounds
from .._terms.covariates import Covariate, with_products
from .._terms.effects import Curve, VaryingSlope
from .._terms.hinges import HingeProduct
from .._terms.interactions import Interactions
from .._typing import Array


class EffectAtRows(NamedTuple):
    """One covariate's shrunken effect on one output, at some rows."""

    mean: Array
    """The effect at the pilot's estimates, in the user's units."""
    design: Array
    """The design columns of the refitted coefficients."""
    held: Array
    """The variance due to the held coefficients, and to a level that the fit did not see."""
    log_noise: Array
    """What the covariate adds to the logarithm of the nugget's standard deviation."""


@dataclass(frozen=True)
class Coefficients:
    """The pilot's m coefficients of one covariate's effect on one output, in the user's units."""

    mean: Array
    std: Array
    prior_std: Array
    unit: Array
    """The root mean square of each column that is refitted, and zero for the others."""
    linear: Array
    """The intercept and the slope of the straight line nearest to each column, shape (2, m)."""
    level: float
    """The mean of the whole effect over the training rows."""
    size: float
    """The standard deviation of the whole effect over the training rows."""
    note: str
    """The end of the summary's sentence on the effect, after "The effect of x is"."""
    noise: Array | None = None
    """The same columns' coefficients in the logarithm of the nugget, if they affect the nugget."""
    borrowed: Array | None = None
    """What a weak curve adds to the intercept and all q slopes, beyond `linear`; (1 + q, m).

    Such a curve can stand in for another covariate, as a curve in x does for x². A sharp
    interaction likewise adds to the average slopes of its covariates.
    """
    steepness: float | None = None
    """The root mean square slope of a curved effect over the training range."""
    gap_size: float | None = None
    """Under a log link, the standard deviation of the normal that has the effect's mean of exp.

    An effect with a long lower tail would otherwise give a row with a gap far too large a mean.
    """
    patterns: Array | None = None
    """If a category's levels are held, the patterns along which they are refitted all the same.

    The shape is (levels, q), and their coefficients are the last of the effect's; see
    `level_patterns`.
    """

    def typical_slope(self, covariate: Covariate) -> float:
        """The effect's `steepness`, or else that of a straight effect of its size."""
        return self.steepness or self.size / (covariate.spread or 1.0)

    @property
    def n_refitted(self) -> int:
        n_patterns = 0 if self.patterns is None else self.patterns.shape[1]
        return int(np.count_nonzero(self.unit)) + n_patterns

    def at(self, covariate: Covariate, x: Array, terms: list[ColumnGroup]) -> EffectAtRows:
        """The effect at the covariate's values x, where its design columns are `terms`."""
        (mean, held, log_noise), design = np.zeros((3, len(x))), [np.zeros((len(x), 0))]
        ends = np.cumsum([term.columns.shape[1] for term in terms], dtype=int)
        for term, places in zip(terms, np.split(np.arange(len(self.mean)), ends)):
            refitted = self.unit[places] > 0
            mean += term.columns @ self.mean[places]
            log_noise += 0 if self.noise is None else term.columns @ self.noise[places]
            held += term.columns**2 @ (self.std[places] ** 2 * ~refitted)
            if refitted.any():
                design.append(term.columns[:, refitted] / self.unit[places][refitted])
        if self.patterns is not None:
            design.append(terms[0].columns @ self.patterns)
        if covariate.levels:
            spread = self.prior_std[0] if covariate.terms[0].shrunk else self.size
            held += (x >= len(covariate.levels)) * spread**2
        return EffectAtRows(mean, np.hstack(design), held, log_noise)


def coefficients_of(
    covariates: list[Covariate], basis: Basis, estimates: list[Estimate], is_logged: bool = False
) -> list[Coefficients]:
    """One output's `Coefficients` for each covariate, from its estimates in a `basis`.

    `is_logged` says whether the effects add up to the logarithm of the mean.
    """
    terms = basis.groups
    values = with_products(covariates, basis.values)
    remaining, plane, by_covariate = iter(estimates), _Plane(covariates, values), []
    for covariate, x, groups in zip(covariates, values.T, terms):
        pairs = list(zip(groups, remaining))
        coefficients = _coefficients(covariate, x, pairs, is_logged)
        by_covariate.append(replace(coefficients, borrowed=plane.borrowed(covariate, x, pairs)))
    return by_covariate


class _Plane:
    """A least-squares regression on all the covariates of X whose effects are "auto".

    Its ridge penalty is worth one row. So collinear covariates cannot magnify a chance correlation
    with a curve to more than about half of that curve's size.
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
        """The `Coefficients.borrowed` of a weak curve or a sharp interaction; otherwise None.

        The nonlinear part of each of the curve's columns, or the whole of the interaction's, is
        regressed on the covariates.
        """
        is_sharp = covariate.has(HingeProduct)
        weak = [term.kind == "curve" and not estimate.is_strong for term, estimate in pairs]
        if not (is_sharp or (any(weak) and self._takes(covariate))):
            return None
        blocks = []
        for (term, _), is_weak in zip(pairs, weak):
            if is_sharp:
                bends = term.columns - covariate.centre
            else:
                level, slope = _nearest_line(x, term.columns)
                bends = is_weak * np.nan_to_num(term.columns - level - np.outer(x, slope))
            slopes = self._inverse @ (self._scores.T @ bends) / self._spreads[:, None]
            blocks.append(np.vstack([-self._centres @ slopes, slopes]))
        borrowed = np.zeros((1 + len(self._used), sum(block.shape[1] for block in blocks)))
        borrowed[np.append(True, self._used)] = np.hstack(blocks)
        return borrowed


def _nearest_line(x: Array, columns: Array, pivot: float | None = None) -> tuple[Array, Array]:
    """The intercept and the slope of each column's regression on x, over rows without a gap.

    If each row of the columns is a line through x = `pivot`, the slope is the mean of theirs.
    """
    known = ~np.isnan(x)
    x, columns = x[known], columns[known]
    slope = (x - x.mean()) @ columns / (len(x) * x.var())
    if pivot is not None:
        slope = (columns[x != pivot] / (x - pivot)[x != pivot, None]).mean(axis=0)
    return columns.mean(axis=0) - slope * x.mean(), slope


def with_noise(
    coefficients: list[Coefficients], terms: list[list[ColumnGroup]], estimates: list[Estimate]
) -> list[Coefficients]:
    """The `coefficients`, with the `estimates` of each covariate's effect on the nugget added.

    The interactions come last, and have no effect on the nugget.
    """
    remaining = iter(estimates)
    means = [[estimate.mean for _, estimate in zip(groups, remaining)] for groups in terms]
    return [
        replace(x, noise=np.concatenate(parts)) if parts else x
        for x, parts in zip(coefficients, means)
    ]


def _coefficients(
    covariate: Covariate, x: Array, pairs: list[tuple[ColumnGroup, Estimate]], is_logged: bool
) -> Coefficients:
    """One covariate's `Coefficients`."""
    known, parts, effect = ~np.isnan(x), [np.zeros((6, 0))], np.zeros(len(x))
    for term, estimate in pairs:
        unit = np.sqrt((term.columns**2).mean(axis=0)) * estimate.is_refitted
        level = slope = 0 * estimate.mean
        if not (covariate.levels or covariate.basis):
            varies = isinstance(term.term, VaryingSlope)
            level, slope = _nearest_line(x, term.columns, covariate.centre if varies else None)
        parts.append(
            np.array(
                [estimate.mean, estimate.std, 0 * unit + estimate.prior_std, unit, level, slope]
            )
        )
        effect += term.columns @ estimate.mean
    table, size = np.hstack(parts), float(effect[known].std())
    mean, std, prior_std, unit = table[:4]
    note, steepness = _note(covariate, pairs, size), None
    if covariate.has(Curve):
        grid = covariate.typical_values()
        curve = np.hstack([group.columns for group in covariate.groups(grid, grid)]) @ mean
        steepness = float(np.sqrt(np.mean((np.diff(curve) / np.diff(grid)) ** 2)))
    average, centred = float(effect.mean()), effect[known] - effect[known].mean()
    gap_size = (
        float(np.sqrt(2 * np.abs(logsumexp(centred, b=1 / len(centred))))) if is_logged else None
    )
    return Coefficients(
        mean,
        std,
        prior_std,
        unit,
        table[4:],
        average,
        size,
        note,
        steepness=steepness,
        gap_size=gap_size,
    )


def _note(covariate: Covariate, pairs: list[tuple[ColumnGroup, Estimate]], size: float) -> str:
    """The `Coefficients.note` of one covariate's effect on one output."""
    if term := covariate.interaction:
        why = grounds(BY_BIC if term.evidence else AS_SPECIFIED, term.evidence)
        if not isinstance(term, Interactions):
            return f"has a coefficient of {pairs[0][1].mean[0]:.3g}{why}"
        among = f", above all those of {term.leading}"
        return f"{among}{why}. Their standard deviation over the data is {size:.3g}"
    curve = next((estimate for group, estimate in pairs if group.kind == "curve"), None)
    shape, why = "straight", ""
    if covariate.levels:
        shape = f"a value for each of its {len(covariate.levels):,} levels"
    elif covariate.has(VaryingSlope):
        shape = "a slope that varies across the map"
    elif covariate.has(Curve):
        shape = "curved" if curve and curve.is_strong else "straight or nearly so"
        if curve and curve.decision:
            why = grounds(BY_BIC, curve.decision.about("a curve"))
        elif curve:
            why = grounds(AS_SPECIFIED if covariate.is_adaptive else AS_REQUESTED)
    gaps = ", and it allows for the covariate's missing values" * covariate.has_gaps
    return f"{shape}{why}. The effect's standard deviation over the data is {size:.3g}{gaps}"
