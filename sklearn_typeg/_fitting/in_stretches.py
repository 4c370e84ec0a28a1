"""Conditioning on a series that is cut into stretches of time, once its parameters are estimated.

One pass tabulates each stretch's posterior, and sums their scores and information on beta. A
stretch is weighted by the share of its rows that do not lie in its margins.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._fitted.stretches import Stretches, compact
from .._inference.posterior import Mixing, Posterior
from .._inference.prediction.field import FittedField
from .._inference.prediction.tables import Tables
from .._inference.solution import Solution
from .._inference.trend import Trend
from .._runtime import Workers
from .._specification import Specification
from .._terms.matern import Matern
from .._typing import Array
from .problem import Problem, Solved


class Conditioned(NamedTuple):
    """The posterior of one stretch at the solution's beta, and the data's score on beta there."""

    tables: Tables
    score: Array
    log_likelihood: float = 0.0
    draws: Mixing | None = None


def solved_in_stretches(
    specification: Specification[Matern],
    solution: Solution,
    condition: Callable[[FittedField], Conditioned],
    workers: Workers,
) -> Solved:
    """Apply `condition` to each stretch, estimate beta from them all, and build the predictor."""
    data, start, stretches = solution.data, solution.beta, Stretches(specification, solution)
    tables: dict[int, Tables] = {}
    information, score, value, draws = np.zeros((len(start),) * 2), 0 * start, 0.0, []
    for number, inner_rows in stretches.split(data.sites):
        workers.tick()
        fitted, rows = stretches.field(number)
        fitted.field.model.operator.analyse()
        found, share = condition(fitted), len(inner_rows) / len(rows)
        information += share * found.tables.trend_information
        score, value = score + share * found.score, value + share * found.log_likelihood
        if found.draws:  # Each draw has a gain of its own, so its tables wait for the final beta.
            draws.append(found.draws)
        else:
            tables[number] = compact(found.tables)

    at_zero = score + information @ start
    # A type G model's terms were judged with its Gaussian start, and are in its specification.
    data = (data if draws else data.to_be_judged()).with_estimated_prior(information, at_zero)
    trend = Trend.under(data.trend_prior, information, at_zero)
    if draws and data.censored.any():  # The tables then have no score.
        trend = replace(trend, beta=start)
    change = trend.beta - start
    if solution.log_likelihood is not None:
        value += float(change @ (score - information @ change / 2))
        solution = replace(solution, log_likelihood=solution.log_likelihood + value)
    solution = replace(
        solution,
        data=data,
        beta=trend.beta,
        trend_information=trend.information,
        draws=draws or None,
    )
    for number, before in tables.items():
        tables[number] = replace(before, mean=before.mean - (before.gain @ change)[..., None])
    return Solved(specification, solution, Stretches(specification, solution, tables))


def gaussian_in_stretches(
    problem: Problem[Any],
    specification: Specification[Matern],
    solution: Solution,
    workers: Workers,
) -> Solved:
    """Solve a Gaussian field in stretches, with any working values settled first."""

    def condition(fitted: FittedField) -> Conditioned:
        posterior = Posterior(fitted.field, fitted.replicates[0])
        mean = posterior.mean(fitted.beta)
        tables = Tables.of(fitted.field, [(posterior, mean)], 1, len(fitted.beta))
        return Conditioned(tables, posterior.trend_score(), posterior.log_likelihood(mean))

    solution = replace(solution, beta=0 * solution.beta, log_likelihood=0.0)
    if problem.family.is_propagated:
        solution = _with_working_values(problem, specification, solution, workers)
    return solved_in_stretches(specification, solution, condition, workers)


def _with_working_values(
    problem: Problem[Any],
    specification: Specification[Matern],
    solution: Solution,
    workers: Workers,
) -> Solution:
    """The solution with each row's working value from expectation propagation in its own stretch.

    Its log-likelihood is what that of y has beyond that of the working values.
    """
    data, stretches, beyond = solution.data, Stretches(specification, solution), 0.0
    y, known = data.y.copy(), data.known.copy()
    for number, inner_rows in stretches.split(data.sites):
        workers.tick()
        fitted, rows = stretches.field(number)
        stretch = replace(fitted.data.with_ridge(), shrinkage=None)
        likelihood = problem.family.likelihood(stretch, True, problem.tolerance)
        point = likelihood(fitted.field.model, fitted.replicates, solution.space, solution.x)
        inner = np.searchsorted(rows, inner_rows)
        y[inner_rows], known[inner_rows] = point.working.y[inner], point.working.known[inner]
        working = sum(map(Posterior.log_likelihood, point.posteriors, point.means))
        beyond += (point.plain - working) * len(inner_rows) / len(rows)
        del point  # Its factorisation is large.
    return replace(solution, data=replace(data, y=y, known=known), log_likelihood=beyond)
