"""The pilot's step for the smooth interactions: the factors' relevance, the rule, and the basis."""

import numpy as np
from scipy import sparse

from ..._inference.pilot.relevance import Leftover, RelevanceLikelihood, kernel_of
from ..._inference.pilot.whitening import Whitening
from ..._inference.shrinkage import RIDGE
from ..._model.choice import BY_BIC, FEWEST_VALUES, accept, grounds
from ..._specification import Specification
from ..._terms.covariates import Covariate, CovariateValues
from ..._terms.effects import Effect
from ..._terms.interactions import PLACE, Factor, InteractionBasis, Interactions
from ..._terms.matern import Matern
from ..._typing import Array
from ..draft import Draft, Pilot

_MOST_COVARIATES = 20
"""The most covariates that may interact. They are those with the largest additive effects."""
_ROWS = 2500
"""The most rows from which the relevances and the basis are estimated."""
_CENTRES, _FINAL_CENTRES = 250, 600
"""The most centres for estimating the relevances, and for the basis."""
_LEAST_RELEVANCE = 0.01
"""The share of the greatest relevance below which a factor is left out of the basis."""
_LEAST_SIGNAL = 0.08
"""The information on a column, over its prior precision, below which the basis goes without it."""
_MOST_COLUMNS, _MOST_NUMBERS = 200, 20_000_000
"""The most columns in the basis, and the most columns times rows."""
_NAMED = 3
"""The most factors that the summary names."""


def settle_interactions(
    specification: Specification[Matern], draft: Draft
) -> Specification[Matern]:
    """Add smooth interactions to the pilot, if the specification has them or the rule keeps them.

    The rule counts two parameters, their size and their order. Each relevance pays by its prior.
    """
    pilot, covariates = draft.pilot, draft.training.encoding.covariates or []
    basis, points = pilot.outputs[0].basis, pilot.data.sites.points
    given = [x for x in specification.effects if isinstance(x, Interactions)]
    seeks = specification.seeks_interactions and not given
    additive = specification.with_terms(
        Effect, (x for x in specification.effects if x not in given)
    )
    wanted = (
        interacting(covariates, pilot, _MOST_COVARIATES)
        if seeks
        else sorted({j for x in given for j in x.factors})
    )
    rng = np.random.default_rng(0)
    rows = np.sort(rng.permutation(np.flatnonzero(pilot.data.measured_rows))[:_ROWS])
    indices = [j for j in wanted if _varies(basis.values[rows, j])]
    if not (indices and basis and pilot.data.observed[rows].sum(axis=0).min() >= FEWEST_VALUES):
        return additive

    factors = [
        Factor.of(j, covariates, basis.values[rows], points[rows]) for j in [*indices, PLACE]
    ]
    features = [factor.features(basis.values[rows], points[rows]) for factor in factors]
    centres, leftovers = rng.permutation(len(rows)), _leftovers(pilot, rows)
    likelihood = RelevanceLikelihood(leftovers, features, centres[:_CENTRES])
    logs, gain = likelihood.maximum()
    decision = accept(gain, 1 + len(leftovers), len(rows)) if seeks else None
    if decision and not decision.kept:
        why = grounds(BY_BIC, decision.about("their term"))
        return additive.noting(f"Smooth interactions were left out (interactions){why}.")

    always = (True,) * len(leftovers)
    # In time the pilot overstates the evidence, so the whole model must estimate every column.
    most = (
        _MOST_NUMBERS // len(points)
        if draft.training.encoding.clock is None
        else basis.most_refitted // 2
    )
    found = _basis(likelihood, logs, factors, centres[:_FINAL_CENTRES], min(most, _MOST_COLUMNS))
    ranked = (found.factors[j].index for j in np.argsort(-found.gains.sum(axis=1))[:_NAMED])
    *first, last = ("place" if j == PLACE else covariates[j].label for j in ranked)
    term = Interactions(
        factors=tuple(indices),
        strong=always,
        strong_in_nugget=always,
        evidence=decision.about("their term") if decision else "",
        leading=f"{', '.join(first)} and {last}",
    )
    covariate = Covariate(-1, term.label, (term,), basis=found)
    values = CovariateValues(covariates, basis.values)
    pilot.add_interaction(covariate, covariate.groups(points[:, 0], points, values))
    pilot.regress()
    return additive.with_terms(Effect, (*additive.effects, term))


def interacting(covariates: list[Covariate], pilot: Pilot, most: int) -> list[int]:
    """The `most` covariates of the kind "auto", or small categories, with the largest effects.

    Only one of them may change with time alone. Two could pass for the swings that all sites share,
    which the pilot has no term for.
    """
    groups, values = pilot.outputs[0].basis.groups, pilot.outputs[0].basis.values
    free = [
        j
        for j, (covariate, own) in enumerate(zip(covariates, groups))
        if own
        and ((covariate.is_adaptive and not covariate.is_parent) or covariate.levels)
        and not own[0].is_sparse
        and _varies(values[:, j])
    ]
    effects = [output.effects for output in pilot.outputs if output.effects]
    free.sort(key=lambda j: -sum(x.sizes[j] / (x.spread or 1) for x in effects))
    if (time := pilot.data.sites.time) is not None:
        _, first, step = np.unique(time, return_index=True, return_inverse=True)
        if 2 * len(first) <= len(time):  # With one row to a time, every covariate would count.
            by_step = values[first][step]
            shared = [
                j for j in free if np.array_equal(values[:, j], by_step[:, j], equal_nan=True)
            ]
            free = [j for j in free if j not in shared[1:]]
    is_sought = any(covariates[j].is_adaptive for j in free)
    return sorted(free[:most]) if is_sought else []


def _varies(x: Array) -> bool:
    return len(np.unique(x[~np.isnan(x)])) > 1


def _leftovers(pilot: Pilot, rows: Array) -> list[Leftover]:
    """What the field leaves of each output in these `rows`, with the pilot's weights."""
    data, found = pilot.values.winsorised(pilot.data, pilot.fit)[rows], []
    groups = [group for own in pilot.outputs[0].basis.groups for group in own]
    for k, (output, scale) in enumerate(zip(pilot.outputs, pilot.values.data()[1])):
        assert output.effects is not None
        whitening = Whitening.of(data, k, pilot.fit, every=True)
        weights = pilot.values.weights(whitening.errors(data.y[:, k]))
        matrix = sparse.diags_array(weights) @ whitening.matrix
        y, columns = np.nan_to_num(data.y[:, k]), [whitening.design]
        precisions = [np.zeros(whitening.design.shape[1])]
        for group, estimate in zip(groups, output.effects.estimates):
            if not group.is_sparse:
                y = y + group.columns[rows] @ estimate.mean / scale
                columns.append(group.columns[rows])
                precisions.append(np.full(len(estimate.mean), (scale / estimate.prior_std) ** 2))
        whitened = matrix @ np.hstack(columns)
        information = whitened.T @ whitened + np.diag(np.concatenate(precisions) + RIDGE)
        values, vectors = np.linalg.eigh(information)
        root = vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1]))
        known = np.mean(matrix.power(2) @ np.nan_to_num(data.known[:, k]))
        found.append(Leftover(sparse.csr_array(matrix), matrix @ y, whitened @ root, known))
    return found


def _basis(
    likelihood: RelevanceLikelihood, logs: Array, factors: list[Factor], centres: Array, most: int
) -> InteractionBasis:
    """The patterns of the kernel at its `centres` of which the data say the `most`."""
    relevance, sizes = np.split(np.exp(logs), [len(factors)])
    sizes, least = sizes / relevance.sum() ** 2, _LEAST_RELEVANCE * relevance.max()
    kept = np.flatnonzero(relevance >= min(least, np.sort(relevance)[-2]))
    features = [likelihood.features[j] for j in kept]
    kernel = kernel_of(relevance[kept], (x @ x[centres].T for x in features))
    variances, patterns = np.linalg.eigh(kernel[centres])
    is_real = variances > 1e-6 * variances[-1]
    patterns = patterns[:, is_real] / np.sqrt(variances[is_real])
    each = zip(likelihood.leftovers, sizes)
    signals, rotation = np.linalg.eigh(
        sum(size * x.information(kernel @ patterns) for x, size in each)
    )
    patterns = patterns @ rotation[:, ::-1][:, : max(min(np.sum(signals > _LEAST_SIGNAL), most), 1)]
    return InteractionBasis(
        factors=[factors[j] for j in kept],
        relevance=relevance[kept],
        centres=[x[centres] for x in features],
        patterns=patterns / np.sqrt(((kernel @ patterns) ** 2).sum(axis=1).mean()),
        gains=likelihood.losses(logs, kept),
    )
