"""The outline of a Gaussian fit: a mesh, a rough fit, any finer mesh, and the final steps."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..._inference.likelihood import GaussianLikelihood
from ..._inference.prediction.field import FittedField
from ..._inference.prediction.sparse_predictor import SparsePredictor
from ..._inference.prediction.tables import Tables
from ..._mesh.build import WORTHWHILE, NodePlan
from ..._runtime import Workers
from ..._specification import Specification
from ..._terms.matern import Matern
from ..._terms.system import SPDESystem
from ..._warnings import warn_unconverged
from ..problem import Problem, Solved
from .in_time import for_parameters, on_all_rows, solved_in_stretches, stage_in_time
from .meshing import Meshing
from .selection import fit_terms
from .stage import Fit, OnMesh, Stage
from .structure import beats_noise, without_nugget

_REFINEMENTS = 2
"""The most times that an automatic mesh is refined for the fitted range."""
_LARGE = 7000
"""The number of nodes beyond which open terms are chosen on a coarser mesh."""
_COARSER = 9
"""How many times larger, in volume, the cells of the mesh for choosing terms are."""


def fit_matern(problem: Problem[Matern], workers: Workers) -> Fit[Matern]:
    """Fit a Gaussian Matérn field and its latent terms. The pilot must already have run."""
    meshing = Meshing.of(problem, problem.field.anisotropy.metric)
    if problem.data.sites.time is not None:
        whole = stage_in_time(_stage(problem, workers, meshing))
        fit = _fit(stage := for_parameters(whole), fit_terms, None)
        return fit if stage.data is whole.data else on_all_rows(fit, whole, stage.data.n_values)
    return _fit(_stage(problem, workers, meshing), fit_terms, _with_cheaper_stage)


def fit_system(problem: Problem[SPDESystem], workers: Workers) -> Fit[SPDESystem]:
    """Fit a Gaussian system of SPDEs."""

    def rough(stage: Stage[SPDESystem], previous: Fit[SPDESystem] | None) -> Fit[SPDESystem]:
        system, start = problem.specification, previous.values if previous else problem.start
        space = stage.space(system.field.parameters(stage.initial), start)
        return stage.maximise(stage.trial(system), space)

    return _fit(_stage(problem, workers, Meshing.of(problem, None)), rough, _refined_for_error)


def solve(
    method: Callable[[Problem[OnMesh], Workers], Fit[OnMesh]],
    problem: Problem[OnMesh],
) -> Solved:
    """Fit a problem by `method`, and build the solution and the tables that predictions use."""
    with problem.settings.workers("Gaussian fit") as workers:
        fit = method(problem, workers)
        fit.warn()
        if problem.family.is_propagated:
            fit, problem = _with_settled_working_data(fit, problem, workers)
        specification: Specification[Any] = fit.trial.specification.closed(fit.structured)
        solution = problem.solution_at(fit.maximum, specification)
        if isinstance(specification.field, Matern) and specification.field.in_stretches:
            return solved_in_stretches(specification, solution, workers.tick)
        point, tables = fit.maximum.point, None
        if isinstance(point, GaussianLikelihood):
            ends = zip(point.posteriors, point.means)
            tables = [Tables.of(end[0].field, [end], 1, len(solution.beta)) for end in ends]
        fitted = FittedField(fit.trial.model, solution, fit.trial.replicates, tables)
        fitted.tables(workers.map)
        return Solved(specification, solution, SparsePredictor(fitted))


def _with_settled_working_data(
    fit: Fit[OnMesh], problem: Problem[OnMesh], workers: Workers
) -> tuple[Fit[OnMesh], Problem[OnMesh]]:
    """The fit and the problem with expectation propagation's working data settled.

    Predictions come from those working data, so they must be the ones at the final estimates.
    """
    fit = fit.evaluated(problem, workers.map)
    point = fit.maximum.point
    assert isinstance(point, GaussianLikelihood) and point.working is not None
    if not point.settled:
        remedy = "Check y and its exposure for absurd values, or raise tol."
        warn_unconverged("Expectation propagation", remedy)
        fit = replace(fit, maximum=replace(fit.maximum, converged=False))
    trial = replace(
        fit.trial, replicates=[posterior.observations for posterior in point.posteriors]
    )
    return replace(fit, trial=trial), replace(problem, data=point.working)


def _fit(
    stage: Stage[OnMesh],
    rough: Callable[[Stage[OnMesh], Fit[OnMesh] | None], Fit[OnMesh]],
    for_range: Callable[[Stage[OnMesh], float], Stage[OnMesh]] | None,
) -> Fit[OnMesh]:
    """Fit roughly, test against pure noise, refine the mesh if need be, and finish the fit.

    `rough` fits a stage to a loose tolerance, from any fit on an earlier mesh. `for_range` moves a
    stage to the mesh that suits a range, and is None if the mesh is to stay.
    """
    problem, meshed = stage.problem, float(stage.meshing.initial.range_.min())
    for_range = for_range if problem.mesh is None else None
    stage = for_range(stage, meshed) if for_range else stage
    fit = rough(stage, None)
    structured = beats_noise(
        replace(problem, data=stage.data), fit.maximum, lambda: _noise_only(stage, fit).maximum
    )
    for _ in range(_REFINEMENTS):
        if not (for_range and structured and _calls_for_finer(stage, fit, meshed)):
            break
        meshed = float(fit.ranges.min())
        finer = for_range(stage, meshed)
        if finer.elements.mesh.n_nodes < WORTHWHILE * stage.elements.mesh.n_nodes:
            break
        stage, fit = finer, rough(finer, fit)
    # Where there was a cheaper stage, each step is costly and the last would not move a prediction.
    unfinished = fit.maximum.promised > problem.tolerance and stage.cheaper is None
    if not structured:
        fit = _noise_only(stage, fit)
    elif unfinished and fit.maximum.converged:
        fit = stage.maximise(fit.trial, fit.maximum.space.starting_at(fit.values), exact=True)
    iterations, converged = zip(*stage.runs)
    return Fit(
        fit.trial,
        replace(fit.maximum, n_iter=max(iterations), converged=all(converged)),
        structured,
        unresolved=bool(structured and problem.mesh is not None and stage.stopped(fit).any()),
        shortfall=stage.shortfall,
    )


def _stage(problem: Problem[OnMesh], workers: Workers, meshing: Meshing) -> Stage[OnMesh]:
    return Stage(problem, workers, meshing, problem.data, meshing.mesh)


def _refined_for_error(stage: Stage[OnMesh], range_: float) -> Stage[OnMesh]:
    """The stage on the automatic mesh for this range, refined to make its error negligible."""
    return _on_plan(stage, stage.meshing.plan(range_))


def _on_plan(stage: Stage[OnMesh], plan: NodePlan) -> Stage[OnMesh]:
    """The stage on the mesh of the planned nodes, which is triangulated when first needed."""
    build = cache(partial(stage.meshing.mesher.triangulate, plan.nodes))  # Threads may share it.
    return replace(stage, build=build, shortfall=stage.meshing.shortfall(plan))


def _with_cheaper_stage(stage: Stage[Matern], range_: float) -> Stage[Matern]:
    """The stage on the automatic mesh for this range, with a coarser one if that is large.

    Open terms, such as a long-range field, are judged on the coarser stage.
    """
    mesher, plan = stage.meshing.mesher, stage.meshing.plan(range_)
    stage = _on_plan(stage, plan)
    if len(plan.nodes) <= _LARGE or not any(x.is_open for x in stage.problem.specification.terms):
        return stage
    factor = _COARSER ** (1 / mesher.dimension)
    coarse = partial(mesher.triangulate, mesher.coarser(plan, factor).nodes)
    return replace(stage, cheaper=replace(stage, build=coarse, coarseness=factor))


def _calls_for_finer(stage: Stage[OnMesh], fit: Fit[OnMesh], meshed: float) -> bool:
    """Whether the fitted range needs far more nodes than the range `meshed`, and may have them."""
    mesher, nu = stage.meshing.mesher, stage.problem.field.nu
    room = mesher.budget(stage.meshing.n_sites, len(nu)) >= WORTHWHILE * stage.elements.mesh.n_nodes
    possible = room and fit.maximum.converged and stage.cheaper is None
    return possible and mesher.calls_for_finer(meshed, float(fit.ranges.min()), nu.max())


def _noise_only(stage: Stage[OnMesh], fit: Fit[OnMesh]) -> Fit[OnMesh]:
    """Fit the nugget alone, with the field and every latent term held at negligible size."""
    space = fit.maximum.space.starting_at({"nugget_std": np.ones(stage.data.n_outputs)})
    specification = fit.trial.specification
    held = without_nugget(fit.values) | specification.field.silenced(fit.values)
    for term in specification.terms:
        held |= term.silenced(stage.data.n_outputs)
    return stage.maximise(fit.trial, space.holding(held), exact=True)
