"""Smoothing the predictive variance, so that its map does not show the cells of the mesh.

Linear interpolation gives polygons, and the interpolant's own variance sags within every cell. If
the exact field were instead kriged from the nodes, with weights b, its variance at s would be

    V(s) = sum_j b_j(s) V_j + (1 - theta) e(s).

V_j is the variance at node j, e is the prior variance about the interpolant, and theta is the share
of the variance of differences between nodes that the data leave. Far from any data theta is one and
V is flat. Among precise data it is zero, and V rises by e between the nodes.
"""

from dataclasses import dataclass

import numpy as np

from ..._mesh import Location
from ..._mesh.rings import Rings
from ..._model.component import Placed
from ..._typing import Array
from .field import FittedField
from .process import FittedComponent, Remainder


@dataclass(frozen=True)
class Smoothed:
    """The `inner` `FittedComponent`, with a subgrid variance that hides the mesh's cells.

    The total variance is then V(s), as the module's docstring defines it.
    """

    inner: FittedComponent
    fitted: FittedField
    rings: Rings

    def locate(self, rows: Placed) -> Location:
        return self.inner.locate(rows)

    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        rest, location = self.inner.remainder(rows, replicate), rows.on_mesh
        if rest.subgrid is None or rest.parts is None:
            return rest
        about, excess, prior_sag, missing = rest.parts
        if self.fitted.in_space and rows.district is None:  # Then no place has its own effect.
            mesh_variance = self._on_mesh(rows, rest, replicate)
        else:
            mesh_variance, _ = self._variances(location, rows.time, replicate)
        linear, kriged = self._from_nodes(rows, replicate)
        theta = np.clip((linear - missing - mesh_variance) / np.maximum(prior_sag, 1e-300), 0, 1)
        # V is at least e. A site inside a cell makes a real dip, so it has an upper bound too.
        most = (np.sqrt(mesh_variance) + np.sqrt(np.maximum(about, 0))) ** 2 + missing
        needed = np.maximum(np.clip(kriged + (1 - theta) * excess, excess, most) - mesh_variance, 0)
        needed = np.where(location.inside[:, None], needed, rest.subgrid.variance)
        # What exceeds the exact field's own detail is more of the interpolant, if there is one.
        lift = np.maximum(needed - excess - missing, 0) * location.inside[:, None]
        lift *= replicate is not None
        return rest.within_cells(np.maximum(needed - lift, 0), lift)

    def _variances(
        self, location: Location, time: Array | None, replicate: int | None
    ) -> tuple[Array, Array]:
        """The variance on the mesh and the subgrid variance, at places without a site effect."""
        rows = Placed.anonymous(location, self.fitted.mesh, time)
        rest = self.inner.remainder(rows, replicate)
        assert rest.subgrid is not None
        return self._on_mesh(rows, rest, replicate), rest.subgrid.variance

    def _on_mesh(self, rows: Placed, rest: Remainder, replicate: int | None) -> Array:
        """The variance of the weights' interpolant plus the remainder's `processes`."""
        variance = rest.variance + np.zeros((len(rows), self.fitted.data.n_outputs))
        if replicate is not None:
            variance += self.fitted.pooled[replicate].variance_at(self.locate(rows))[..., 0]
        return variance

    def _from_nodes(self, rows: Placed, replicate: int | None) -> tuple[Array, Array]:
        """The nodes' variances at each row's time, interpolated linearly and by kriging."""
        location, n_nodes = rows.on_mesh, self.fitted.mesh.n_nodes
        time = np.zeros(len(rows)) if rows.time is None else rows.time
        times, step = np.unique(time, return_inverse=True)
        step, corners, index = _distinct(step, location.nodes, n_nodes)
        rings = self.rings.around(corners)
        step, nodes, place = _distinct(step, rings, n_nodes)
        at = Location.at_nodes(nodes, index.shape[1])
        node_variances = self._variances(at, None if rows.time is None else times[step], replicate)
        values = np.add(*node_variances)[place]
        linear = np.einsum("nc,ncp->np", location.weights, values[index, 0])
        return linear, self.rings.interpolate(rows.points, location.weights, rings, values, index)


def _distinct(step: Array, nodes: Array, n_nodes: int) -> tuple[Array, Array, Array]:
    """The distinct pairs of a row's time step and one of its nodes.

    Returns their steps, their nodes, and the index among them of each entry of `nodes`.
    """
    keys, index = np.unique(nodes + n_nodes * step[:, None], return_inverse=True)
    return *np.divmod(keys, n_nodes), index.reshape(nodes.shape)
