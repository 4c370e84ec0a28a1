"""The spread within the cells, as automatic models of the second stored format have it.

They interpolate the corners' standard deviations, which have no sag. The variance about the
interpolant is added to that, in so far as the data have removed the prior's sag.
"""

import numpy as np

from ..._model.component import Placed
from .in_space import FieldInSpace
from .process import Remainder


class SecondReleaseField(FieldInSpace):
    def remainder(self, rows: Placed, replicate: int | None) -> Remainder:
        rest, location = super().remainder(rows, replicate), rows.on_mesh
        if replicate is None or rest.parts is None:
            return rest
        pooled, (about, excess, prior_sag, missing) = self.fitted.pooled[replicate], rest.parts
        corners = np.sqrt(pooled.variance[location.nodes, :, 0])
        level = np.einsum("nc,ncp->np", location.weights, corners)
        own = pooled.variance_at(location)[..., 0]
        sag = np.clip(level**2 - own, 0, (np.sqrt(own) + np.sqrt(np.maximum(about, 0))) ** 2 - own)
        removed = 1 - np.minimum(sag / np.maximum(prior_sag, 1e-300), 1)
        total = np.maximum(sag + excess * removed, 0)
        detail = np.minimum(excess, total)
        return rest.within_cells(np.maximum(detail + missing, 0), total - detail)
