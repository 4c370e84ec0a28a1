"""Fitting a Matérn field with its latent terms, and choosing among those that are open."""

from dataclasses import replace

import numpy as np

from ..._model.choice import accept, penalty
from ..._model.parameters import Parameters, Space
from ..._model.units import holds
from ..._specification import Specification
from ..._terms.matern import Matern
from ..._terms.term import LatentTerm, Situation
from ..._threads import together
from ..._typing import Values
from .stage import Fit, Stage, Trial

_LEAST_SHARE = 0.1
"""The share of the data's variance that the field may always have, however large the nugget."""
_BETTER = 1.0
"""The gain in log-likelihood that a second start must promise. Most lead to the first maximum."""


def fit_terms(stage: Stage[Matern], previous: Fit[Matern] | None) -> Fit[Matern]:
    """A rough fit with the latent terms that are wanted, or that the BIC rule keeps.

    It starts from the `previous` fit on an earlier mesh, if any. The terms are chosen on the
    stage's `cheaper` stage if it has one, and doubtful ones are then tried again on the full stage.
    """
    if (cheaper := stage.cheaper) is None:
        return _with_terms(stage, previous)
    chosen, _ = together(
        lambda: _with_terms(cheaper, previous), lambda: stage.nodes or stage.build()
    )
    specification, situation = chosen.trial.specification, _situation(stage)
    specification = replace(specification, field=specification.field.built(situation))
    specification = specification.using(*(x.added(situation) for x in specification.used_terms))
    space = stage.space(_parameters(specification, situation), chosen.values)
    first = stage.maximise(_trial(stage, specification, chosen), space, last=True)
    fit = _within_variance(stage, first)
    # A range that stopped at its lower bound may have stood in for a second field.
    for term in specification.latent_terms if fit is not first else ():
        if term.is_open and not term.used and term.possible(situation):
            fit = _with_or_without(stage, term, fit, {})
    return fit


def _with_terms(stage: Stage[Matern], previous: Fit[Matern] | None) -> Fit[Matern]:
    """Fit the field, and try the terms in turn. On a finer mesh, try those after the last kept."""
    situation, specification, start = (
        _situation(stage),
        stage.problem.specification,
        stage.problem.start,
    )
    if previous is None:
        specification = replace(specification, field=specification.field.built(situation))
    else:
        specification, start = previous.trial.specification, previous.values
    barred = [x for x in specification.latent_terms if x.is_open and not x.possible(situation)]
    terms = [
        x for x in specification.latent_terms if x.wanted or (x.is_open and x.possible(situation))
    ]
    specification = specification.using(*(replace(x, reason=x.obstacle) for x in barred))
    space = stage.space(_parameters(specification, situation), start)
    untried = terms[max((k + 1 for k, term in enumerate(terms) if term.used), default=0) :]
    trial, is_last = _trial(stage, specification, previous), not untried
    # In space, the pilot's estimates are start enough for a term that needs no comparison.
    is_start = bool(untried and untried[0].wanted) and situation.times is None
    exact, bar = is_last and not stage.is_large, np.inf if is_start else -np.inf
    fit = stage.maximise(trial, space, exact, is_last, to_beat=bar)
    fit = _within_variance(stage, fit)
    for term in untried:
        fit = _with_or_without(stage, term, fit, start)
    return fit


def _with_or_without(
    stage: Stage[Matern], term: LatentTerm, fit: Fit[Matern], warm: Values
) -> Fit[Matern]:
    """The fit with `term` added, if it is wanted or the BIC rule keeps it; else the given fit."""
    situation, simpler, term = (
        _situation(stage),
        fit.trial.specification,
        replace(term, evidence=""),
    )
    for partner in (used.name for used in simpler.used_terms if used.name in term.comes_with):
        term = term.settled(True, f"it comes with the {partner}")
    if reason := term.reason_to_keep(situation):
        term = term.settled(True, reason)
    if not simpler.tests_every_term and term.is_confounded(situation):
        term = term.settled(True, "the trend could be mistaken for it")
    added = term.added(situation)
    specification = simpler.using(added)
    sigma = fit.maximum.space.parameters["sigma"]
    parameters = _parameters(specification, situation) | {"sigma": sigma}
    space = stage.space(parameters, term.start(fit.values, warm, situation))
    trial = _trial(stage, specification, fit)
    sizes = space.size - fit.maximum.space.size, term.n_informative(situation)
    bar = -np.inf if term.wanted else fit.maximum.value + penalty(*sizes)
    larger = stage.maximise(trial, space, to_beat=bar)
    if (start := term.other_start(fit.values, situation)) is not None:
        bar = max(larger.maximum.value + _BETTER, bar)
        other = stage.maximise(trial, stage.space(parameters, start), to_beat=bar)
        larger = max(larger, other, key=lambda candidate: candidate.maximum.value)
    if term.wanted:
        return larger
    decision = accept(larger.maximum.value - fit.maximum.value, *sizes)
    fit, term = (larger, added) if decision.kept else (fit, term)
    specification = fit.trial.specification.using(term.decided(decision))
    return replace(fit, trial=replace(fit.trial, specification=specification))


def _parameters(specification: Specification[Matern], situation: Situation) -> Parameters:
    """The parameters of the field and of the terms in use."""
    parameters = specification.field.parameters(situation)
    for term in specification.used_terms:
        parameters |= term.parameters(situation)
    return parameters


def _within_variance(stage: Stage[Matern], fit: Fit[Matern]) -> Fit[Matern]:
    """Keep a field that the mesh cannot resolve from varying more than the data do.

    With the range stopped at its lower bound, the likelihood would match the differences between
    neighbours by inflating sigma, and so every predictive spread away from the sites.
    """
    values, space, variance = fit.values, fit.maximum.space, np.nanvar(stage.data.y, axis=0)
    room = np.sqrt(np.maximum(variance - values["nugget_std"] ** 2, _LEAST_SHARE * variance))
    sigma = space.parameters["sigma"]
    inflated = stage.stopped(fit) & (values["sigma"] > np.maximum(room, sigma.lower))
    if not inflated.any():
        return fit
    upper = np.where(inflated, np.maximum(room, sigma.lower), sigma.upper)
    space = Space(space.parameters | {"sigma": replace(sigma, upper=upper)})
    return stage.maximise(fit.trial, space.starting_at(values), last=fit.maximum.point is not None)


def _trial(
    stage: Stage[Matern], specification: Specification[Matern], last: Fit[Matern] | None
) -> Trial[Matern]:
    """The trial of a specification on this stage, or an error if it has too many nodes.

    The count includes the nodes of a shore and of any further meshes.
    """
    meshes = (
        getattr(choice, "mesh", None)
        for choice in (specification.field.smoothness, *specification.latent_terms)
    )
    stage.check_size(sum(mesh.n_nodes for mesh in (stage.mesh, *meshes) if mesh))
    return stage.trial(specification, last.trial if last else None)


def _situation(stage: Stage[Matern]) -> Situation:
    """What the terms need to know of the stage's data and mesh, to build and judge themselves."""
    sites, field = stage.data.sites[stage.data.measured_rows], stage.problem.field
    return Situation(
        points=sites.points,
        times=sites.time,
        design=sites.design,
        support=sites.support if sites.is_polygon.any() else None,
        knows_errors=stage.problem.knows_errors,
        holds_nugget=holds(stage.problem.fixed, "nugget_std"),
        n_replicates=stage.data.n_replicates,
        nodes=stage.nodes,
        initial=stage.initial,
        dimension=field.dimension,
        mesh=stage.mesh,
        mesher=lambda: stage.meshing.mesher,
        n_values=stage.data.n_values,
        nu=field.nu,
        band=lambda: np.array([resolution.band for resolution in stage.meshing.resolutions]),
        coarseness=stage.coarseness,
        keeps_field=stage.problem.keeps_field,
        dependent=field.dependence != "diagonal",
    )
