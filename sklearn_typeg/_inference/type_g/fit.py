"""The whole fit of a type G field."""

from dataclasses import dataclass, replace

import numpy as np

from ..._description.matern import MaternField
from ..._description.parts import Anisotropy
from ..._description.type_g import TypeGField
from ..._model.field import Field
from ..._model.nugget import Nugget
from ..._model.parameters import Space
from ..._runtime import offspring
from ..._typing import Array
from ..._warnings import warn
from ..data import Data
from ..gaussian.search import fit_matern
from ..gaussian.stage import Fit
from ..gibbs import Chain
from ..observations import observe
from ..outliers import Outliers
from ..posterior import Posterior
from ..prediction.field import FittedField
from ..prediction.loo import value_precisions
from ..prediction.mesh_predictor import MeshPredictor
from ..prediction.predictor import Solved
from ..problem import Problem, Solution
from .draws import draw, is_sampled
from .settings import SamplerSettings
from .stochastic import Objective, ascend, potential_scale_reduction

_SOFTNESS = 0.2
"""The least noise on a censored value, as a share of its spread given all the others. With less,
the sampler could hardly move it; this much adds 2% to that spread."""
_ROUNDING = 1e-6
"""The share by which rounding may move the posterior. Peaks of v can raise it a thousandfold."""


@dataclass(frozen=True)
class TypeGFit:
    solved: Solved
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
    start, outliers = _gaussian_start(gaussian, problem.description.nugget)
    chosen, data = start.trial.description, _softened(problem.data, start)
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

    sampler = SamplerSettings.of(problem, model.operator.n_weights, n_draws)
    with problem.settings.workers("Type G fit") as team:
        ascent = ascend(objective, start.maximum.beta, chains, sampler, team)
        field = Field(model, objective.space.values(ascent.x))
        draws = draw(field, ascent.beta, chains, sampler, team.map)

    solution = Solution(
        description=description,
        data=data,
        space=objective.space,
        x=ascent.x,
        beta=ascent.beta,
        n_iter=ascent.trace.shape[1],
        converged=bool(ascent.converged),
        draws=draws.mixings if is_sampled(model, chains[0]) else None,
        r_hat=potential_scale_reduction(ascent.trace),
        restricted=problem.restricted,
        trend_information=draws.trend_information,
        draws_per_covariance=sampler.per_covariance,
        smoothed=description.automatic,
    )
    start.warn()
    predictor = MeshPredictor(FittedField(model, solution, replicates, draws.tables))
    return TypeGFit(Solved(solution, predictor), ascent.trace)


def _check_identified(problem: Problem[TypeGField]) -> None:
    sharing = problem.description.sharing
    if sharing.across_nodes and sharing.outputs and problem.data.n_replicates == 1:
        warn(
            f"One realisation of a {sharing.construction} field looks Gaussian, so mu and eta are "
            "not identified without replicates. Give `replicate`, or use G3 or G4."
        )


def _gaussian_start(
    problem: Problem[MaternField], nugget: Nugget
) -> tuple[Fit[MaternField], Outliers]:
    """The Gaussian fit to start from, and the gross errors.

    Those can hide the field and mislead the choices, so the start has them winsorised. A value is
    compared with its neighbours in the field's metric, where they should be most alike.
    """
    outliers = Outliers.of(problem.data.in_metric(problem.description.part(Anisotropy).metric))
    gross = outliers.excess.any()
    with problem.settings.workers("Gaussian fit") as team:
        fit = None if gross and nugget.heavy_tailed else fit_matern(problem, team)
        if fit is None or (gross and not fit.structured):
            winsorised = replace(problem.data, y=problem.data.y - outliers.excess)
            fit = fit_matern(replace(problem, data=winsorised), team)
    return replace(fit, maximum=replace(fit.maximum, point=None)), outliers


def _softened(data: Data, start: Fit[MaternField]) -> Data:
    """With a known error on any censored value whose nugget is too small for the sampler."""
    if data.bounds is None:
        return data
    field, known = Field(start.trial.model, start.values), data.known.copy()
    for seen in start.trial.replicates:
        posterior = Posterior(field, seen)
        least = _SOFTNESS**2 / np.maximum(value_precisions(posterior), 1e-6)
        nugget = posterior.working.covariance.diagonal(0, 1, 2)
        censored = seen.side.reshape(least.shape) != 0
        known[seen.rows[:, None], seen.output] += censored * np.maximum(least - nugget, 0)
    return replace(data, known=known)


def _least_eta(start: Fit[MaternField]) -> float:
    """The heaviest tails of the driving noise at which rounding still spares the posterior.

    Rounding Q moves the posterior by a share of about eps sum(Q_ii Sigma_ii). For a small eta most
    v are near eta h^2, which multiplies Q_ii by 1 / (eta h). Only very smooth, precise data get
    near this limit.
    """
    field, operator = Field(start.trial.model, start.values), start.trial.model.operator
    sparsest = min(start.trial.replicates, key=lambda seen: len(seen.y))
    diagonal = operator.pattern.rows == operator.pattern.columns
    precision = operator.gram.product(field.matrix.data, 1 / operator.h)[diagonal]
    variance = Posterior(field, sparsest).covariance[diagonal]
    return float(np.finfo(float).eps * (precision * variance / operator.h).sum() / _ROUNDING)


def _objective(
    problem: Problem[TypeGField], description: TypeGField, start: Fit[MaternField], lone: Array
) -> Objective:
    operator = start.trial.model.operator
    if description.dependence != start.trial.description.dependence:
        operator = description.operator(operator.elements)
    parameters = start.maximum.space.parameters | description.noise_parameters(
        start.values, operator.kappa(start.values), _least_eta(start)
    )
    space = Space(parameters).starting_at(start.values)
    space = space.starting_at(description.nugget_start(start.values, lone)).starting_at(
        problem.warm
    )
    space = space.holding(description.held_noise(problem.fixed))
    return Objective(
        description.driving(operator), space, description.shrinkage, problem.restricted
    )
