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
from ..._mesh.build import WORTHWHILE
from ..._runtime import Workers
from ..._specification import Specification
from ..._terms.matern import Matern
from ..._terms.system import SPDESystem
from ..._warnings import warn_unconverged
from ..in_stretches import gaussian_in_stretches
from ..problem import Problem, Solved
from .in_time import for_parameters, on_all_rows, stage_in_time
from .meshing import Meshing
from .selection import fit_terms
from .stage import LARGE, Fit, OnMesh, Stage
from .structure import structure_of, without_nugget

_REFINEMENTS = 2
"""The most times that an automatic mesh is refined for the estimates."""
_COARSER = 9
"""How many times larger, in volume, the cells of the mesh for choosing terms are."""


def fit_matern(problem: Problem[Matern], workers: Workers) -> Fit[Matern]:
    """Fit a Gaussian Matérn field and its latent terms. The pilot must already have run."""
    stage = _stage(problem, workers, Meshing.of(problem, problem.field.anisotropy.metric))
    if problem.data.sites.time is None:
        fit = _fit(_with_cheaper_stage(stage), fit_terms, _for_fitted_range)
    else:
        whole = stage_in_time(stage)
        fit = _fit(stage := for_parameters(whole), fit_terms, lambda *_: None)
        if stage.data is not whole.data:
            return on_all_rows(fit, whole, stage.data.n_values)
    # Predictions need the working data and the prior at the final estimates.
    changes = problem.family.is_propagated or problem.data.shrinkage
    return fit.evaluated(problem, workers.map) if changes else fit


def fit_system(problem: Problem[SPDESystem], workers: Workers) -> Fit[SPDESystem]:
    """Fit a Gaussian system of SPDEs.

    A system has no pilot, so its first mesh follows a variogram, and any later one the estimates.
    """

    def rough(stage: Stage[SPDESystem], previous: Fit[SPDESystem] | None) -> Fit[SPDESystem]:
        system, start = problem.specification, previous.values if previous else problem.start
        space = stage.space(system.field.parameters(stage.initial), start)
        return stage.maximise(stage.trial(system), space)

    def for_estimates(stage: Stage[SPDESystem], fit: Fit[SPDESystem]) -> Stage[SPDESystem]:
        sigma, nugget = problem.field.own_sigma(fit.values), fit.values["nugget_std"]
        initial = replace(stage.meshing.initial, range_=fit.ranges, sigma=sigma, nugget_std=nugget)
        return _stage(problem, workers, replace(stage.meshing, initial=initial), stage.runs)

    return _fit(_stage(problem, workers, Meshing.of(problem, None)), rough, for_estimates)


def solve(
    method: Callable[[Problem[OnMesh], Workers], Fit[OnMesh]],
    problem: Problem[OnMesh],
) -> Solved:
    """Fit a problem by `method`, and build the solution and the tables that predictions use."""
    with problem.settings.workers("Gaussian fit") as workers:
        fit = method(problem, workers)
        fit.warn()
        point, tables = fit.maximum.point, None
        if isinstance(point, GaussianLikelihood) and not point.settled:
            remedy = "Check y and its exposure for absurd values, or raise tol."
            warn_unconverged("Expectation propagation", remedy)
            fit = replace(fit, maximum=replace(fit.maximum, converged=False))
        specification: Specification[Any] = fit.trial.specification.closed(fit.structured)
        solution = replace(problem, data=fit.trial.data).solution_at(fit.maximum, specification)
        if isinstance(specification.field, Matern) and specification.field.in_stretches:
            return gaussian_in_stretches(problem, specification, solution, workers)
        if isinstance(point, GaussianLikelihood):
            ends = zip(point.posteriors, point.means)
            tables = [Tables.of(end[0].field, [end], 1, len(solution.beta)) for end in ends]
        fitted = FittedField(fit.trial.model, solution, fit.trial.replicates, tables)
        fitted.tables(workers.map)
        return Solved(specification, solution, SparsePredictor(fitted))


def _fit(
    stage: Stage[OnMesh],
    rough: Callable[[Stage[OnMesh], Fit[OnMesh] | None], Fit[OnMesh]],
    refined: Callable[[Stage[OnMesh], Fit[OnMesh]], Stage[OnMesh] | None],
) -> Fit[OnMesh]:
    """Fit roughly, test against pure noise, refine an automatic mesh, and finish the fit.

    `rough` fits a stage to a loose tolerance, from any fit on an earlier mesh. `refined` gives the
    stage whose mesh suits a fit, or None if the mesh is to stay.
    """
    problem, fit = stage.problem, rough(stage, None)
    noise_only = cache(partial(_noise_only, stage, fit))
    structured, is_clear = structure_of(
        replace(problem, data=stage.data), fit.maximum, lambda: noise_only().maximum
    )
    for _ in range(_REFINEMENTS * (structured and problem.mesh is None)):
        finer = refined(stage, fit) if fit.maximum.converged else None
        if finer is None or finer.elements.mesh.n_nodes < WORTHWHILE * stage.elements.mesh.n_nodes:
            break
        stage, fit = finer, rough(finer, fit)
    unfinished = fit.maximum.promised > problem.tolerance and not stage.is_large
    if not structured:
        fit = noise_only()
    elif unfinished and fit.maximum.converged:
        fit = stage.maximise(fit.trial, fit.maximum.space.starting_at(fit.values), exact=True)
    iterations, converged = zip(*stage.runs)
    specification = fit.trial.specification.with_field(range_errors=stage.range_errors)
    return Fit(
        replace(fit.trial, specification=specification),
        replace(fit.maximum, n_iter=max(iterations), converged=all(converged)),
        structured,
        is_clear,
        unresolved=bool(structured and problem.mesh is not None and stage.stopped(fit).any()),
        shortfall=stage.shortfall,
    )


def _stage(
    problem: Problem[OnMesh],
    workers: Workers,
    meshing: Meshing,
    runs: list[tuple[int, bool]] | None = None,
) -> Stage[OnMesh]:
    """The stage of all the data on the meshing's mesh, which is built when it is first needed."""
    build = cache(meshing.mesh)  # Threads may share it.
    stage = Stage(problem, workers, meshing, problem.data, build, runs=runs or [])
    shortfall = meshing.shortfall(meshing.plan.spacing) if stage.is_planned else 0.0
    return replace(stage, shortfall=shortfall)


def _with_cheaper_stage(stage: Stage[Matern]) -> Stage[Matern]:
    """The stage with a coarser one, if its automatic mesh is large and any terms are open.

    Those terms, such as a long-range field, are judged on the coarser stage.
    """
    problem, meshing = stage.problem, stage.meshing
    is_open = any(term.is_open for term in problem.specification.latent_terms)
    if problem.mesh is not None or not is_open or len(meshing.plan.nodes) <= LARGE:
        return stage
    mesher, factor = meshing.mesher, _COARSER ** (1 / meshing.mesher.dimension)
    coarse = partial(mesher.triangulate, mesher.coarser(meshing.plan, factor).nodes)
    return replace(stage, cheaper=replace(stage, build=coarse, coarseness=factor))


def _for_fitted_range(stage: Stage[Matern], fit: Fit[Matern]) -> Stage[Matern] | None:
    """The stage for the fitted range, if that needs far more nodes and may have them."""
    meshing, nu, range_ = stage.meshing, stage.problem.field.nu, float(fit.ranges.min())
    mesher = meshing.mesher
    room = mesher.budget(meshing.n_sites, len(nu)) >= WORTHWHILE * stage.elements.mesh.n_nodes
    if stage.cheaper or not (room and mesher.calls_for_finer(meshing.range_, range_, nu.max())):
        return None
    finer = _stage(stage.problem, stage.workers, replace(meshing, fitted_range=range_), stage.runs)
    return _with_cheaper_stage(finer)


def _noise_only(stage: Stage[OnMesh], fit: Fit[OnMesh]) -> Fit[OnMesh]:
    """Fit the nugget alone, with the field and every latent term held at negligible size."""
    space = fit.maximum.space.starting_at({"nugget_std": np.ones(stage.data.n_outputs)})
    specification = fit.trial.specification
    held = without_nugget(fit.values) | specification.field.silenced(fit.values)
    for term in specification.latent_terms:
        held |= term.silenced(stage.data.n_outputs)
    return stage.maximise(fit.trial, space.holding(held), exact=True)
