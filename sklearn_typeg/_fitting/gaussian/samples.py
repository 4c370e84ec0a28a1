"""Samples of data in time, on which a fit is cheaper."""

from dataclasses import replace

import numpy as np
from scipy.linalg import orth

from ..._inference.data import Data
from ..._mesh.reference import Network, ReferenceSet, Scattered
from ..._mesh.time_steps import nearest_step
from ..._terms.matern import Matern
from ..._typing import Array
from .stage import Stage

_COLLINEAR = 1e-6
_MOST_SCATTERED = 15_000
"""Nodes. The time for these grows as their number squared."""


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
