"""The whole fit of a type G field."""

from dataclasses import dataclass, replace

import numpy as np

from ..._description.matern import MaternField
from ..._description.type_g import TypeGField
from ..._model.field import Field
from ..._model.nugget import Nugget
from ..._model.parameters import Space
from ..._runtime import offspring
from ..._typing import Array
from ..._warnings import warn
from ..gaussian.matern import MaternSearch
from ..gaussian.search import Fit
from ..gaussian.survey import in_metric
from ..gibbs import Chain
from ..observations import observe
from ..outliers import Outliers
from ..prediction.field import FittedField
from ..prediction.mesh_predictor import MeshPredictor
from ..prediction.predictor import Solved
from ..problem import Problem, Solution
from .draws import draw
from .stochastic import Objective, ascend, potential_scale_reduction


@dataclass(frozen=True)
class TypeGFit:
    solved: Solved
    gaussian: Solved
    """The Gaussian fit to the same data."""
    trace: Array
    """Shape (chains, iterations, parameters and coefficients)."""


def fit_type_g(
    problem: Problem[TypeGField],
    gaussian: Problem[MaternField],
    n_chains: int,
    n_draws: int | None,
    rng: np.random.Generator,
) -> TypeGFit:
    """Solve the `gaussian` problem, ascend from there, and draw v and u at the estimate."""
    _check_identified(problem)
    solved_gaussian, start, outliers = _gaussian_fits(gaussian, problem.description.nugget)
    chosen, data = start.trial.description, problem.data
    description = replace(
        problem.description,
        nu=chosen.nu,
        mesh=chosen.mesh,
        own_mesh=chosen.own_mesh,
        parts=chosen.parts,
    )
    objective = _objective(problem, description, start, outliers.lone)
    model = objective.model
    replicates = observe(data, model.operator, model.nugget.correlated)
    first = Field(model, objective.space.values(objective.space.start))
    chains = [
        [Chain(seen, offspring(rng), outliers.first_state(first, seen)) for seen in replicates]
        for _ in range(n_chains)
    ]

    with problem.settings.workers("Type G fit") as team:
        ascent = ascend(objective, start.maximum.beta, chains, problem.settings, team)
        field = Field(model, objective.space.values(ascent.x))
        draws = draw(field, None if problem.restricted else ascent.beta, chains, n_draws, team.map)

    solution = Solution(
        description=description,
        data=data,
        space=objective.space,
        x=ascent.x,
        beta=ascent.beta,
        n_iter=ascent.trace.shape[1],
        converged=bool(ascent.converged),
        draws=None if model.is_gaussian else draws.mixings,
        r_hat=potential_scale_reduction(ascent.trace),
        restricted=problem.restricted,
        trend_information=draws.trend_information,
    )
    start.warn()
    predictor = MeshPredictor(FittedField(model, solution, replicates, draws.tables))
    return TypeGFit(Solved(solution, predictor), solved_gaussian, ascent.trace)


def _check_identified(problem: Problem[TypeGField]) -> None:
    sharing = problem.description.sharing
    if sharing.across_nodes and sharing.outputs and problem.data.n_replicates == 1:
        warn(
            f"One realisation of a {sharing.construction} field looks Gaussian, so mu and eta are "
            "not identified without replicates. Give `replicate`, or use G3 or G4."
        )


def _gaussian_fits(
    problem: Problem[MaternField], nugget: Nugget
) -> tuple[Solved, Fit[MaternField], Outliers]:
    """The Gaussian fit to the data, the one to start from, and the gross errors.

    Those can hide the field and mislead the choices, so the second fit has them clipped. A value is
    compared with its neighbours in the first fit's metric, where they should be most alike.
    """
    with problem.settings.workers("Gaussian fit") as team:
        search = MaternSearch(problem, team)
        fit = search.run()
        solved = search.solved(fit)
        outliers = Outliers.of(in_metric(problem.data, search.elements.mesh.metric))
        if outliers.excess.any() and (nugget.heavy_tailed or not fit.structured):
            clipped = replace(problem.data, y=problem.data.y - outliers.excess)
            fit = MaternSearch(replace(problem, data=clipped), team).run()
    return solved, replace(fit, maximum=replace(fit.maximum, point=None)), outliers


def _objective(
    problem: Problem[TypeGField], description: TypeGField, start: Fit[MaternField], lone: Array
) -> Objective:
    operator = start.trial.model.operator
    if description.dependence != start.trial.description.dependence:
        operator = description.operator(operator.elements)
    parameters = start.maximum.space.parameters | description.noise_parameters(
        start.values, operator.kappa(start.values)
    )
    space = Space(parameters).starting_at(start.values)
    space = space.starting_at(description.nugget_start(start.values, lone)).starting_at(
        problem.warm
    )
    space = space.holding(description.held_noise(problem.fixed))
    return Objective(
        description.driving(operator), space, description.shrinkage, problem.restricted
    )
