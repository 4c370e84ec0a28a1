"""The Gaussian fit of a spatio-temporal field: on a sample of the data, and then on all rows.

A factorisation costs the number of time steps times the cube of the weights in one step. So the
terms are chosen on a small sample of the data, and the parameters of large data come from a larger
one. A series that is too long for one factorisation is cut into overlapping stretches of time.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._inference.data import Data
from ..._mesh import Triangulation
from ..._mesh.reference import Network, ReferenceSet, Scattered
from ..._mesh.time_steps import nearest_step
from ..._terms.lasting import SpatialField
from ..._terms.matern import Matern
from ..._terms.time import Time
from ..._typing import Array
from ..._warnings import warn
from ..problem import Problem
from .stage import Fit, Stage

_MOST_SCATTERED = 15_000
"""The most nodes in a sample of scattered data, whose time grows as their number squared."""
_UNCUT = 600_000_000
"""The most numbers in memory for one factorisation, before a series is cut into stretches."""
_PER_STRETCH = 250_000_000
"""The numbers in memory that are aimed for in the factorisation of each stretch."""
_MOST = 1_200_000_000
"""The most numbers in memory for a series that is not cut, with any draws of a type G model."""
_FOR_DRAWS = 4000
"""The numbers in memory that a type G model's prediction tables add for each node."""
_PER_NODE = 600
"""The numbers in memory that each node takes, before the fill of the Cholesky factor."""
_PER_STATION = 6
"""The numbers that the factor's fill adds to each node of a network, for each station."""
_PER_ROOT = 28
"""The numbers that the factor's fill adds to each of n scattered nodes, over sqrt(n). This is the
worst case, in which the nodes fill space and time."""
_MARGIN = 1 / 8
"""The share of a stretch of time that each of its two overlapping margins takes."""
_FEWEST_STEPS = 8
"""The fewest time steps in a stretch, margins included."""
MAX_SIZE = 200_000_000
"""The limit on a model in time on a mesh, in the measure by which its memory grows: time steps x
weights of a step x (weights of a step + site effects)."""
_NODES_PER_SITE = 2
"""The nodes that an automatic mesh in time aims to have for each site."""
_SPARE_NODES = 180
"""The nodes that an automatic mesh in time aims to have beyond those for its sites."""
_MOST_WEIGHTS = 220
"""The most weights in one time step of an automatic mesh, unless `_CHEAP` allows more."""
_CHEAP = 12_000
"""The weights, over all its time steps, up to which a short series may exceed `_MOST_WEIGHTS`."""
_FEWEST_NODES = 100
_STEPS_AT_ONCE = 5
"""Where the sites change from step to step, the mesh need only resolve those of this many steps."""
_STRETCH = 60
"""The fewest time steps in a sample."""
_FOR_PARTS = (64, 5000)
"""The stations and the nodes of the small sample, on which the terms are chosen. Data that are not
twice as many stay whole."""
_FOR_PARAMETERS = (160, 30_000)
"""The stations and the nodes of the larger sample, on which the parameters are estimated. Data that
are not twice as many stay whole."""
_MOST_SAMPLED = 2_000_000
"""The most weights of a type G model in stretches, whose draws are all kept."""
_FEWEST_STRETCHES = 3
"""The fewest stretches, without margins, of a type G model that is cut."""
_REMEDY = (
    "Fit a shorter period or a smaller region, use MaternSPDERegressor without replicates, or give "
    "a number of nodes as `mesh`, which is less accurate."
)


def nodes_of(data: Data, metric: Array | None) -> ReferenceSet:
    """The nodes of a meshless field in time, which are the data's own sites and times.

    A single output has nodes in its gaps too, which other outputs may come to fill.
    """
    sites = data.sites if data.n_outputs == 1 else data.sites[data.measured_rows]
    assert sites.time is not None
    return ReferenceSet.of(sites.points, sites.time, metric)


def sampled(
    stage: Stage[Matern], n_stations: int, n_nodes: int, n_steps: int
) -> Stage[Matern] | None:
    """The stage on some of the sites, and for a network some of the time steps.

    Returns None if the data are small enough already. The sample keeps at least `n_steps` steps.
    Half of its sites lie together, to show the short distances.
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
    """The rows of the `length` successive time steps with the most values; None if too short."""
    assert data.sites.time is not None
    if len(steps) <= 2 * length:
        return None
    step = nearest_step(steps, data.sites.time)
    counts = np.bincount(step, data.observed.sum(axis=1), len(steps))
    first = np.convolve(counts, np.ones(length), "valid").argmax()
    return _part_of(data, (first <= step) & (step < first + length))


def _part_of(data: Data, rows: Array) -> Data | None:
    """The measured rows in the mask `rows`, or None if some output has no value among them."""
    part = data[rows & data.measured_rows]
    return part.with_ridge() if part.observed.any(axis=0).all() else None


def period_for_tails(problem: Problem[Matern]) -> Data | None:
    """The fullest stretch of a series that is too long for one type G fit; otherwise None."""
    data, field = problem.data, problem.field
    if not field.is_meshless or data.n_replicates > 1:
        return None
    nodes = nodes_of(data, field.anisotropy.metric)
    if (excess := _numbers(nodes, data, _FOR_DRAWS) / _MOST) <= 1:
        return None
    if (n_weights := len(nodes) * data.n_outputs) > _MOST_SAMPLED:
        raise ValueError(
            f"These data have {n_weights:,} sites and times, counting any gaps in a network, and "
            f"a type G model takes at most {_MOST_SAMPLED:,}. {_REMEDY}"
        )
    steps = np.unique(nodes.node_times)
    length = int(len(steps) / max(_n_stretches(nodes, data), _FEWEST_STRETCHES * excess))
    return fullest_stretch(data, steps, max(length, _FEWEST_STEPS))


def cut_for(data: Data, fit: Fit[Matern]) -> Time:
    """The time term of a fit to some of the `data`, on the nodes of them all, and cut."""
    field = fit.trial.specification.field
    assert field.time is not None
    nodes = nodes_of(data, field.anisotropy.metric)
    time = replace(field.time, nodes=nodes, n_sampled=fit.trial.data.n_values)
    return _cut(time, max(_n_stretches(nodes, data), _FEWEST_STRETCHES), fit)


def _can_cut(problem: Problem[Matern]) -> bool:
    return problem.divisible and problem.data.n_replicates == 1


def _n_stretches(nodes: ReferenceSet, data: Data) -> float:
    """The number of stretches, without margins, that would each take the memory aimed for."""
    growth = 1 if isinstance(nodes, Network) else 1.5  # Memory grows as nodes to this power.
    return float((_numbers(nodes, data) / _PER_STRETCH) ** (1 / growth))


def _numbers(nodes: ReferenceSet, data: Data, extra: int = 0) -> float:
    """About how many numbers a factorisation and its inverse hold, with `extra` per weight."""
    network = isinstance(nodes, Network)
    fill = _PER_STATION * len(nodes.sites) if network else _PER_ROOT * len(nodes) ** 0.5
    per_weight = extra + (_PER_NODE + fill) * data.n_outputs
    return len(nodes) * data.n_outputs * data.n_replicates * per_weight


def on_all_rows(fit: Fit[Matern], stage: Stage[Matern], n_sampled: int) -> Fit[Matern]:
    """Carry a fit on a sample of `n_sampled` values over to all the rows of `stage`.

    Only beta is estimated again. If the series must be cut into stretches, even that is left to
    `solved_in_stretches`.
    """
    problem, specification, nodes = stage.problem, fit.trial.specification, stage.nodes
    assert nodes is not None and specification.field.time is not None
    time = replace(specification.field.time, nodes=nodes, n_sampled=n_sampled)
    time = time.adapted_to(fit.values) or time
    if _can_cut(problem) and _numbers(nodes, problem.data) > _UNCUT:
        time = _cut(time, _n_stretches(nodes, problem.data), fit)
    specification = specification.using(time)
    if time.cuts is not None:
        return replace(fit, trial=replace(fit.trial, specification=specification, data=stage.data))
    return replace(fit, trial=stage.trial(specification)).evaluated(problem, stage.workers.map)


def _cut(time: Time, count: float, fit: Fit[Matern]) -> Time:
    """The time term with cuts into stretches of equal numbers of nodes.

    Each stretch, with its margins, holds about 1 / `count` of the series. Warns if the field
    changes too slowly for such short margins.
    """
    assert time.nodes is not None
    times = time.nodes.node_times
    steps = np.unique(times)
    count = int(np.ceil(min(count, len(steps) / _FEWEST_STEPS) / (1 - 2 * _MARGIN)))
    # In a network the length is a whole number of steps, so that its stretches are all alike.
    length = np.searchsorted(times, times[len(times) // max(count, 2)]) or 1
    step = np.setdiff1d(np.searchsorted(steps, times[length::length]), 0)
    if count < 2 or not len(step):
        return time
    cuts, range_ = (steps[step - 1] + steps[step]) / 2, float(fit.values["time_range"][0])
    margin = min(_MARGIN / (1 - 2 * _MARGIN) / count, range_)
    has_spatial_field = any(
        isinstance(term, SpatialField) for term in fit.trial.specification.used_terms
    )
    has_spatial_field = has_spatial_field and isinstance(time.nodes, Scattered)
    if has_spatial_field or margin < range_ / 2:
        warn(
            f"These data are too many for one factorisation, so each time is predicted from about "
            f"1/{count} of the series, although the field changes slowly. That adds to the errors. "
            "Fit a smaller region, or use MovingWindowRegressor."
        )
    return replace(time, cuts=cuts, margin=margin)


def stage_in_time(stage: Stage[Matern]) -> Stage[Matern]:
    """The stage set up for a field in time: at the data's own sites, or on a small mesh."""
    meshing, data, wish = stage.meshing, stage.data, stage.problem.mesh
    specification = stage.problem.specification
    nodes = nodes_of(data, stage.meshing.metric) if specification.field.is_meshless else None
    if nodes is not None:
        extra = 0 if stage.problem.divisible else _FOR_DRAWS
        if not _can_cut(stage.problem) and (excess := _numbers(nodes, data, extra) / _MOST) > 1:
            raise ValueError(
                f"These data are {excess:.2g} times too many for one factorisation, and cannot be "
                f"cut into stretches, as they have replicates or too few times. {_REMEDY}"
            )
        return replace(stage, nodes=nodes)
    asked = wish.n_nodes if isinstance(wish, Triangulation) else wish
    _check_size(data, asked or n_nodes_in_time(data))
    mesh = meshing.mesher.sized(n_nodes_in_time(data)) if wish is None else stage.build()
    stage = replace(stage, build=lambda: mesh)
    shortfall = meshing.shortfall(np.array(stage.spacing)) if wish is None else 0.0
    return replace(stage, check_size=partial(_check_size, data), shortfall=shortfall)


def for_parameters(stage: Stage[Matern]) -> Stage[Matern]:
    """The stage on which to estimate the parameters: the given one, or a sample of it.

    Its `cheaper` stage is a smaller sample on which to choose the terms, if the data are large.
    """
    if stage.nodes is not None:
        stage = sampled(stage, *_FOR_PARAMETERS, _STRETCH) or stage
        return replace(stage, cheaper=sampled(stage, *_FOR_PARTS, _STRETCH))
    stretch = fullest_stretch(stage.data, stage.data.time_steps(), _STRETCH)
    return stage if stretch is None else replace(stage, cheaper=replace(stage, data=stretch))


def _check_size(data: Data, n_nodes: int) -> None:
    """Refuse a model in time whose mesh of `n_nodes` nodes would take it beyond `MAX_SIZE`."""
    n_steps, n_sites = _steps_and_sites(data)
    effects = n_sites * (data.measured_rows.sum() > n_sites)
    per_step = n_nodes * (n_nodes + effects) * data.n_outputs**2
    if n_steps * per_step > MAX_SIZE:
        raise ValueError(
            f"{n_steps:,} time steps on a mesh of {n_nodes:,} nodes, with {n_sites:,} sites and "
            f"{data.n_outputs} output(s), are beyond the limit, which here is "
            f"{int(MAX_SIZE // per_step):,} steps. Coarsen the times by rounding them, as to "
            "weeks; fit a shorter period; or give a smaller number of nodes as `mesh`. Without a "
            "mesh or a domain, far longer series are taken."
        )


def _steps_and_sites(data: Data) -> tuple[int, int]:
    """The number of time steps, counted once for each replicate, and that of distinct sites."""
    n_sites = len(np.unique(data.sites.points[data.measured_rows], axis=0))
    return len(data.time_steps()) * data.n_replicates, n_sites


def n_nodes_in_time(data: Data) -> int:
    """The number of nodes in the automatic mesh of a field in time."""
    n_steps, n_sites = _steps_and_sites(data)
    n_sites = min(n_sites, _STEPS_AT_ONCE * int(data.measured_rows.sum()) // n_steps)
    affordable = max(_MOST_WEIGHTS, _CHEAP / n_steps) / data.n_outputs
    return int(max(min(_NODES_PER_SITE * n_sites + _SPARE_NODES, affordable), _FEWEST_NODES))
