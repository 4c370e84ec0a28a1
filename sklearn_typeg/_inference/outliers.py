"""Values that lie far from their neighbours'."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._mesh import nearest
from .._model.field import Field
from .._typing import Array
from .data import Data
from .observations import Observations
from .posterior import Mixing

_GROSS = 6.0
"""In robust standard deviations, which a normal value never reaches."""
_LONE = 10.0
"""In deviations of the most extreme neighbour. The slopes of a real peak reach further."""
_MAD_TO_STD = 1.4826
_NEIGHBOURS, _FEWEST_VALUES = 8, 20
"""A median of this many survives three outliers; with few values, all are neighbours."""


@dataclass(frozen=True)
class Outliers:
    """Distances from the neighbours' median, shaped like y, and zero for ordinary values."""

    excess: Array
    """The part that lies beyond `_GROSS` deviations."""
    lone: Array
    """The whole of it, for those gross errors that no neighbour shares."""

    @classmethod
    def of(cls, data: Data) -> "Outliers":
        excess, lone = np.zeros((2, *data.y.shape))
        for k in range(data.n_outputs):
            rows = np.flatnonzero(data.observed[:, k])
            if len(rows) < _FEWEST_VALUES:
                continue
            points, y = data.sites[rows].apart, data.y[rows, k]
            near = y[nearest(KDTree(points), points, _NEIGHBOURS + 1)[1][:, 1:]]
            centre = np.median(near, axis=1)
            residual, reach = y - centre, np.abs(near - centre[:, None]).max(axis=1)
            limit = _GROSS * _MAD_TO_STD * np.median(np.abs(residual))
            if limit > 0:
                excess[rows, k] = residual - np.clip(residual, -limit, limit)
                lone[rows, k] = residual * (np.abs(residual) > np.maximum(_LONE * reach, limit))
        return cls(excess, lone)

    def first_state(self, field: Field, seen: Observations) -> Mixing | None:
        """A chain's start in which the nugget has the lone values.

        From the Gaussian state the field would take them for peaks, and never give them back.
        """
        errors = (self.lone / field.values["nugget_std"])[seen.rows[:, None], seen.output]
        errors = errors * seen.measured / seen.scale
        if not (field.model.nugget.heavy_tailed and errors.any()):
            return None
        usual = np.minimum(field.values["nugget_eta"][field.model.nugget.owner], 1)[seen.output]
        return Mixing(field.model.operator.h, (usual + errors**2).max(axis=1))
