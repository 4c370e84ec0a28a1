"""The pilot's step that rules out a long-range field where the data show no second scale.

Trying that field on the mesh costs about as much as the fit itself, and most data do not need it.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._inference.newton import maximise
from ..._inference.pilot.neighbours import VecchiaLikelihood
from ..._inference.pilot.vecchia import MAX_ITER, TOL, Vecchia
from ..._model.choice import FEWEST_VALUES, penalty
from ..._model.matern import STEP, spline
from ..._model.parameters import LEAST_START, Parameter, Space
from ..._model.units import holds
from ..._specification import Specification
from ..._terms.long_range import LongRange
from ..._terms.matern import Matern
from ..._typing import Array, Values
from ..draft import Draft
from ..problem import Problem

_RATIOS = (4.0, 16.0)
"""The ratios of the main field's kappa to the long-range field's that are tried."""
_SHRINK = 2.0
"""The factor that divides the range at the start, to leave room for the long-range field."""
_MOST_ODDS = 1e3
"""The bound on either field's variance over the other's."""
_PROMISING = 1 / 3
"""The share of the BIC's penalty that the pilot's gain must reach for a trial on the mesh."""
_WIDEST_SPAN = 40
"""The range, in spacings of the sites, up to which the two fields that make up a rough field
suffice. Beyond it a long-range field can serve as their third, which the pilot cannot see."""


class _TwoScales(VecchiaLikelihood):
    """Vecchia's likelihood of the main field plus one whose kappa is `ratio` times smaller.

    `sigma` is that of their sum, and `odds` is the second field's variance over the first's.
    """

    shape = "odds"

    def __init__(self, fit: Vecchia, nu: float, ratio: float, space: Space, x: Array) -> None:
        pieces = spline(nu)
        self._long = pieces[(np.arange(len(pieces)) - round(np.log(ratio) / STEP)).clip(0)]
        super().__init__(fit.neighbourhoods, fit.base, fit.scale, space, x)

    def correlation(self, values: Values, space: Space, k: int) -> tuple[Array, Array]:
        short, odds = spline(float(values["nu"][k])), values["odds"][k]
        change = odds / (1 + odds) * (self._long - short)
        return short + change, change / (1 + odds)


def screen_long_range(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """Leave out an open long-range field, unless it promises to pay for itself."""
    fit, problem, field = draft.pilot.fit, draft.pilot.problem, specification.field
    term = next((x for x in specification.latent_terms if isinstance(x, LongRange)), None)
    if term is None or not term.is_open or not _can_judge(problem, fit):
        return specification
    is_rough = field.nu < field.usual_nu
    ranges = np.sqrt(8 * field.nu) / fit.values["kappa"]
    if is_rough.any():
        spacing = np.median(fit.mesher(problem.spherical).spacing)
        if ranges[is_rough].max() > _WIDEST_SPAN * spacing:
            return specification
    if (is_rough & draft.asked.field.smoothness.open_outputs).all():
        return specification.using(term.settled(False, "the rough field stands for two scales"))
    if _has_second_scale(fit, field, problem.data.n_values):
        return specification
    return specification.using(term.settled(False, "the pilot fit shows no second scale"))


def _can_judge(problem: Problem[Matern], fit: Vecchia) -> bool:
    """Whether the pilot can see what a long-range field would do on the mesh.

    The pilot's estimates of the covariates' effects may have absorbed that field, a few neighbours
    tell little of it in noisy data, and polygons count as points. A user's mesh may need it to make
    up for a range that the mesh cannot resolve.
    """
    data, specification = problem.data, problem.specification
    is_noisy = (
        problem.family.is_propagated or (fit.values["nugget_std"] > fit.values["sigma"]).any()
    )
    return data.n_values >= FEWEST_VALUES and not (
        specification.n_covariates
        or is_noisy
        or data.sites.is_polygon.any()
        or problem.mesh is not None
        or holds(problem.warm, "long_sigma")
    )


def _has_second_scale(fit: Vecchia, field: Matern, n_values: int) -> bool:
    """Whether a second field would gain enough on all values, of which `fit` covers a sample."""
    needed = _PROMISING * penalty(2 * field.n_outputs, n_values)
    bar = fit.maximum.value + needed * fit.likelihood.n_values / n_values
    space = _space(fit, field.nu)
    likelihoods = (partial(_TwoScales, fit, field.usual_nu, ratio, space) for ratio in _RATIOS)
    return any(maximise(x, space, MAX_ITER, TOL, to_beat=bar).value > bar for x in likelihoods)


def _space(fit: Vecchia, nu: Array) -> Space:
    """The parameters of two scales, starting at a sum that resembles the `fit` at either end."""
    values, odds = fit.values, _SHRINK ** (2 * nu) - 1
    held = {x: replace(fit.parameters[x], value=values[x], free=False) for x in ("nu", "stretch")}
    parameters = fit.parameters | held | {"odds": Parameter(odds, 1 / _MOST_ODDS, _MOST_ODDS)}
    nugget = np.maximum(values["nugget_std"], LEAST_START)
    start = values | {"kappa": _SHRINK * values["kappa"], "nugget_std": nugget}
    return Space(parameters).starting_at(start)
