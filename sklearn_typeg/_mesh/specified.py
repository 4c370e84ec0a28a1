"""The mesh of a fully specified model, which stays as it was released."""

import numpy as np

from .._typing import Array
from .build import NODES_PER_SITE, Mesher
from .triangulation import Triangulation

_PLENTY = 3
"""Nodes per site that leave room to halve the spacing where the noise is low."""
_DISTINCT, _PRECISE = 4, 3
"""The field changes by about its noise over range x noise / this; for merging, and for spacing."""


def specified_mesh(
    mesher: Mesher, range_: float, nu: float, n_sites: float, n_outputs: int, noise: float = 1.0
) -> Triangulation:
    """One that resolves the sites and a field of this range, within a budget of nodes.

    `n_sites` is the number in one replicate, `nu` the largest smoothness, and `noise` the nugget's
    standard deviation over the field's.
    """
    wanted, budget = mesher.wanted(range_, nu), mesher.budget(n_sites, n_outputs)
    # Sites can share a node only if the field differs less between them than the noise does.
    distinct = noise * range_ / _DISTINCT if budget > NODES_PER_SITE * mesher.n_sites else np.inf
    if budget > _PLENTY * mesher.n_sites:
        # With little noise, interpolating between sites is itself a large part of the error.
        precise: Array = np.maximum(mesher.spacing / 2, noise * range_ / _PRECISE)
        wanted = np.maximum(np.minimum(wanted, precise), mesher.finest(range_, nu))
    return mesher.triangulate(mesher.affordable(wanted, distinct, budget).nodes)
