"""The table of coefficients that a paper quotes: slopes, and levels against the first."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._terms.covariates import Covariate
from .._terms.effects import Slope
from .._typing import Array
from .model import FittedModel
from .outputs import OutputModels

_FEW_LEVELS = 12
"""The most levels of a shrunken category that the table lists."""
_LEVEL = 0.95
"""The confidence level of the intervals."""


class Contrast(NamedTuple):
    """A linear function of beta in the user's units: `origin` + `design` @ beta."""

    origin: float
    design: Array
    held: float = 0.0
    """The variance that held coefficients add. It is NaN if the data cannot tell the contrast."""

    def plus(self, factor: float, other: "Contrast") -> "Contrast":
        design = self.design + np.nan_to_num(factor) * other.design
        return self._replace(origin=self.origin + factor * other.origin, design=design)


def coefficient_table(fitted: FittedModel | OutputModels) -> list[dict[str, list[Any]]]:
    """Each output's table, with the columns term, estimate, std_error, lower and upper."""
    pairs = [(model, k) for model in fitted.models for k in range(model.encoding.n_outputs)]
    contrasts = [_contrasts(fitted, *pair) for pair in pairs]
    links = fitted.links if isinstance(fitted, OutputModels) else None
    if links:
        contrasts = _through_parents(fitted.models, links.order, contrasts)
    each = [_moments(model, [*own.values()]) for (model, _), own in zip(pairs, contrasts)]
    if links and isinstance(fitted, OutputModels):  # The outputs' errors are independent.
        means, variances, reaches = np.swapaxes(each, 0, 1)
        shares = fitted.mixing**2
        is_unknown = ~(variances > 0) & (means != 0)  # It is held or aliased.
        variances, reaches = np.nan_to_num([variances, reaches])
        variances = (shares @ variances) * (shares @ is_unknown == 0)
        each = list(np.stack([means, variances, np.sqrt(shares @ reaches**2)], axis=1))
    tables = []
    for own, (means, variances, reaches), unit in zip(contrasts, each, log_units(fitted)):
        unless_held = np.where((variances > 0) & np.isfinite(means), 1, np.nan)
        numbers = {"estimate": means, "std_error": unless_held * np.sqrt(variances)}
        numbers |= {"lower": means - unless_held * reaches, "upper": means + unless_held * reaches}
        tables.append({"term": [*own]} | {key: (x / unit).tolist() for key, x in numbers.items()})
    return tables


def log_units(fitted: FittedModel | OutputModels) -> Array:
    """The change of each warped output for one unit of log y; one unless its warp is a log."""
    return np.where(is_logged(fitted), fitted.transform.warp.centre, 1.0)


def is_logged(fitted: FittedModel | OutputModels) -> Array:
    """Whether each output's warp is the logarithm, without any shift."""
    warp = fitted.transform.warp
    return np.asarray(warp.bends & (warp.pole == 0))


def is_listed(covariate: Covariate) -> bool:
    """Whether the covariate is a category whose levels the table lists."""
    count = len(covariate.levels)
    return count > 1 and (count <= _FEW_LEVELS or not covariate.terms[0].shrunk)


def ordered_levels(fitted: FittedModel | OutputModels, model: FittedModel, j: int) -> Array:
    """The indices of covariate j's levels in one of the fitted models, with the reference first.

    That is the first level. Conditional outputs share theirs, so it is the first that all have.
    """
    linked = fitted.models if isinstance(fitted, OutputModels) and fitted.links else []
    covariate, *others = ((one.encoding.covariates or [])[j] for one in (model, *linked))
    x = covariate.typical_values()
    first = np.argmax([all(covariate.levels[int(i)] in one.levels for one in others) for i in x])
    return np.append(x[first], np.delete(x, first))


def _contrasts(
    fitted: FittedModel | OutputModels, model: FittedModel, k: int
) -> dict[str, Contrast]:
    """Output k's slopes and differences between levels, by name."""
    encoding, names = model.encoding, model.specification.columns.names
    (origin, design), found = encoding.linear_coefficients, {}
    for j, column in enumerate(encoding.roles.covariates):
        covariate = encoding.covariates[j] if encoding.covariates else None
        name = names[column] if names else f"column {column}"
        if covariate is None or covariate.has(Slope):
            unknown = np.nan if encoding.is_aliased(j, k) else 0.0
            found[name] = Contrast(origin[k, 1 + j], design[k, 1 + j], unknown)
        elif is_listed(covariate):
            x = ordered_levels(fitted, model, j)
            points = model.solution.data.sites.points[np.zeros(len(x), int)]
            mean, columns, held = (one[:, k] for one in model.term_predictor.linear(j, x, points))
            scale = encoding.scale[k]
            for i, level in enumerate(x[1:].astype(int), 1):
                difference = mean[i] - mean[0], scale * (columns[i] - columns[0])
                variance = scale**2 * (held[i] + held[0])
                found[f"{name}[{covariate.levels[level]}]"] = Contrast(*difference, variance)
    return found


def _moments(model: FittedModel, contrasts: list[Contrast]) -> Array:
    """The contrasts' posterior means and variances, and the half-widths of their intervals."""
    beta = model.solution.beta
    design = np.reshape([contrast.design for contrast in contrasts], (len(contrasts), len(beta)))
    means = design @ beta + [contrast.origin for contrast in contrasts]
    variances = (design @ model.trend_covariance * design).sum(axis=1) + [x.held for x in contrasts]
    quantiles = special.stdtrit(model.contrast_freedoms(design), (1 + _LEVEL) / 2)
    return np.array([means, variances, quantiles * np.sqrt(model.solution.inflation * variances)])


def _through_parents(
    models: list[FittedModel], order: list[int], each: list[dict[str, Contrast]]
) -> list[dict[str, Contrast]]:
    """The contrasts of conditional outputs, each plus its slopes times its parents' whole ones.

    The contrast of a level is NaN for an output that never had that level, and for its children.
    """
    terms = dict.fromkeys(term for k in order for term in each[k])
    absent = (Contrast(np.nan, 0 * model.solution.beta) for model in models)
    totals = [{term: own.get(term, x) for term in terms} for own, x in zip(each, absent)]
    for k in order:
        origin, design = (x[0, 1:] for x in models[k].encoding.linear_coefficients)
        places = (j for j, x in enumerate(models[k].encoding.covariates or ()) if x.is_parent)
        for j, parent in zip(places, order):
            for term, inherited in totals[parent].items():
                factor = inherited.origin + inherited.design @ models[parent].solution.beta
                totals[k][term] = totals[k][term].plus(factor, Contrast(origin[j], design[j]))
    return totals
