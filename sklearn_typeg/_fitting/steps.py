"""The steps that fit one joint model and make its open choices, and their order."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._data.bounds import are_discrete, are_formulas
from .._families.normal import Normal, WarpChoice
from .._model.dense import shifting_latitude
from .._model.held import Held
from .._model.units import TAILS
from .._specification import Specification
from .._terms.matern import Matern
from .._terms.multivariate import MultivariateField
from .._terms.system import SPDESystem
from .._warnings import collecting, warn
from .dense import fit_conditional, fit_multivariate
from .draft import Draft, Step
from .effects import close_effects, settle_effects
from .gaussian.search import fit_matern, fit_system, solve
from .pilot.cycles import settle_cycles
from .pilot.interactions import settle_interactions
from .pilot.long_range import screen_long_range
from .pilot.nugget import settle_nugget
from .pilot.scale import settle_local_scale
from .pilot.shape import settle_anisotropy, settle_smoothness
from .pilot.thresholds import close_interactions, settle_thresholds
from .pilot.values import settle_values
from .polygon_noise import settle_polygon_noise
from .second_opinion import second_opinion
from .type_g import TypeGFit

VALUE_HELD = "a value in y's units is held"
"""The reason given when a parameter held in y's units rules out a warp or a local scale."""
_TIED = "too many values are tied"


def choose_bounds(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """Set any open bounds: a pile of ties at either end of y is taken to be censored there."""
    return replace(specification, family=specification.family.with_bounds(draft.training.targets))


def choose_tails(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """Give outputs with many ties normal noise, and no local scale or effects on the nugget.

    A local scale would shrink on to the ties. Only open choices are changed.
    """
    family, scale, tails = (
        specification.family,
        specification.field.local_scale,
        specification.tails,
    )
    if tails is None or not isinstance(family, Normal):
        return specification
    training = draft.training
    covariates = training.values[np.argsort(training.encoding.order)]
    discrete = are_discrete(training.targets, family.limits) | are_formulas(
        training.targets, covariates
    )
    if scale.is_open and scale.yields_to_ties:
        scale = replace(scale, outputs=tuple(k for k in scale.outputs if not discrete[k]))
        scale = scale if scale.outputs else scale.settled(False, _TIED)
        effects = (
            False if tied and x is None else x for x, tied in zip(family.nugget_effects, discrete)
        )
        family = replace(family, nugget_effects=tuple(effects))
    if tails.is_open:
        discrete &= ~Held(specification.fixed, len(discrete)).of(*TAILS)
        laws = (
            "normal" if tied and law == "nig" else law for law, tied in zip(tails.laws, discrete)
        )
        tails = replace(
            tails, wanted=True, laws=tuple(laws), discrete=tuple(np.flatnonzero(discrete).tolist())
        )
        if discrete.all():
            family = replace(family, nugget=replace(family.nugget, heavy_tailed=False))
    return replace(specification.using(scale, tails), family=family)


def check_forgone_warp(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """Warn if a held value in y's units costs the model a warp that the data call for."""
    family = specification.family
    if isinstance(family, Normal) and any(warp.obstacle == VALUE_HELD for warp in family.warps):
        warps = (WarpChoice("auto") if x.obstacle == VALUE_HELD else x for x in family.warps)
        free = replace(specification.with_held({}), family=replace(family, warps=tuple(warps)))
        with collecting():
            outputs = draft.anew(free).through([settle_values]).pilot.outputs
        if any(output.warp.bends for output in outputs):
            warn(
                "The data call for a warp, but `fixed` holds a value in y's units, which rules one "
                "out. If that value comes from a fitted model, it refers to that model's warp: "
                "give specification=model.specification_ as well. Otherwise give warp='auto', or "
                "warp=False to go without."
            )
    return specification


def settle_terms(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """Fit the Gaussian field on its mesh with its latent terms, which is also a type G start."""
    gaussian = replace(draft.problem(specification.gaussian()), pilot=draft.pilot.fit.values)
    if specification.tails is None:
        draft.solved = solve(fit_matern, gaussian)
        return draft.solved.specification
    draft.sampling = TypeGFit.of(draft.problem(specification), gaussian)
    return draft.sampling.specification


def _settle_other_field(specification: Specification[Any], draft: Draft) -> Specification[Any]:
    """Fit a system of SPDEs or a dense model, which has neither a pilot nor further terms."""
    field, data = specification.field, draft.training.data
    if isinstance(field, SPDESystem):
        draft.solved = solve(fit_system, draft.problem(specification))
    else:
        points, frame = data.sites.points[data.measured_rows], draft.training.encoding.frame
        problem = draft.problem(specification.with_field(latitude=shifting_latitude(frame, points)))
        method = fit_multivariate if isinstance(field, MultivariateField) else fit_conditional
        draft.solved = method(problem)
    return draft.solved.specification


PILOT: list[Step] = [
    settle_values,
    settle_interactions,
    settle_thresholds,
    settle_nugget,
    close_interactions,
    settle_local_scale,
    settle_anisotropy,
    settle_smoothness,
    screen_long_range,
    settle_effects,
    settle_cycles,
]
"""The pilot's steps, which use a cheap likelihood and need no mesh."""
_ESTIMATES: list[Step] = [*PILOT, settle_polygon_noise, settle_terms, close_effects]
"""The steps that estimate a Matérn model: the pilot's, and then the fit on the mesh."""
FROM_Y: list[Step] = [choose_bounds, choose_tails]
"""The steps that need only the values of y."""


def _judge_again(specification: Specification[Matern], draft: Draft) -> Specification[Matern]:
    """Judge the pilot's warp and local scale again, under type G noise."""
    return second_opinion(specification, draft, [*FROM_Y, *_ESTIMATES])


SEARCH: list[Step] = [*FROM_Y, check_forgone_warp, *_ESTIMATES, _judge_again]
"""Every step of the search for a Matérn model, in order."""


def steps_for(specification: Specification[Any], searching: bool) -> list[Step]:
    """The steps that estimate a specification, and that also make its choices if `searching`."""
    if not isinstance(specification.field, Matern):
        return [_settle_other_field]
    return SEARCH if searching else _ESTIMATES
