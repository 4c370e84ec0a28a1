"""The step that gives polygons a nugget of their own, in data that have points too.

A value at a point has the field's finest variation in its nugget, which an average over a polygon
has lost. The two are also measured in different ways, so either may be the noisier.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from .._inference.posterior import Posterior, trend_of
from .._model.field import Field
from .._model.parameters import FEW_VALUES
from .._model.units import holds
from .._specification import Specification
from .._terms.matern import Matern
from .._typing import Array
from .draft import Draft
from .gaussian.search import fit_matern

_LOG_FACTORS = (-3.0, 3.0)
"""The bounds of the logarithm of a factor on a nugget."""
_FEWEST = FEW_VALUES // 4
"""The fewest values of each kind from which its nugget is estimated."""


def settle_polygon_noise(
    specification: Specification[Matern], draft: Draft
) -> Specification[Matern]:
    """Estimate the factor on the polygons' nugget, under a first fit in which they have none.

    Both nuggets maximise the likelihood with the field's parameters held. Under the normal priors
    on the logarithms of their factors, the nuggets stay alike where the data cannot tell.
    """
    sites, observed = draft.training.data.sites, draft.training.data.observed
    fewest = min(observed[rows].sum(axis=0).min() for rows in (sites.is_polygon, ~sites.is_polygon))
    if fewest < _FEWEST or specification.family.is_propagated:
        return specification
    problem = replace(draft.problem(specification.gaussian()), pilot=draft.pilot.fit.values)
    if holds(problem.fixed, "nugget_std"):
        return specification
    with problem.settings.workers("Gaussian fit") as team:
        fit = fit_matern(problem, team)
    field, is_polygon = Field(fit.trial.model, fit.values), 1 * sites.is_polygon

    def cost(logs: Array) -> float:
        factors = np.exp(logs).reshape(2, -1)[is_polygon]
        each = (replace(x, scale=x.scale * factors[x.index]) for x in fit.trial.replicates)
        posteriors = [Posterior(field, seen) for seen in each]
        beta = trend_of(posteriors).beta
        return float(logs @ logs / 8 - sum(x.log_likelihood(x.mean(beta)) for x in posteriors))

    start = np.zeros(2 * observed.shape[1])
    options = {"eps": 1e-3, "gtol": 0.05, "maxiter": 12}
    best = minimize(cost, start, bounds=[_LOG_FACTORS] * len(start), options=options)
    of_points, of_polygons = np.exp(best.x).reshape(2, -1)
    draft.training = draft.training.with_polygon_noise(factors := of_polygons / of_points)
    ratios = ", ".join(f"{x:.2g}" for x in factors)
    return specification.noting(f"The nugget_std of a polygon is {ratios} times that of a point.")
