"""The field tapers into its prior far from the data, so that the mesh's edge leaves no step.

Towards that edge the cells are wide and the boundary inflates the variance, while the data have
little left to say. So the weights are scaled by a factor that falls to zero there, and an exact
prior field makes up the rest of the variance.
"""

import numpy as np
from scipy.spatial import KDTree

from ..._mesh import nearest
from ..._model.field import Field
from ..._typing import Array

_NEAR, _FAR = 0.35, 0.7
"""The taper's start and end, in extents of the data; the mesh reaches about as far as the end."""
_UNCORRELATED, _GONE = 1.0, 2.0
"""The same in ranges, if that is nearer. The correlation is 0.14 and 0.01 there."""


def taper_of(field: Field, points: Array) -> Array:
    """The factor at each node of an automatic mesh around these sites."""
    operator, mesh = field.model.operator, field.model.operator.mesh
    sites, range_ = mesh.isotropic(points), operator.longest_range(field.values)
    extent = np.inf if mesh.closed else 2 * np.linalg.norm(sites - sites.mean(axis=0), axis=1).max()
    near, far = min(_NEAR * extent, _UNCORRELATED * range_), min(_FAR * extent, _GONE * range_)
    if np.isinf(far):
        return np.ones(mesh.n_nodes)
    distance = nearest(KDTree(sites, balanced_tree=False), mesh.isotropic(mesh.points))[0]
    t = np.clip((far - distance) / (far - near), 0, 1)
    factor = t**2 * (3 - 2 * t)
    factor[mesh.boundary(distance > _NEAR * extent / 2)] = 0
    factor[mesh.locate(points).nodes] = 1  # Even if a site's own cell is very wide.
    return factor
