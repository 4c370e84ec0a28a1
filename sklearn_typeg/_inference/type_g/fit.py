"""The whole fit of a type G field."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._description.matern import MaternField
from ..._description.type_g import TypeGField
from ..._model.field import Field
from ..._model.parameters import Space
from ..._runtime import Workers
from ..._typing import Array
from ..._warnings import warn
from ..gaussian.matern import MaternSearch
from ..gaussian.search import Fit
from ..gibbs import Chain
from ..observations import observe
from ..posterior import Mixing, Posterior, Weights
from ..prediction.field import FittedField
from ..prediction.mesh_predictor import MeshPredictor
from ..prediction.predictor import Solved
from ..prediction.tables import Tables
from ..problem import Problem, Solution
from .outliers import gross_errors
from .stochastic import Objective, ascend, potential_scale_reduction

_FEWEST_DRAWS, _MOST_DRAWS, _STORED_NUMBERS = 40, 100, 400_000
"""The default number of draws falls between these as they come to fill that much memory."""
_BURN_IN = 5
"""Sweeps to adjust from the optimiser's last iterate to its average."""
_SMALL, _SPACING = 4000, 3
"""Below this many weights, sweeps are cheap enough to keep only every third."""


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
    solved_gaussian, start = _gaussian_fits(gaussian, problem.description.nugget.heavy_tailed)
    chosen, data = start.trial.description, problem.data
    description = replace(problem.description, mesh=chosen.mesh, parts=chosen.parts)
    objective = _objective(problem, description, start)
    model = objective.model
    replicates = observe(data, model.operator, model.nugget.correlated)
    chains = [[Chain(seen, rng.spawn(1)[0]) for seen in replicates] for _ in range(n_chains)]

    with problem.settings.workers("Type G fit") as team:
        ascent = ascend(objective, start.maximum.beta, chains, problem.settings, team)
        field = Field(model, objective.space.values(ascent.x))
        draws, tables = _draw(field, ascent.beta, chains, n_draws, team)

    solution = Solution(
        description=description,
        data=data,
        space=objective.space,
        x=ascent.x,
        beta=ascent.beta,
        n_iter=ascent.trace.shape[1],
        converged=bool(ascent.converged),
        draws=None if model.is_gaussian else draws,
        r_hat=potential_scale_reduction(ascent.trace),
    )
    start.warn()
    predictor = MeshPredictor(FittedField(model, solution, replicates, tables))
    return TypeGFit(Solved(solution, predictor), solved_gaussian, ascent.trace)


def _check_identified(problem: Problem[TypeGField]) -> None:
    sharing = problem.description.sharing
    if sharing.across_nodes and sharing.outputs and problem.data.n_replicates == 1:
        warn(
            f"One realisation of a {sharing.construction} field looks Gaussian, so mu and eta are "
            "not identified without replicates. Give `replicate`, or use G3 or G4."
        )


def _gaussian_fits(
    problem: Problem[MaternField], heavy_nugget: bool
) -> tuple[Solved, Fit[MaternField]]:
    """The Gaussian fit to the data, and the one to start from.

    They differ if there are gross errors, which can hide the field and mislead the choices.
    """
    with problem.settings.workers("Gaussian fit") as team:
        search = MaternSearch(problem, team)
        fit = search.run()
        solved, excess = search.solved(fit), gross_errors(problem.data)
        if excess.any() and (heavy_nugget or not fit.structured):
            clipped = replace(problem.data, y=problem.data.y - excess)
            fit = MaternSearch(replace(problem, data=clipped), team).run()
    return solved, fit


def _objective(
    problem: Problem[TypeGField], description: TypeGField, start: Fit[MaternField]
) -> Objective:
    operator = start.trial.model.operator
    if description.dependence != start.trial.description.dependence:
        operator = description.operator(operator.elements)
    parameters = start.maximum.space.parameters | description.noise_parameters(start.values)
    space = Space(parameters).starting_at(start.values).starting_at(problem.warm)
    space = space.holding(description.held_noise(problem.fixed))
    return Objective(description.driving(operator), space, description.shrinkage)


def _draw(
    field: Field, beta: Array, chains: list[list[Chain]], n_draws: int | None, team: Workers
) -> tuple[list[Mixing], list[Tables]]:
    """Continue the chains, each a list by replicate. Gives each replicate's draws and tables."""
    size = field.model.operator.n_weights * len(chains[0])
    count = n_draws or int(np.clip(_STORED_NUMBERS // size, _FEWEST_DRAWS, _MOST_DRAWS))
    count = 1 if field.model.is_gaussian else count
    spacing = _SPACING if size < _SMALL else 1

    def run(own: tuple[Chain, ...]) -> tuple[Mixing, Tables]:
        kept: list[Mixing] = []

        def sweeps() -> Iterator[tuple[Posterior, Weights]]:
            for chain, share in zip(own, np.array_split(np.arange(count), len(own))):
                for posterior, mean in chain.run(field, beta, len(share), _BURN_IN, spacing):
                    kept.append(posterior.mixing)
                    yield posterior, mean

        tables = Tables.of(field, sweeps(), count, len(beta))
        return Mixing(np.array([one.v for one in kept]), np.array([one.u for one in kept])), tables

    results = list(team.map(run, zip(*chains)))
    return [draws for draws, _ in results], [tables for _, tables in results]
