"""The Gaussian fit of a field in time.

A factorisation costs the number of steps times the cube of the mesh's size. So the mesh is small,
and the parts of a long series are chosen on a stretch of it.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import orth

from ..._description.matern import MaternField
from ..._mesh import Triangulation
from ..._mesh.time_steps import nearest_step
from ..data import Data
from .stage import Stage

MAX_SIZE = 200_000_000
"""Steps x weights of a step x (those + the sites' effects), to which memory is proportional."""
_NODES_PER_SITE, _SPARE_NODES = 2, 180
_MOST_WEIGHTS, _CHEAP = 220, 12_000
"""Of one step, unless the series is so short that all steps together have under the second."""
_FEWEST_NODES = 100
_STEPS_AT_ONCE = 5
"""Of sites that change from step to step, the mesh need only resolve those of this many."""
_LEAST_NUGGET = 0.2
"""The start, over the field's. Roughness in time can stand in for a nugget that starts too low."""
_COLLINEAR = 1e-6
_STRETCH = 60
"""Steps on which the parts are chosen, if there are over twice as many."""


def stage_in_time(stage: Stage[MaternField]) -> Stage[MaternField]:
    """The same stage on a small mesh, with a stretch of a long series as its cheaper one."""
    initial, data, wish = stage.meshing.initial, stage.data, stage.problem.mesh
    _check_size(data, wish.n_nodes if isinstance(wish, Triangulation) else wish or _n_nodes(data))
    nugget = np.maximum(initial.nugget_std, _LEAST_NUGGET * initial.sigma)
    meshing = replace(stage.meshing, initial=replace(initial, nugget_std=nugget))
    mesh = meshing.mesher.sized(_n_nodes(data)) if wish is None else stage.build()
    stage = replace(
        stage, meshing=meshing, build=lambda: mesh, check_size=partial(_check_size, data)
    )
    stretch = _fullest_stretch(data)
    return stage if stretch is None else replace(stage, cheaper=replace(stage, data=stretch))


def _check_size(data: Data, n_nodes: int) -> None:
    n_steps, n_sites = _steps_and_sites(data)
    effects = n_sites * (data.measured_rows.sum() > n_sites)
    per_step = n_nodes * (n_nodes + effects) * data.n_outputs**2
    if n_steps * per_step > MAX_SIZE:
        raise ValueError(
            f"{n_steps:,} time steps on a mesh of {n_nodes:,} nodes, with {n_sites:,} sites and "
            f"{data.n_outputs} output(s), are beyond the limit, which here is "
            f"{int(MAX_SIZE // per_step):,} steps. Coarsen the times by rounding them, as to "
            "weeks; fit a shorter period; or give a smaller number of nodes as `mesh`."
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


def _fullest_stretch(data: Data) -> Data | None:
    """The rows of the successive steps that hold the most values; None for a short series."""
    own = data[data.measured_rows]
    assert own.sites.time is not None
    steps = data.time_steps()
    if len(steps) <= 2 * _STRETCH:
        return None
    step = nearest_step(steps, own.sites.time)
    first = np.convolve(
        np.bincount(step, own.observed.sum(axis=1)), np.ones(_STRETCH), "valid"
    ).argmax()
    stretch = own[(first <= step) & (step < first + _STRETCH)]
    if not stretch.observed.any(axis=0).all():
        return None
    # A covariate may be constant within it, so the trend keeps only what the stretch can estimate.
    design = stretch.sites.design
    estimable = orth(design[stretch.observed].T, _COLLINEAR) if design.size else np.zeros((0, 0))
    return replace(stretch, sites=replace(stretch.sites, design=design @ estimable), prior=None)
