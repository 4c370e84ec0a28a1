"""Testing whether a covariate matters at all: in its slope, its curve, its levels or interactions.

A test that weighed the coefficients by their estimated prior would use the data twice, and reject
too often. So that prior is divided out, and replaced by one that depends on the design alone. Under
the null hypothesis the statistic is then a known sum of chi-squares, and Satterthwaite's
approximation makes it an F ratio.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from .._terms.hinges import HingeProduct
from .._typing import Array
from .model import FittedModel

_FREEDOM = 2.0
"""The degrees of freedom that the test spends on a covariate's shrunken terms. More would find
finer curves, and lose power against a straight slope."""


class _Evidence(NamedTuple):
    """What the data say of one covariate's effect."""

    freedom: float
    """The effective degrees of freedom of the fitted effect."""
    squares: Array
    """The squared standardised scores along independent directions of the effect."""
    weights: Array
    """The weight of each direction in the test. There are none if the effect is held."""
    leading: Array
    """A contrast of beta whose error is typical of the effect's."""


def significance_table(model: FittedModel, k: int) -> dict[str, list[Any]]:
    """Output k's table with the columns term, edf and p_value, and a row for each covariate."""
    encoding, names, found = model.encoding, model.specification.columns.names, {}
    by_factor, of_interactions = _of_interactions(model, k), []
    for j, column in enumerate(encoding.roles.covariates):
        covariate = encoding.covariates[j] if encoding.covariates else None
        if covariate is None or covariate.terms:
            is_plain = covariate is None or covariate.is_plain or not encoding.effects
            test = _of_slope if is_plain else _of_effect
            found[names[column] if names else f"column {column}"] = test(model, j, k)
            of_interactions.append(by_factor.get(j))
    freedoms = model.contrast_freedoms(np.array([x.leading for x in found.values()]))
    p_values = [_p_value(*pair, model.solution.inflation) for pair in zip(found.values(), freedoms)]
    # A covariate that may interact has two tests, and Bonferroni's bound joins them.
    p_values = [
        own if other is None else float(min(2 * np.fmin(own, other), 1))
        for own, other in zip(p_values, of_interactions)
    ]
    return {
        "term": [*found],
        "edf": [float(x.freedom) for x in found.values()],
        "p_value": p_values,
    }


def _of_interactions(model: FittedModel, k: int) -> dict[int, float]:
    """The p-value of each factor's part in output k's interactions, by its likelihood ratio.

    That ratio is the pilot's, which overstates the evidence in time. So there no part counts as
    clearer than all the interactions together are under the whole model.
    """
    found: dict[int, float] = {}
    for j, covariate in enumerate(model.encoding.covariates or ()):
        if basis := covariate.basis:
            p_values = stats.chi2.sf(2 * basis.gains[:, k], 1)
            if model.encoding.clock:
                whole = _of_effect(model, j, k)
                (freedom,) = model.contrast_freedoms(whole.leading[None])
                p_values = np.fmax(p_values, _p_value(whole, freedom, model.solution.inflation))
            found |= dict(zip((factor.index for factor in basis.factors), p_values.tolist()))
    return found


def _p_value(evidence: _Evidence, freedom: float, inflation: float) -> float:
    """The chance of so large a weighted sum of squares, whose variance has this `freedom`."""
    weights = evidence.weights
    if not weights.any():
        return np.nan
    ratio = weights @ evidence.squares / weights.sum() / inflation
    return float(stats.f.sf(ratio, weights.sum() ** 2 / (weights @ weights), min(freedom, 1e9)))


def _of_slope(model: FittedModel, j: int, k: int) -> _Evidence:
    """The evidence for a plain slope."""
    origin, design = (x[k, 1 + j] for x in model.encoding.linear_coefficients)
    variance = design @ model.trend_covariance @ design
    if not variance or model.encoding.is_aliased(j, k):
        return _Evidence(0.0, np.zeros(0), np.zeros(0), design)
    square = (origin + design @ model.solution.beta) ** 2 / variance
    return _Evidence(1.0, np.array([square]), np.ones(1), design)


def _of_effect(model: FittedModel, j: int, k: int) -> _Evidence:
    """The evidence for a covariate's terms, and for any products of hinges that it is in."""
    encoding, covariates, beta = (
        model.encoding,
        model.encoding.covariates or [],
        model.solution.beta,
    )
    assert encoding.effects is not None
    effect, leading = encoding.effects[j][k], np.zeros(len(beta))
    if not effect.unit[: len(effect.unit) - covariates[j].has_gaps].any():
        # The coefficients are too many or too weak to be in beta, and count as independent.
        mean, std, prior_std = np.array([effect.mean, effect.std, effect.prior_std])[
            :, effect.std > 0
        ]
        learnt = np.clip(1 - (std / prior_std) ** 2, 1e-12, 1)
        return _Evidence(learnt.sum(), (mean / std) ** 2 / learnt, learnt, leading)
    parts = []
    for i, covariate in enumerate(covariates):
        if i == j or (
            isinstance(term := covariate.interaction, HingeProduct) and j in term.factors
        ):
            effect = encoding.effects[i][k]
            by_column = np.array([effect.mean, effect.unit, effect.prior_std])[:, effect.unit > 0]
            # The effect of having no value is the last column, and says nothing of the values.
            count = by_column.shape[1] - (covariate.has_gaps and effect.unit[-1] > 0)
            parts.append(np.vstack([encoding.columns_of(i, k), by_column])[:, :count])
    places, mean, unit, prior_std = np.hstack(parts)
    columns, unit = places.astype(int), unit / encoding.scale[k]
    precision = np.linalg.inv(model.trend_covariance[columns][:, columns] / np.outer(unit, unit))
    is_flat, leading[columns[:1]] = np.isinf(prior_std), 1
    prior = model.solution.data.trend_prior[0, columns] * unit**2 * ~is_flat
    score, information = precision @ (mean + beta[columns] / unit), precision - np.diag(prior)
    freedom = model.trend_freedom[columns].sum()
    return _Evidence(freedom, *_directions(information, score, is_flat), leading)


def _directions(information: Array, score: Array, is_flat: Array) -> tuple[Array, Array]:
    """The squared standardised scores along independent directions, and the weight of each.

    The flat coefficients have a weight of one. The others, given those, are weighted by how much
    a ridge that leaves `_FREEDOM` would keep of them.
    """
    values, vectors = _informative(information[np.ix_(is_flat, is_flat)])
    root = vectors / np.sqrt(values)
    flat, cross = score[is_flat] @ root, information[np.ix_(~is_flat, is_flat)] @ root
    values, vectors = _informative(information[np.ix_(~is_flat, ~is_flat)] - cross @ cross.T)
    rest, weights = (
        (score[~is_flat] - cross @ flat) @ vectors / np.sqrt(values),
        np.ones(len(values)),
    )
    if len(values) > _FREEDOM:
        logs = np.log(values)
        ridge = optimize.brentq(
            lambda t: special.expit(logs - t).sum() - _FREEDOM, logs.min() - 20, logs.max() + 20
        )
        weights = special.expit(logs - ridge)
    return np.append(flat, rest) ** 2, np.append(np.ones(len(flat)), weights)


def _informative(information: Array) -> tuple[Array, Array]:
    """The eigenvalues of an information matrix that are more than rounding, and their vectors."""
    values, vectors = np.linalg.eigh(information)
    kept = values > 1e-9 * values.max(initial=0)
    return values[kept], vectors[:, kept]
