"""Choosing among the parts of a Matérn field that are judged on the mesh."""

from dataclasses import replace

import numpy as np

from ..._description.matern import MaternField
from ..._description.parts import Part, Situation
from ..._description.rule import accept, penalty
from ..._model.parameters import Space
from ..._threads import together
from ..._typing import Values
from .stage import Fit, Stage, Trial

_LEAST_SHARE = 0.1
"""Of the variance, that the field may always have."""


def fit_parts(stage: Stage[MaternField], previous: Fit[MaternField] | None) -> Fit[MaternField]:
    """A rough fit with the parts that the rule keeps, from any fit on an earlier mesh."""
    if (cheaper := stage.cheaper) is None:
        return _with_parts(stage, previous)
    chosen, _ = together(lambda: _with_parts(cheaper, previous), stage.build)
    field, situation = chosen.trial.description, _situation(stage)
    field = field.using(*(part.added(situation) for part in field.parts if part.used))
    again = [name for part in field.parts if part.restarts for name in part.parameters(situation)]
    start = {name: value for name, value in chosen.values.items() if name not in again}
    space = stage.space(field.parameters(situation), start)
    first = stage.maximise(_trial(stage, field, chosen), space, last=True)
    fit = _within_variance(stage, first)
    # A range that was held up may have stood in for a second field.
    held_up = fit is not first
    for part in field.parts:
        doubtful = held_up or part.doubtful(first.values, _situation(cheaper))
        if doubtful and part.wanted is None and not part.used and part.possible(situation):
            fit = _with_or_without(stage, replace(part, evidence=""), fit, {})
    return fit


def _with_parts(stage: Stage[MaternField], previous: Fit[MaternField] | None) -> Fit[MaternField]:
    """Add the parts in turn. On a finer mesh, go on from the last one that was kept."""
    field = stage.problem.description if previous is None else previous.trial.description
    start = stage.problem.start if previous is None else previous.values
    situation = _situation(stage)
    parts = [part for part in field.parts if part.wanted is not False]
    barred = [part for part in parts if part.obstacle and not part.possible(situation)]
    field = field.using(*(replace(part, reason=str(part.obstacle)) for part in barred))
    parts = [part for part in parts if part.possible(situation)]
    untried = parts[max((k + 1 for k, part in enumerate(parts) if part.used), default=0) :]
    at_once = [part for part in untried if part.wanted and not part.grows_from_a_fit]
    field = field.using(*(part.added(situation) for part in at_once))
    space = stage.space(field.parameters(situation), start)
    fit = stage.maximise(_trial(stage, field, previous), space)
    fit = _within_variance(stage, fit)
    for part in untried:
        if part not in at_once:
            part = part if part.wanted else replace(part, evidence="")
            fit = _with_or_without(stage, part, fit, start)
    return fit


def _with_or_without(
    stage: Stage[MaternField], part: Part, fit: Fit[MaternField], warm: Values
) -> Fit[MaternField]:
    """The fit with one more part, if that is wanted or the rule keeps it."""
    situation, simpler = _situation(stage), fit.trial.description
    if any(one.used and one.name == part.comes_with for one in simpler.parts):
        part = part.settled(True, f"it comes with the {part.comes_with}")
    added = part.added(situation)
    field = simpler.using(added)
    parameters = field.parameters(situation) | {"sigma": fit.maximum.space.parameters["sigma"]}
    space = stage.space(parameters, part.start(fit.values, warm, situation))
    same = replace(fit.trial, description=field)
    trial = _trial(stage, field, fit) if part.changes_operator else same
    if part.wanted:
        return stage.maximise(trial, space)
    counts = space.size - fit.maximum.space.size, part.n_informative(situation)
    larger = stage.maximise(trial, space, to_beat=fit.maximum.value + penalty(*counts))
    if (start := part.other_start(fit.values, situation)) is not None:
        to_beat = max(larger.maximum.value, fit.maximum.value + penalty(*counts))
        other = stage.maximise(trial, stage.space(parameters, start), to_beat=to_beat)
        larger = max(larger, other, key=lambda one: one.maximum.value)
    decision = accept(larger.maximum.value - fit.maximum.value, *counts)
    fit, part = (larger, added) if decision.kept else (fit, part)
    field = fit.trial.description.using(part.decided(decision))
    return replace(fit, trial=replace(fit.trial, description=field))


def _within_variance(stage: Stage[MaternField], fit: Fit[MaternField]) -> Fit[MaternField]:
    """Keep a field that the mesh cannot resolve from varying more than the data do.

    With the range held up by its bound, the likelihood would match the differences between
    neighbours by inflating sigma, and so every spread away from them.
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
    stage: Stage[MaternField], field: MaternField, last: Fit[MaternField] | None
) -> Trial[MaternField]:
    """A shore adds nodes of its own, and so does a part with a mesh."""
    stage.check_size(stage.elements.mesh.n_nodes + field.n_further_nodes)
    return stage.trial(field, last.trial if last else None)


def _situation(stage: Stage[MaternField]) -> Situation:
    sites, field = stage.data.sites[stage.data.measured_rows], stage.problem.description
    return Situation(
        points=sites.points,
        times=sites.time,
        n_replicates=stage.data.n_replicates,
        nodes=stage.nodes,
        initial=stage.initial,
        mesh=stage.elements.mesh,
        mesher=lambda: stage.meshing.mesher,
        n_values=stage.data.n_values,
        nu=field.nu,
        band=lambda: np.array([one.band for one in stage.meshing.resolutions]),
        coarseness=stage.coarseness,
        keeps_field=stage.problem.keeps_field,
        dependent=field.dependence != "diagonal",
    )
