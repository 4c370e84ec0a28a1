"""Finding interactions: products of steps or ramps in two covariates, which additive effects miss.

With the pilot's errors e = W r and such a product z, the score of its effect is s = (W z)' e. Its
gain is s^2 / 2v, where v is the sum of the squares of each site's share of s (White 1980). So
neither outliers, nor a noisy corner, nor a site with many visits can pass for an effect. They are
added one at a time, for as long as the rule keeps the best one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..._arrays import row_numbers
from ..._description.rule import Decision, accept
from ..._description.terms import Basis, Factor, Interaction
from ..._typing import Array
from ..data import Data
from .output import Output
from .regression import Regressed
from .search import Search
from .vecchia import Vecchia
from .whitening import Whitening

_MOST = 12
"""Interactions for each output, and covariates among which they are sought."""
_BINS, _BINS_PER_RAMP = 64, 8
"""A step may mark off a small group. Where a ramp starts matters less."""


def choose_interactions(
    outputs: Sequence[Output], search: Search, data: Data, fit: Vecchia
) -> tuple[Data, Vecchia]:
    """Adds to the outputs' basis the interactions that any of them needs."""
    if not outputs or "auto" not in (basis := outputs[0].basis).kinds or len(basis.kinds) < 2:
        return data, fit
    site = row_numbers(data.sites.points)
    whitenings = [Whitening.of(data, k, fit, every=True) for k in range(len(outputs))]
    for one, whitening in zip(outputs, whitenings):
        assert one.effects is not None
        axes = _strongest(basis, one.effects)
        for _ in range(_MOST if len(axes) > 1 else 0):
            errors, _ = one.regress(whitening).marginal(one.latent(one.warp) - one.offset)
            interaction, decision = _best(axes, basis, whitening, errors, site[whitening.rows])
            if not decision.kept:
                break
            basis.add(replace(interaction, evidence=str(decision)))
    for one, whitening in zip(outputs, whitenings):
        if basis.interactions:
            one.regress(whitening)
    data = search.data()[0]
    return data, search.refit(fit, data)


@dataclass(frozen=True)
class _Axis:
    """One covariate in bins, and the factors that an interaction may have of it."""

    bins: Array
    """That of each row. The last is for the gaps."""
    factors: list[Factor]
    table: Array
    """Each factor at the mean of each bin."""

    @classmethod
    def of(cls, j: int, x: Array, is_category: bool) -> "_Axis":
        """The factors are single levels, or steps and ramps from the quantiles."""
        values = np.unique(x[~np.isnan(x)])
        cuts = (values[1:] + values[:-1]) / 2
        if is_category:
            factors = [Factor(j, level - 0.5, level + 0.5) for level in values]
        else:
            quantiles = np.nanquantile(x, np.arange(1, _BINS) / _BINS, method="lower")
            cuts = cuts[np.unique(np.minimum(np.searchsorted(cuts, quantiles), len(cuts) - 1))]
            factors = [Factor(j, *ends) for cut in cuts for ends in ((-np.inf, cut), (cut, np.inf))]
            factors += [Factor(j, cut, values[-1], 1) for cut in cuts[::_BINS_PER_RAMP]]
            factors += [Factor(j, values[0], cut, -1) for cut in cuts[::-_BINS_PER_RAMP]]
        bins = np.where(np.isnan(x), len(cuts) + 1, np.searchsorted(cuts, x))
        means = np.bincount(bins, x) / np.bincount(bins)
        return cls(bins, factors, np.array([factor(means) for factor in factors]))


def _strongest(basis: Basis, effects: Regressed) -> list[_Axis]:
    """Of the covariates that may interact, those with the largest effects of their own."""
    free = [
        j
        for j, (kind, terms) in enumerate(zip(basis.kinds, basis.terms))
        if kind in ("auto", "category")
        and not terms[0].is_sparse
        and np.nanmin(basis.values[:, j]) < np.nanmax(basis.values[:, j])
    ]
    chosen = sorted(sorted(free, key=lambda j: -effects.sizes[j])[:_MOST])
    return [_Axis.of(j, basis.values[:, j], basis.kinds[j] == "category") for j in chosen]


def _best(
    axes: list[_Axis], basis: Basis, whitening: Whitening, errors: Array, site: Array
) -> tuple[Interaction, Decision]:
    """Its parameters are an effect and two cuts."""
    pull, pairs = errors @ whitening.matrix, list(combinations(axes, 2))
    _, interaction = max((_best_of_pair(*pair, pull) for pair in pairs), key=lambda found: found[0])
    scores = np.bincount(site, (whitening.matrix @ interaction(basis.values)) * errors)
    gain = scores.sum() ** 2 / (2 * scores @ scores + 1e-300)
    return interaction, accept(gain, 3, len(errors), among=len(pairs))


def _best_of_pair(first: _Axis, second: _Axis, pull: Array) -> tuple[float, Interaction]:
    """By a rough gain, which takes the rows' pulls W' e for independent."""
    shape = first.table.shape[1], second.table.shape[1]
    cell = np.ravel_multi_index((first.bins, second.bins), shape)
    score, variance = (
        first.table**k
        @ np.bincount(cell, pull**k, np.prod(shape)).reshape(shape)
        @ second.table.T**k
        for k in (1, 2)
    )
    gains = score**2 / (variance + 1e-300)
    i, j = np.unravel_index(gains.argmax(), gains.shape)
    return gains[i, j], Interaction((first.factors[i], second.factors[j]))
