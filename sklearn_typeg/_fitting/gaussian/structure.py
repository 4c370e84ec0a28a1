"""Testing whether the data show any spatial structure, or look like independent noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata, zscore

from ..._inference.data import Data
from ..._inference.newton import Maximum
from ..._model.units import holds
from ..._terms.term import MainField
from ..._typing import Values
from ..._warnings import NoStructureWarning, warn
from ..problem import Problem

_EVIDENCE = 3.0
"""The gain in log-likelihood over pure noise below which no spatial structure is claimed."""
_WORTH_KEEPING = 0.5
"""The gain over pure noise at which a model with covariates keeps its field all the same. Without
the field, the interval of a covariate that is smooth in space would be too short."""
_FEWEST_RANKS = 20
"""The fewest values for which Moran's statistic is close enough to normal."""
_NEIGHBOURS = 4
"""The number of neighbours with which Moran's test compares each value."""
_CLEAR = 3.5
"""The z-score at which Moran's test finds structure. Chance hardly ever gives it."""


class Structure(NamedTuple):
    """What the data show of a spatial field."""

    is_kept: bool = True
    is_clear: bool = True
    """Whether the fit is clearly better than independent noise, or the user has said it is."""


def structure_of(
    problem: Problem[MainField], maximum: Maximum, noise_only: Callable[[], Maximum]
) -> Structure:
    """Test a fit against independent noise.

    `noise_only` fits the model without its field, and is called only if needed.
    """
    data, fixed = problem.data, problem.fixed
    if problem.field.wanted is not None:
        return Structure(problem.field.wanted)
    if not maximum.converged or problem.keeps_field or holds(fixed, "sigma", "kappa", "b_own"):
        return Structure()
    data = replace(data, y=problem.family.independent_values(data))
    # A few gross values can hide structure from the likelihood, but not from the ranks.
    agree = cache(partial(_neighbours_agree, data))
    # The data are scaled to unit variance, which gives the likelihood of plain noise.
    plain = -data.n_values * (np.log(2 * np.pi) + 1) / 2
    constant = (np.nanmax(np.abs(data.y), axis=0) < 0.5).any()
    correlated = problem.family.nugget.correlated
    if data.known.any() or correlated or constant or problem.restricted or "nugget_std" in fixed:
        if agree():
            return Structure()
        plain = noise_only().value
    gain = float(maximum.value - plain)
    is_clear = gain > _EVIDENCE or agree()
    # Without its field and its effects, every polygon would have the same rate, and be sure of it.
    is_needed = data.sites.is_polygon.any() or (problem.restricted and gain > _WORTH_KEEPING)
    return Structure(bool(is_clear or is_needed), is_clear)


def without_nugget(values: Values) -> Values:
    return {name: value for name, value in values.items() if not name.startswith("nugget")}


def warn_of_no_structure() -> None:
    warn(
        "No spatial structure was found: the data look like independent noise, so predictions are "
        "close to the trend. Check that `coords` names the coordinate columns.",
        NoStructureWarning,
    )


def _neighbours_agree(data: Data) -> bool:
    """Whether any output's ranks are clearly correlated between neighbours, by Moran's test."""
    for k in range(data.n_outputs):
        observed = data[data.observed[:, k]]
        if len(observed.y) >= _FEWEST_RANKS and np.ptp(observed.y[:, k]) > 1e-9:
            ranks, points = zscore(rankdata(observed.y[:, k])), observed.sites.apart
            neighbours = KDTree(points).query(points, _NEIGHBOURS + 1)[1]
            others = neighbours != np.arange(len(points))[:, None]
            products = (ranks[:, None] * ranks[neighbours])[others]
            if products.sum() > _CLEAR * np.sqrt(2 * len(products)):
                return True
    return False
