"""Finding sharp interactions, which smooth ones miss: products of steps or ramps in two covariates.

With the pilot's whitened errors e = W r and such a product z, the score of the product's effect is
s = (W z)' e. Its gain in log-likelihood is s^2 / 2v, where v is the sum of the squares of each
site's share of s (White 1980). So neither outliers, nor a noisy corner, nor a site with many visits
can pass for an effect. Products are added one at a time, for as long as the BIC rule keeps the
best one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..._arrays import row_numbers
from ..._data.labels import Label
from ..._inference.pilot.whitening import Whitening
from ..._model.choice import Decision, accept
from ..._specification import Specification
from ..._terms.covariates import Covariate
from ..._terms.effects import Effect
from ..._terms.hinges import Hinge, HingeProduct
from ..._terms.matern import Matern
from ..._typing import Array
from ..draft import Draft
from .interactions import interacting

_MOST = 12
"""The most products for each output, and the most covariates among which they are sought."""
_BINS = 64
"""The number of quantile bins of a covariate. They are many, as a step may mark off a small
group."""
_BINS_PER_RAMP = 8
"""The bins between the starts of candidate ramps. Where a ramp starts matters less than a step."""


def settle_thresholds(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """Add the specification's products of hinges to the pilot, and any that an output needs."""
    pilot, covariates = draft.pilot, draft.training.encoding.covariates or []
    values, before = pilot.outputs[0].basis.values, len(pilot.interactions)

    def add(term: HingeProduct) -> None:
        if np.ptp(product := term(values, covariates)):
            centre, spread = float(product.mean()), float(product.std())
            covariate = Covariate(-1, term.label, (term,), centre=centre, spread=spread)
            pilot.add_interaction(covariate, covariate.groups(product, product))

    present = [covariate.interaction for covariate in pilot.interactions]
    for term in specification.effects:
        if isinstance(term, HingeProduct) and term not in present:
            add(term)
    sought = interacting(covariates, pilot, _MOST) if specification.seeks_interactions else []
    axes, found = [_Axis.of(j, values[:, j], covariates[j].levels) for j in sought], []
    site, always = row_numbers(pilot.data.sites.points), (True,) * len(pilot.outputs)
    for k, output in enumerate(pilot.outputs) if len(axes) > 1 else ():
        whitening, (data, scales) = pilot.whitening(k), pilot.values.data()
        known = np.nan_to_num(data.known[:, k]) * scales[k] ** 2
        for _ in range(_MOST):
            model = output.regress(whitening)
            errors, _ = model.marginal(output.latent(output.warp) - output.offset)
            hinges, decision = _best(axes, whitening, errors, site[whitening.rows], known)
            if not decision.kept:
                break
            name = " times ".join(x.describe(covariates[x.covariate].label) for x in hinges)
            kept = HingeProduct(hinges=hinges, column=name, strong=always, strong_in_nugget=always)
            found.append(replace(kept, evidence=str(decision)))
            add(found[-1])
    if len(pilot.interactions) > before or len(axes) > 1:
        pilot.regress()
    return specification.with_terms(Effect, (*specification.effects, *found))


def close_interactions(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """End the search for interactions, after looking once more for sharp ones if the nugget varies.

    The precise rows may then show some that the noisy rows drowned.
    """
    if any(output.noise for output in draft.pilot.outputs):
        specification = settle_thresholds(specification, draft)
    return replace(specification, seeks_interactions=False)


@dataclass(frozen=True)
class _Axis:
    """A binned covariate, with the hinges (steps, ramps or levels) that interactions may use."""

    bins: Array
    """The bin of each row. The last bin is for missing values."""
    hinges: list[Hinge]
    at_rows: Callable[[Hinge], Array]
    """Evaluates a hinge at the covariate's value in each row."""
    table: Array
    """Each hinge at the mean of each bin, shape (hinges, bins)."""

    @classmethod
    def of(cls, j: int, x: Array, levels: list[Label]) -> "_Axis":
        """Bin covariate j. Its hinges are single levels, or steps and ramps at its quantiles."""
        values = np.unique(x[~np.isnan(x)])
        cuts = (values[1:] + values[:-1]) / 2
        if levels:
            hinges = [Hinge(j, level=levels[int(place)]) for place in values if place < len(levels)]
        else:
            quantiles = np.nanquantile(x, np.arange(1, _BINS) / _BINS, method="lower")
            cuts = cuts[np.unique(np.minimum(np.searchsorted(cuts, quantiles), len(cuts) - 1))]
            hinges = [
                Hinge(j, *ends) for cut in cuts.tolist() for ends in ((-np.inf, cut), (cut, np.inf))
            ]
            hinges += [Hinge(j, cut, values[-1], 1) for cut in cuts[::_BINS_PER_RAMP]]
            hinges += [Hinge(j, values[0], cut, -1) for cut in cuts[::-_BINS_PER_RAMP]]
        bins = np.where(np.isnan(x), len(cuts) + 1, np.searchsorted(cuts, x))
        means = np.bincount(bins, x) / np.bincount(bins)
        table = np.array([hinge(means, levels) for hinge in hinges])
        return cls(bins, hinges, lambda hinge: hinge(x, levels), table)


def _best(
    axes: list[_Axis], whitening: Whitening, errors: Array, site: Array, known: Array
) -> tuple[tuple[Hinge, ...], Decision]:
    """The best pair of hinges, and the BIC rule's decision on their product.

    The product counts as three parameters: an effect and two cuts. The score's variance is at least
    what each value's `known` variance gives it. White's alone would be tiny in a corner where all
    rows are absences, as expected.
    """
    pull, pairs = errors @ whitening.matrix, list(combinations(axes, 2))
    best_by_pair = [_best_of_pair(*pair, pull) for pair in pairs]
    pair, (_, hinges) = max(zip(pairs, best_by_pair), key=lambda found: found[1][0])
    product = pair[0].at_rows(hinges[0]) * pair[1].at_rows(hinges[1])
    whitened = whitening.matrix @ product
    scores, least = np.bincount(site, whitened * errors), (whitened @ whitening.matrix) ** 2 @ known
    gain = scores.sum() ** 2 / (2 * max(scores @ scores, least) + 1e-300)
    return hinges, accept(gain, 3, len(errors), among=len(pairs))


def _best_of_pair(first: _Axis, second: _Axis, pull: Array) -> tuple[float, tuple[Hinge, ...]]:
    """The best rough gain of a product of two covariates' hinges, and those two hinges.

    The gain is rough because it takes the entries of `pull`, which is W' e, to be independent.
    """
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
    return gains[i, j], (first.hinges[i], second.hinges[j])
