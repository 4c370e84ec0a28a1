"""The fit of a Gaussian field: a mesh, a rough fit, any finer mesh, and the last steps."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..._description.matern import MaternField
from ..._description.parts import Anisotropy, LongRange
from ..._description.system import SPDESystem
from ..._mesh.build import WORTHWHILE, Plan
from ..._runtime import Workers
from ..._warnings import warn_unconverged
from ..likelihood import GaussianLikelihood
from ..prediction.field import FittedField
from ..prediction.mesh_predictor import MeshPredictor
from ..prediction.predictor import Solved
from ..prediction.tables import Tables
from ..problem import Problem, Solution
from ..propagation import CountLikelihood
from .all_rows import on_all_rows, solved_in_stretches
from .in_time import for_parameters, stage_in_time
from .meshing import Meshing
from .selection import fit_parts
from .stage import Fit, OnMesh, Stage
from .structure import beats_noise, without_nugget

_REFINEMENTS = 2
_LARGE, _COARSER = 7000, 9
"""With more nodes, the parts are chosen on a mesh whose cells are this many times larger."""


def fit_matern(problem: Problem[MaternField], workers: Workers) -> Fit[MaternField]:
    """Of a problem that has been through the pilot."""
    meshing = Meshing.of(problem, problem.description.part(Anisotropy).metric)
    if problem.data.sites.time is not None:
        whole = stage_in_time(_stage(problem, workers, meshing))
        fit = _fit(stage := for_parameters(whole), fit_parts, None)
        return fit if stage.data is whole.data else on_all_rows(fit, whole, stage.data.n_values)
    return _fit(_stage(problem, workers, meshing), fit_parts, _with_cheaper_stage)


def fit_system(problem: Problem[SPDESystem], workers: Workers) -> Fit[SPDESystem]:
    def rough(stage: Stage[SPDESystem], previous: Fit[SPDESystem] | None) -> Fit[SPDESystem]:
        system, start = problem.description, previous.values if previous else problem.start
        space = stage.space(system.parameters(stage.initial), start)
        return stage.maximise(stage.trial(system), space)

    return _fit(_stage(problem, workers, Meshing.of(problem, None)), rough, _refined_for_error)


def solve(
    method: Callable[[Problem[OnMesh], Workers], Fit[OnMesh]],
    problem: Problem[OnMesh],
    quietly: bool = False,
) -> Solved:
    """A fit with the tables that it predicts from, and any warnings unless `quietly`."""
    with problem.settings.workers("Gaussian fit") as workers:
        fit = method(problem, workers)
        if not quietly:
            fit.warn()
        if problem.data.counts is not None:
            fit, problem = _with_settled_sites(fit, problem, workers)
        solution = Solution.at(fit.maximum, fit.trial.description, problem)
        if isinstance(solution.description, MaternField) and solution.description.in_stretches:
            return solved_in_stretches(solution, workers.tick)
        point, tables = fit.maximum.point, None
        if isinstance(point, GaussianLikelihood):
            ends = zip(point.posteriors, point.means)
            tables = [Tables.of(end[0].field, [end], 1, len(solution.beta)) for end in ends]
        fitted = FittedField(fit.trial.model, solution, fit.trial.replicates, tables)
        fitted.tables(workers.map)
        return Solved(solution, MeshPredictor(fitted))


def _with_settled_sites(
    fit: Fit[OnMesh], problem: Problem[OnMesh], workers: Workers
) -> tuple[Fit[OnMesh], Problem[OnMesh]]:
    """Counts are predicted from their working data at the estimates."""
    fit = fit.evaluated(problem, workers.map)
    point = fit.maximum.point
    assert isinstance(point, CountLikelihood)
    if not point.settled:
        remedy = "Check the counts and their exposure for absurd values, or raise tol."
        warn_unconverged("Expectation propagation", remedy)
        fit = replace(fit, maximum=replace(fit.maximum, converged=False))
    trial = replace(fit.trial, replicates=[one.observations for one in point.posteriors])
    return replace(fit, trial=trial), replace(problem, data=point.data)


def _fit(
    stage: Stage[OnMesh],
    rough: Callable[[Stage[OnMesh], Fit[OnMesh] | None], Fit[OnMesh]],
    for_range: Callable[[Stage[OnMesh], float], Stage[OnMesh]] | None,
) -> Fit[OnMesh]:
    """`for_range` moves a stage to the mesh that suits a range, unless the mesh is to stay."""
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
    return _on_plan(stage, stage.meshing.plan(range_))


def _on_plan(stage: Stage[OnMesh], plan: Plan) -> Stage[OnMesh]:
    build = cache(partial(stage.meshing.mesher.triangulate, plan.nodes))  # Threads may share it.
    return replace(stage, build=build, shortfall=stage.meshing.shortfall(plan))


def _with_cheaper_stage(stage: Stage[MaternField], range_: float) -> Stage[MaternField]:
    """The refined stage, with a coarse one on which to judge a long-range field if it is large."""
    mesher, plan = stage.meshing.mesher, stage.meshing.plan(range_)
    stage = _on_plan(stage, plan)
    if len(plan.nodes) <= _LARGE or stage.problem.description.part(LongRange).wanted is not None:
        return stage
    factor = _COARSER ** (1 / mesher.dimension)
    coarse = partial(mesher.triangulate, mesher.coarser(plan, factor).nodes)
    return replace(stage, cheaper=replace(stage, build=coarse, coarseness=factor))


def _calls_for_finer(stage: Stage[OnMesh], fit: Fit[OnMesh], meshed: float) -> bool:
    """Whether the fitted range needs far more nodes than the `meshed` one, and may have them."""
    mesher, nu = stage.meshing.mesher, stage.problem.description.nu
    room = mesher.budget(stage.meshing.n_sites, len(nu)) >= WORTHWHILE * stage.elements.mesh.n_nodes
    possible = room and fit.maximum.converged and stage.cheaper is None
    return possible and mesher.calls_for_finer(meshed, float(fit.ranges.min()), nu.max())


def _noise_only(stage: Stage[OnMesh], fit: Fit[OnMesh]) -> Fit[OnMesh]:
    space = fit.maximum.space.starting_at({"nugget_std": np.ones(stage.data.n_outputs)})
    held = without_nugget(fit.values) | fit.trial.description.silenced(fit.values)
    return stage.maximise(fit.trial, space.holding(held), exact=True)
