"""The variance that a mesh cannot represent."""

import numpy as np

from ..._mesh import Location
from ..._model import anisotropy
from ..._model.field import Field
from ..._model.spectrum import plane_covariance
from ..._typing import Array


class Subgrid:
    """The variance of the exact field about its linear interpolant, at any point.

    Without it, intervals are too narrow between nodes. What is typically lost at the `training`
    sites has already gone into the fitted nugget, so only the excess over that counts.
    """

    def __init__(self, field: Field, training: Location) -> None:
        self._field, operator = field, field.model.operator
        self._mesh = operator.mesh
        spectrum = operator.spectrum(field.values, field.noise_covariance)
        kappa = float(field.values["kappa"].min())
        self._covariance = plane_covariance(spectrum, self._mesh.dimension, kappa)
        self._sill = np.diag(self._covariance(np.zeros(())))
        # In cells much wider than the range, even the nodes hold only a local average.
        held = np.diag(spectrum(np.zeros(1))[0]) / operator.elements.h[:, None]
        self._missing = np.maximum(self._sill - held, 0)
        self._typical = np.median(self._lost(training), axis=0)

    def __call__(self, location: Location) -> Array:
        """Shape (n, p), and zero outside the mesh."""
        return np.maximum(self._lost(location) - self._typical, 0)

    def _lost(self, location: Location) -> Array:
        """The whole variance about the interpolant, from the variogram between the corners."""
        corners, weights = self._mesh.points[location.nodes], location.weights
        point = np.einsum("nc,ncd->nd", weights, corners)
        first, second = np.triu_indices(weights.shape[1], 1)
        lags = np.hstack([corners - point[:, None], corners[:, first] - corners[:, second]])
        distances = anisotropy.distance(lags, self._field.values.get("anisotropy"))
        variogram = self._sill - self._covariance(distances).diagonal(0, -2, -1)
        signed = 2 * np.hstack([weights, -weights[:, first] * weights[:, second]])
        lost = np.einsum("nc,ncp->np", signed, variogram)
        lost += np.einsum("nc,ncp->np", weights, self._missing[location.nodes])
        return np.clip(lost, 0, self._sill)
