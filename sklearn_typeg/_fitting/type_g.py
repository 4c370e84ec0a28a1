"""The fit of a type G field: a Gaussian start, a stochastic ascent, and the final draws.

The mixing variables are v for the field's noise, with mean h, and u for the nugget.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._inference.data import Data
from .._inference.gibbs import Chain
from .._inference.observations import Observations, observe
from .._inference.outliers import Outliers, scaled_errors
from .._inference.posterior import Mixing, Posterior
from .._inference.prediction.field import FittedField
from .._inference.prediction.sparse_predictor import SparsePredictor
from .._inference.solution import Solution
from .._inference.type_g.draws import DrawPlan, SamplerSettings, draw, is_sampled
from .._inference.type_g.holding import Holding
from .._inference.type_g.rotation import with_best_rotations
from .._inference.type_g.stand_ins import StandIns
from .._inference.type_g.stochastic import Ascent, Objective, ascend, potential_scale_reduction
from .._model.field import Field
from .._model.noise import Sharing
from .._model.nugget import Nugget
from .._model.parameters import Parameter, Space
from .._runtime import child_generator, thread_map
from .._specification import Specification
from .._terms.matern import Matern
from .._typing import Array
from .._warnings import warn, warn_unconverged
from .gaussian.in_time import cut_for, period_for_tails
from .gaussian.search import fit_matern
from .gaussian.stage import Fit
from .in_stretches import Conditioned, solved_in_stretches
from .problem import Problem, Settings, Solved

_SOFTNESS = 0.2
"""The least noise on a censored value, as a share of its standard deviation given all other values.
With less, the sampler could hardly move the value; this much adds 2% to that spread."""
_ROUNDING = 1e-6
"""The relative error that rounding may cause in the posterior. Peaks of the mixing variables v can
raise that error a thousandfold."""
_HIGHEST_FLOOR = 0.03
"""The cap on the floor of v / h. Where rounding would call for a higher floor, the lower bound on
eta has long made the noise nearly normal."""
_DISAGREEMENT = 0.25
"""The Monte Carlo error of the predicted means, as a share of their spread, that calls for a
warning. This much adds 3% to the CRPS."""
_DRAWS_PER_STRETCH = 12
"""The usual number of draws in a series that is cut into stretches, where memory is short."""
_SETTLING = 15
"""The Gibbs sweeps in which mixing variables drawn from the prior come to suit the data."""


@dataclass(frozen=True)
class TypeGFit:
    """A type G model at its Gaussian start, with all that an ascent needs."""

    problem: Problem[Matern]
    """The type G problem, with the mesh and the terms that the Gaussian start chose."""
    start: Fit[Matern]
    """The Gaussian fit from which the ascent starts."""
    objective: Objective
    replicates: list[Observations]
    outliers: Outliers
    sampler: SamplerSettings
    holding: Holding
    series: Data | None = None
    """All the data of a series that is cut into stretches. The `problem` then has one period."""

    @classmethod
    def of(cls, problem: Problem[Matern], gaussian: Problem[Matern]) -> "TypeGFit":
        """Solve the `gaussian` problem, and take its mesh and its terms."""
        asked, settings = problem.specification, problem.settings
        assert asked.tails is not None
        _check_identified(asked.tails.sharing, problem.data)
        series = None
        if period := period_for_tails(problem):
            series = problem.data
            problem, gaussian = replace(problem, data=period), replace(gaussian, data=period)
        usual = replace(settings, max_iter=Settings.max_iter, tol=Settings.tol)
        gaussian = replace(gaussian, settings=usual, divisible=False)
        start, outliers = _gaussian_start(gaussian, problem.family.nugget)
        holding = Holding.of(start.maximum)
        start = replace(start, maximum=replace(start.maximum, point=None))  # It is large.
        least_eta, floor = _rounding(start)
        chosen = start.trial.specification.closed(start.structured)
        chosen = replace(chosen, family=asked.family, held=asked.held).with_field(
            dependence=asked.field.dependence, tails=replace(asked.tails, floor=floor)
        )
        data, shrinkage = _softened(problem.data, start), start.trial.data.shrinkage
        data = data.shrunk_by(shrinkage) if shrinkage else data
        problem = replace(problem, specification=chosen, data=data)
        objective = _objective(problem, start, outliers.lone, least_eta)
        model, data = objective.model, problem.data
        replicates = observe(data, model.operator, model.nugget.correlated)
        sampler = SamplerSettings.of(
            data, model.operator.n_weights, settings.max_iter, settings.ascent_tol, settings.n_draws
        )
        series = series and _with_prior_of_stretch(series, data, gaussian.data)
        return cls(problem, start, objective, replicates, outliers, sampler, holding, series)

    @cached_property
    def specification(self) -> Specification[Matern]:
        """The chosen model, with the nodes and the cuts of any whole `series`."""
        chosen = self.problem.specification
        return chosen.using(cut_for(self.series, self.start)) if self.series else chosen

    def estimate(self, rng: np.random.Generator, stand_ins: StandIns | None = None) -> Ascent:
        """Estimate the parameters by stochastic ascent.

        Free rotations of the noise start from the best that are tried, unless an earlier fit gives
        them. With `stand_ins`, the ascent also finds the slopes towards the warp and local scale.
        """
        objective = self.objective
        if objective.model.noise.identifies_rotation and "theta" not in self.problem.warm:
            objective = with_best_rotations(objective, partial(self.ascend, rng))
        return self.ascend(
            rng, replace(objective, stand_ins=stand_ins), None, self.problem.settings.n_chains
        )

    def ascend(
        self, rng: np.random.Generator, objective: Objective, n_iter: int | None, n_chains: int = 1
    ) -> Ascent:
        """Ascend with new chains, for `n_iter` iterations or, if None, until convergence."""
        sampler, space = self.sampler, objective.space
        if n_iter is not None:
            sampler = replace(sampler, max_iter=min(n_iter, sampler.max_iter), first_check=np.inf)
        first = Field(objective.model, space.values(space.start))
        replicates = list(map(self.holding.reduced, self.replicates))
        chains = [[self._chain(first, seen, rng) for seen in replicates] for _ in range(n_chains)]
        with self.problem.settings.workers("Type G fit") as team:
            ascent = ascend(objective, self.holding.start, chains, sampler, team)
        return self.holding.whole(ascent, self.replicates)

    def _chain(self, field: Field, seen: Observations, rng: np.random.Generator) -> Chain:
        """A new Gibbs chain for one replicate. Sparse noise starts from a draw of its prior.

        From v = h, sparse noise would swell fivefold first, and mislead the ascent for long.
        """
        chain = Chain(seen, child_generator(rng), self.outliers.first_state(field, seen))
        if (noise := field.model.noise).is_sparse:
            u = chain.mixing.u if chain.mixing else np.ones(len(seen.rows))
            chain.mixing = Mixing(noise.sample(field.values, chain.rng), u)
            for _ in range(_SETTLING):
                chain.sweep(field, self.holding.start)
        return chain

    def posteriors(self, ascent: Ascent) -> Iterator[Posterior]:
        """Each replicate's posterior, at the estimates and the last state of the first chain."""
        field = Field(self.objective.model, self.objective.space.values(ascent.x))
        return (Posterior(field, chain.observations, chain.mixing) for chain in ascent.chains[0])

    def finish(self, ascent: Ascent, rng: np.random.Generator) -> Solved:
        """Draw the mixing variables v and u at the estimates, and build the predictor from them."""
        problem, model, space = self.problem, self.objective.model, self.objective.space
        field = Field(model, space.values(ascent.x))
        chains = [
            [replace(chain, rng=child_generator(rng)) for chain in by_replicate]
            for by_replicate in ascent.chains
        ]
        ascent = replace(ascent, beta=self.holding.released(replace(ascent, chains=chains), field))
        solution = problem.solution(
            self.specification,
            space=space,
            x=ascent.x,
            beta=ascent.beta,
            n_iter=ascent.trace.shape[1],
            converged=bool(ascent.converged),
            r_hat=potential_scale_reduction(ascent.trace),
        )
        self.start.warn()
        if not self.start.maximum.converged:
            remedy = "Check y for absurd values, or hold a parameter with `fixed`."
            warn_unconverged("The Gaussian fit that the type G fit starts from", remedy)
        if self.series is None:
            solved = self._drawn(solution, field, chains)
        else:
            solved = self._drawn_in_stretches(replace(solution, data=self.series), rng)
        if model.nugget.heavy_tailed:
            data = solved.solution.data
            means = solved.predictor.marginal(data.sites).mean()
            errors = scaled_errors(data.in_metric(problem.field.anisotropy.metric), means)
            solved = solved._replace(solution=replace(solved.solution, errors=errors))
        return solved

    def _drawn(self, solution: Solution, field: Field, chains: list[list[Chain]]) -> Solved:
        """The solution with the draws that continue the ascent's `chains`."""
        with thread_map(self.problem.settings.n_jobs) as mapper:
            draws = draw(field, solution.beta, chains, self.sampler, mapper)
        if draws.error > _DISAGREEMENT:
            warn(
                "The sampler's chains still disagree: the Monte Carlo error of the predicted means "
                f"is {draws.error:.0%} of their spread, so that they depend on random_state. "
                "Raise n_draws or n_chains.",
                ConvergenceWarning,
            )
        mixings = draws.mixings if is_sampled(field.model, chains[0]) else None
        solution = replace(solution, draws=mixings, draws_per_covariance=draws.per_covariance)
        fitted = FittedField(field.model, solution, self.replicates, draws.tables)
        return Solved(self.specification, solution, SparsePredictor(fitted))

    def _drawn_in_stretches(self, solution: Solution, rng: np.random.Generator) -> Solved:
        """The solution of a whole series, with draws from new chains in each of its stretches."""
        plan = DrawPlan(self.problem.settings.n_draws or _DRAWS_PER_STRETCH)
        sampler = replace(self.sampler, least=plan, most=plan)

        def condition(fitted: FittedField) -> Conditioned:
            field, (seen,) = fitted.field, fitted.replicates
            outliers = Outliers.of(fitted.data.in_metric(self.problem.field.anisotropy.metric))
            chain = Chain(seen, child_generator(rng), outliers.first_state(field, seen))
            sampled = is_sampled(field.model, [chain])
            for _ in range(_SETTLING * sampled):
                chain.sweep(field, fitted.beta)
            chains = [[chain], [replace(chain, rng=child_generator(rng))]]
            draws = draw(field, fitted.beta, chains, sampler, map)
            (tables,), (mixing,) = draws.tables, draws.mixings
            return Conditioned(
                tables, tables.trend_scores.mean(axis=1), draws=mixing if sampled else None
            )

        solution = replace(solution, draws_per_covariance=plan.per_covariance)
        with self.problem.settings.workers("Type G draws") as team:
            return solved_in_stretches(self.specification, solution, condition, team)


def _with_prior_of_stretch(series: Data, fitted: Data, given: Data) -> Data:
    """A whole series with the prior of a `fitted` stretch, whose data were at first as `given`.

    Its censored values get the mean error that `_softened` has added to those of the stretch.
    """
    added = np.nansum(fitted.known - given.known, axis=0) / np.maximum(
        given.censored.sum(axis=0), 1
    )
    known = series.known + series.censored * added
    return replace(series, known=known, prior=fitted.prior, shrinkage=fitted.shrinkage)


def _check_identified(sharing: Sharing, data: Data) -> None:
    """Warn if all nodes share one mixing variable and there is only one replicate."""
    if sharing.across_nodes and sharing.outputs and data.n_replicates == 1:
        warn(
            f"One realisation of a {sharing.construction} field looks Gaussian, so mu and eta are "
            "not identified without replicates. Give `replicate`, or use G3 or G4."
        )


def _gaussian_start(problem: Problem[Matern], nugget: Nugget) -> tuple[Fit[Matern], Outliers]:
    """The Gaussian fit to start from, and the gross outliers.

    Gross outliers can hide the field and mislead the choices, so they are winsorised if the nugget
    has heavy tails, or if the raw values show no structure. A value is compared with its neighbours
    in the field's metric, where they should be most alike.
    """
    outliers = Outliers.of(problem.data.in_metric(problem.field.anisotropy.metric))
    gross = outliers.excess.any()
    with problem.settings.workers("Gaussian fit") as team:
        fit = None if gross and nugget.heavy_tailed else fit_matern(problem, team)
        if fit is None or (gross and not fit.structured):
            winsorised = replace(problem.data, y=problem.data.y - outliers.excess)
            fit = fit_matern(replace(problem, data=winsorised), team)
    return fit, outliers


def _softened(data: Data, start: Fit[Matern]) -> Data:
    """The data with a known error on each censored value whose nugget is too small to sample."""
    if data.bounds is None:
        return data
    field, known = Field(start.trial.model, start.values), data.known.copy()
    for seen in start.trial.replicates:
        posterior = Posterior(field, seen)
        least = _SOFTNESS**2 / np.maximum(posterior.value_precisions, 1e-6)
        nugget = posterior.working.covariance.diagonal(0, 1, 2)
        censored = seen.side.reshape(least.shape) != 0
        known[seen.index] += censored * np.maximum(least - nugget, 0)
    return replace(data, known=known)


def _rounding(start: Fit[Matern]) -> tuple[float, float]:
    """The least eta, and the least floor of v / h, at which rounding still spares the posterior.

    Rounding Q moves the posterior by a share of about eps sum(Q_ii Sigma_ii), and a v multiplies
    Q_ii by h / v. For a small eta most v are near eta h^2, or in GAL noise at the floor. Only very
    smooth, precise data get near these limits.
    """
    field, operator = Field(start.trial.model, start.values), start.trial.model.operator
    sparsest = min(start.trial.replicates, key=lambda seen: len(seen.y))
    diagonal = operator.pattern.rows == operator.pattern.columns
    precision = operator.gram.product(field.matrix.data, 1 / operator.h)[diagonal]
    variance = Posterior(field, sparsest).covariance[diagonal]
    shares = np.finfo(float).eps * precision * variance / _ROUNDING
    return float((shares / operator.h).sum()), min(float(shares.sum()), _HIGHEST_FLOOR)


def _objective(
    problem: Problem[Matern], start: Fit[Matern], lone: Array, least_eta: float
) -> Objective:
    """The ascent's model and parameter space: the Gaussian parameters, rotations and tails.

    `lone` holds the outliers that no neighbour shares, which set the start of the nugget's tails.
    """
    field, nugget, operator = problem.field, problem.family.nugget, start.trial.model.operator
    tails, gaussian, fixed = field.tails, start.values, problem.fixed
    assert tails is not None
    if rotated := field.dependence == "general":
        operator = field.operator(operator.discretisation, problem.specification.used_terms)
        problem.data.sites.announce(operator)
    theta = Parameter(0 * gaussian["rho"], -2 * np.pi, 2 * np.pi, 1.0, free=rotated)
    parameters = start.maximum.space.parameters | {"theta": theta}
    parameters |= tails.parameters(gaussian, operator.kappa(gaussian), field.dimension, least_eta)
    space = Space(parameters | nugget.tail_parameters(gaussian, tails.discrete))
    for values in (gaussian, nugget.tail_start(gaussian, lone), problem.warm):
        space = space.starting_at(values)
    held = {"theta": fixed["theta"]} if "theta" in fixed else {}
    space = space.holding(held | tails.held(fixed) | nugget.held_tails(fixed))
    return Objective(field.driving(operator, nugget), space, tails.shrinkage, problem.restricted)
