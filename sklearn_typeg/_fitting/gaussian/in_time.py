"""The Gaussian fit of a field in time: on a sample of the data, and then on all the rows.

A factorisation costs the number of steps times the cube of the weights in one. So the parts are
chosen on a small sample of the data, and the parameters of large data come from a larger one.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import orth

from ..._fitted.stretches import Stretches, compact
from ..._inference.data import Data
from ..._inference.posterior import Posterior
from ..._inference.prediction.tables import Tables
from ..._inference.solution import Solution
from ..._inference.trend import invert_information
from ..._mesh import Triangulation
from ..._mesh.reference import Network, ReferenceSet, Scattered
from ..._mesh.time_steps import nearest_step
from ..._specification import Specification
from ..._terms.lasting import LastingField
from ..._terms.matern import Matern
from ..._terms.time import Time
from ..._typing import Array
from ..._warnings import warn
from ..problem import Problem, Solved
from .stage import Fit, Stage

_COLLINEAR = 1e-6
_MOST_SCATTERED = 15_000
"""Nodes. The time for these grows as their number squared."""
_UNCUT, _PER_STRETCH, _MOST = 600_000_000, 250_000_000, 1_200_000_000
"""Numbers in memory: for one factorisation, for each of several, and if there cannot be several."""
_FOR_DRAWS = 4000
"""What the tables of a type G model add for each node."""
_PER_NODE, _PER_STATION, _PER_ROOT = 600, 6, 28
"""A node takes so many numbers, and the fill of the factor adds so many for each station. For n
scattered nodes it adds at worst a multiple of sqrt(n), which is where they fill space and time."""
_MARGIN, _FEWEST_STEPS = 1 / 8, 8
"""Of a stretch."""
MAX_SIZE = 200_000_000
"""On a mesh: steps x weights of a step x (those + the sites' effects), as memory grows."""
_NODES_PER_SITE, _SPARE_NODES = 2, 180
_MOST_WEIGHTS, _CHEAP = 220, 12_000
"""Of one step, unless the series is so short that all steps together have under the second."""
_FEWEST_NODES = 100
_STEPS_AT_ONCE = 5
"""Of sites that change from step to step, the mesh need only resolve those of this many."""
_LEAST_NUGGET = 0.2
"""The start, over the field's. Roughness in time can stand in for a nugget that starts too low."""
_STRETCH = 60
"""The fewest steps of a sample."""
_FOR_PARTS, _FOR_PARAMETERS = (64, 5000), (160, 30_000)
"""The stations and the nodes of each sample. Data that are not twice as many stay whole."""
_UNLIMITED = (
    "MaternSPDERegressor has no limit for a 1-D y, unless it is given a mesh, domain, replicate or "
    "family of counts."
)


def nodes_of(data: Data, metric: Array | None) -> ReferenceSet:
    """A single output has them in its gaps too, which other outputs may come to fill."""
    sites = data.sites if data.n_outputs == 1 else data.sites[data.measured_rows]
    assert sites.time is not None
    return ReferenceSet.of(sites.points, sites.time, metric)


def sampled(
    stage: Stage[Matern], n_stations: int, n_nodes: int, n_steps: int
) -> Stage[Matern] | None:
    """Some of the sites, and for a network some of its steps; None if there is no need.

    It has at least `n_steps`. Half of its sites lie together, to show the short distances.
    """
    data, nodes = stage.data, stage.nodes
    assert nodes is not None
    sites, n_nodes = nodes.sites, n_nodes // (data.n_outputs * data.n_replicates)
    count = min(n_nodes, _MOST_SCATTERED) * len(sites) // len(nodes)
    count = max(count if isinstance(nodes, Scattered) else 0, n_stations // data.n_outputs, 2)
    if len(sites) > 2 * count:
        centre = sites[np.linalg.norm(sites - np.median(sites, axis=0), axis=1).argmin()]
        distances = np.linalg.norm(sites - centre, axis=1)
        distances[np.random.default_rng(0).permutation(len(sites))[: count // 2]] = 0
        chosen = np.isin(nodes.site_of(data.sites.points), np.argsort(distances)[:count])
        data, sites = _part_of(data, chosen) or data, sites[:count]
    if isinstance(nodes, Network):
        data = fullest_stretch(data, nodes.steps, max(n_nodes // len(sites), n_steps)) or data
    if data is stage.data:
        return None
    return replace(stage, data=data, nodes=nodes_of(data, nodes.metric))


def fullest_stretch(data: Data, steps: Array, length: int) -> Data | None:
    """The rows of so many successive steps that hold the most values; None for a short series."""
    assert data.sites.time is not None
    if len(steps) <= 2 * length:
        return None
    step = nearest_step(steps, data.sites.time)
    counts = np.bincount(step, data.observed.sum(axis=1), len(steps))
    first = np.convolve(counts, np.ones(length), "valid").argmax()
    return _part_of(data, (first <= step) & (step < first + length))


def _part_of(data: Data, rows: Array) -> Data | None:
    """None if it would lack an output."""
    part = data[rows & data.measured_rows]
    if not part.observed.any(axis=0).all():
        return None
    if data.prior is not None and data.prior[0].all():  # No coefficient depends on the data alone.
        return part
    # A covariate may be constant within it, so the trend keeps only what it can estimate.
    design = part.sites.design
    estimable = orth(design[part.observed].T, _COLLINEAR) if design.size else np.zeros((0, 0))
    return replace(part, sites=replace(part.sites, design=design @ estimable), prior=None)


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


def stage_in_time(stage: Stage[Matern]) -> Stage[Matern]:
    """The stage at the data's own sites or on a small mesh."""
    initial, data, wish = stage.meshing.initial, stage.data, stage.problem.mesh
    specification = stage.problem.specification
    nodes = nodes_of(data, stage.meshing.metric) if specification.field.is_meshless else None
    too_large = nodes is not None and not is_affordable(stage.problem, nodes)
    if nodes is None or too_large:
        asked = wish.n_nodes if isinstance(wish, Triangulation) else wish
        _check_size(data, asked or _n_nodes(data))
    if too_large:
        warn(f"These data are too many to go without a mesh, which is less accurate. {_UNLIMITED}")
        terms = (term.on_the_mesh() for term in specification.terms)
        meshed = specification.using(Time(meshless=False), *terms)
        nodes, stage = None, replace(stage, problem=replace(stage.problem, specification=meshed))
    nugget = np.maximum(initial.nugget_std, _LEAST_NUGGET * initial.sigma)
    meshing = replace(stage.meshing, initial=replace(initial, nugget_std=nugget))
    mesh = meshing.mesher.sized(_n_nodes(data)) if wish is None else stage.build()
    stage = replace(stage, meshing=meshing, build=lambda: mesh, nodes=nodes)
    if nodes is not None:
        return stage
    return replace(stage, check_size=partial(_check_size, data), shortfall=_shortfall(stage))


def for_parameters(stage: Stage[Matern]) -> Stage[Matern]:
    """The same or a sample of it, with a smaller one as its cheaper stage."""
    if stage.nodes is not None:
        stage = sampled(stage, *_FOR_PARAMETERS, _STRETCH) or stage
        return replace(stage, cheaper=sampled(stage, *_FOR_PARTS, _STRETCH))
    stretch = fullest_stretch(stage.data, stage.data.time_steps(), _STRETCH)
    return stage if stretch is None else replace(stage, cheaper=replace(stage, data=stretch))


def _shortfall(stage: Stage[Matern]) -> float:
    """The share of the predictions' variance that is due to a small automatic mesh."""
    if stage.problem.mesh is not None:
        return 0.0
    return max(one.share(np.array(stage.spacing)) for one in stage.meshing.resolutions)


def _check_size(data: Data, n_nodes: int) -> None:
    n_steps, n_sites = _steps_and_sites(data)
    effects = n_sites * (data.measured_rows.sum() > n_sites)
    per_step = n_nodes * (n_nodes + effects) * data.n_outputs**2
    if n_steps * per_step > MAX_SIZE:
        raise ValueError(
            f"{n_steps:,} time steps on a mesh of {n_nodes:,} nodes, with {n_sites:,} sites and "
            f"{data.n_outputs} output(s), are beyond the limit, which here is "
            f"{int(MAX_SIZE // per_step):,} steps. Coarsen the times by rounding them, as to "
            "weeks; fit a shorter period; or give a smaller number of nodes as `mesh`. "
            f"{_UNLIMITED}"
        )


def _steps_and_sites(data: Data) -> tuple[int, int]:
    """Each replicate has all the steps."""
    n_sites = len(np.unique(data.sites.points[data.measured_rows], axis=0))
    return len(data.time_steps()) * data.n_replicates, n_sites


def _n_nodes(data: Data) -> int:
    n_steps, n_sites = _steps_and_sites(data)
    n_sites = min(n_sites, _STEPS_AT_ONCE * int(data.measured_rows.sum()) // n_steps)
    affordable = max(_MOST_WEIGHTS, _CHEAP / n_steps) / data.n_outputs
    return int(max(min(_NODES_PER_SITE * n_sites + _SPARE_NODES, affordable), _FEWEST_NODES))
