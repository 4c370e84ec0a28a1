"""Carrying a field in time, whose parameters came from a sample, to all the rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._fitted.stretches import Stretches, compact
from ..._inference.data import Data
from ..._inference.posterior import Posterior
from ..._inference.prediction.tables import Tables
from ..._inference.solution import Solution
from ..._inference.trend import invert_information
from ..._mesh.reference import Network, ReferenceSet, Scattered
from ..._specification import Specification
from ..._terms.lasting import LastingField
from ..._terms.matern import Matern
from ..._terms.time import Time
from ..._warnings import warn
from ..problem import Problem, Solved
from .stage import Fit, Stage

_UNCUT, _PER_STRETCH, _MOST = 600_000_000, 250_000_000, 1_200_000_000
"""Numbers in memory: for one factorisation, for each of several, and if there cannot be several."""
_FOR_DRAWS = 4000
"""What the tables of a type G model add for each node."""
_PER_NODE, _PER_STATION, _PER_ROOT = 600, 6, 28
"""A node takes so many numbers, and the fill of the factor adds so many for each station. For n
scattered nodes it adds at worst a multiple of sqrt(n), which is where they fill space and time."""
_MARGIN, _FEWEST_STEPS = 1 / 8, 8
"""Of a stretch."""


def is_affordable(problem: Problem[Matern], nodes: ReferenceSet) -> bool:
    return _can_cut(problem) or _numbers(nodes, problem.data, _FOR_DRAWS) <= _MOST


def _can_cut(problem: Problem[Matern]) -> bool:
    return problem.divisible and problem.data.n_replicates == 1


def _numbers(nodes: ReferenceSet, data: Data, extra: int = 0) -> float:
    """About how many a factorisation holds, with its inverse."""
    network = isinstance(nodes, Network)
    fill = _PER_STATION * len(nodes.sites) if network else _PER_ROOT * len(nodes) ** 0.5
    per_weight = extra + (_PER_NODE + fill) * data.n_outputs
    return len(nodes) * data.n_outputs * data.n_replicates * per_weight


def on_all_rows(fit: Fit[Matern], stage: Stage[Matern], n_sampled: int) -> Fit[Matern]:
    """With beta estimated again; or, if that takes stretches, left for `solved_in_stretches`."""
    problem, specification, nodes = stage.problem, fit.trial.specification, stage.nodes
    assert nodes is not None and specification.field.time is not None
    time = replace(specification.field.time, nodes=nodes, n_sampled=n_sampled)
    time = time.adapted_to(fit.values) or time
    if _can_cut(problem) and (numbers := _numbers(nodes, problem.data)) > _UNCUT:
        growth = 1 if isinstance(nodes, Network) else 1.5  # That of the numbers with the nodes.
        time = _cut(time, (numbers / _PER_STRETCH) ** (1 / growth), fit)
    specification = specification.using(time)
    if time.cuts is not None:
        return replace(fit, trial=replace(fit.trial, specification=specification))
    return replace(fit, trial=stage.trial(specification)).evaluated(problem, stage.workers.map)


def _cut(time: Time, count: float, fit: Fit[Matern]) -> Time:
    """Into about so many stretches with their margins, of equal numbers of nodes."""
    assert time.nodes is not None
    times = time.nodes.node_times
    steps = np.unique(times)
    count = int(np.ceil(min(count, len(steps) / _FEWEST_STEPS) / (1 - 2 * _MARGIN)))
    # In a network this is a whole number of steps, so that its stretches are all alike.
    length = np.searchsorted(times, times[len(times) // max(count, 2)]) or 1
    step = np.setdiff1d(np.searchsorted(steps, times[length::length]), 0)
    if count < 2 or not len(step):
        return time
    cuts, range_ = (steps[step - 1] + steps[step]) / 2, float(fit.values["time_range"][0])
    margin = min(_MARGIN / (1 - 2 * _MARGIN) / count, range_)
    lasts = any(isinstance(term, LastingField) for term in fit.trial.specification.used_terms)
    lasts = lasts and isinstance(time.nodes, Scattered)
    if lasts or margin < range_ / 2:
        warn(
            f"These data are too many for one factorisation, so each time is predicted from about "
            f"1/{count} of the series, although the field changes slowly. That adds to the errors. "
            "Fit a smaller region, or use MovingWindowRegressor."
        )
    return replace(time, cuts=cuts, margin=margin)


def solved_in_stretches(
    specification: Specification[Matern], solution: Solution, tick: Callable[[], object]
) -> Solved:
    """One pass tabulates each stretch at beta = 0, and sums what they tell of beta.

    A stretch counts for the share of its rows that do not lie in its margins.
    """
    data = solution.data
    size = data.sites.design.shape[-1]
    precision, centre = np.zeros((2, size)) if data.prior is None else data.prior
    stretches = Stretches(specification, replace(solution, beta=np.zeros(size)))
    tables: dict[int, Tables] = {}
    information, score, value = np.zeros((size, size)), np.zeros(size), 0.0
    for number, own in stretches.split(data.sites):
        tick()
        fitted, rows = stretches.field(number)
        fitted.field.model.operator.analyse()
        posterior, share = Posterior(fitted.field, fitted.replicates[0]), len(own) / len(rows)
        mean = posterior.mean(fitted.beta)
        tables[number] = compact(Tables.of(fitted.field, [(posterior, mean)], 1, size))
        information += share * posterior.trend_information
        score += share * posterior.trend_score()
        value += share * posterior.log_likelihood(mean)
        del posterior  # Its factorisation is large.

    beta = invert_information(information + np.diag(precision)) @ (score + precision * centre)
    solution = replace(
        solution,
        beta=beta,
        log_likelihood=value + float(beta @ (score - information @ beta / 2)),
        trend_information=information + np.diag(precision),
    )
    for number, one in tables.items():
        tables[number] = replace(one, mean=one.mean - (one.gain @ beta)[..., None])
    return Solved(specification, solution, Stretches(specification, solution, tables))
