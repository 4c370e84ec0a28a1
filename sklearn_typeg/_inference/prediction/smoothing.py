"""A variance that does not show the cells of the mesh.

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
    """Implements `FittedComponent`: the `inner` one, with the subgrid variance that gives V."""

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
        own, _ = self._variances(location, rows.time, replicate)
        linear, kriged = self._from_nodes(rows, replicate)
        theta = np.clip((linear - missing - own) / np.maximum(prior_sag, 1e-300), 0, 1)
        # V is at least e. A site inside a cell makes a real dip, so it has an upper bound too.
        most = (np.sqrt(own) + np.sqrt(np.maximum(about, 0))) ** 2 + missing
        needed = np.maximum(np.clip(kriged + (1 - theta) * excess, excess, most) - own, 0)
        needed = np.where(location.inside[:, None], needed, rest.subgrid.variance)
        # What exceeds the exact field's own detail is more of the interpolant, if there is one.
        lift = np.maximum(needed - excess - missing, 0) * location.inside[:, None]
        lift *= replicate is not None
        return rest.within_cells(needed - lift, lift)

    def _variances(
        self, location: Location, time: Array | None, replicate: int | None
    ) -> tuple[Array, Array]:
        """On the mesh and within its cells, at places that have no effect of their own."""
        rows = Placed.anonymous(location, self.fitted.mesh, time)
        rest = self.inner.remainder(rows, replicate)
        assert rest.subgrid is not None
        own = rest.variance + 0 * rest.subgrid.variance
        if replicate is not None:
            own += self.fitted.pooled[replicate].variance_at(self.locate(rows))[..., 0]
        return own, rest.subgrid.variance

    def _from_nodes(self, rows: Placed, replicate: int | None) -> tuple[Array, Array]:
        """The nodes' variances at each row's time, interpolated linearly and by kriging."""
        nodes, weights = self.rings.weights(rows.points, rows.on_mesh)
        times, step = np.unique(
            np.zeros(len(rows)) if rows.time is None else rows.time, return_inverse=True
        )
        n_nodes = self.fitted.mesh.n_nodes
        keys, index = np.unique(nodes + n_nodes * step[:, None, None], return_inverse=True)
        step, node = np.divmod(keys, n_nodes)
        at = Location.at_nodes(node, nodes.shape[1])
        values = np.add(*self._variances(at, None if rows.time is None else times[step], replicate))
        values = values[index.reshape(nodes.shape)]
        linear = np.einsum("nc,ncp->np", rows.on_mesh.weights, values[:, :, 0])
        return linear, np.einsum("ncm,ncmp->np", weights, values)
