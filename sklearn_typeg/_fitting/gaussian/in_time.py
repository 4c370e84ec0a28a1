"""Setting up the Gaussian fit of a field in time.

A factorisation costs the number of steps times the cube of the weights in one. So the parts are
chosen on a small sample of the data, and the parameters of large data come from a larger one.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._inference.data import Data
from ..._mesh import Triangulation
from ..._terms.matern import Matern
from ..._terms.time import Time
from ..._warnings import warn
from .all_rows import is_affordable
from .samples import fullest_stretch, nodes_of, sampled
from .stage import Stage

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
