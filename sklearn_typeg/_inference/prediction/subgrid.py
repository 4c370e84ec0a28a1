"""The variance that a mesh cannot represent."""

from typing import NamedTuple

import numpy as np

from ..._mesh import Location
from ..._model.field import Field
from ..._model.spectrum import plane_covariance
from ..._typing import Array


class Parts(NamedTuple):
    """The prior variances that make up the subgrid variance, each of shape (n, p)."""

    about: Array
    """The variance of the exact field about its linear interpolant."""
    excess: Array
    """The part of `about` that the fitted nugget has not absorbed."""
    sag: Array
    """How far the interpolant's variance falls short of the variance at the nodes."""
    missing: Array
    """The variance that the nodes themselves lack, in cells much wider than the range."""

    def times(self, factor: Array) -> "Parts":
        return Parts(*(factor * part for part in self))


class Subgrid:
    """The variance of the exact field about its linear interpolant, at any point.

    Without it, intervals are too narrow between nodes. What is typically lost at the `training`
    sites has already gone into the fitted nugget, so only the excess over that counts. The
    average over a polygon loses next to nothing.
    """

    def __init__(self, field: Field, training: Location, is_polygon: Array) -> None:
        operator = field.model.operator
        self._mesh = operator.mesh
        spectrum = operator.spectrum(field.values, field.noise_covariance)
        kappa = float(operator.kappa(field.values).min())
        self._covariance = plane_covariance(spectrum, self._mesh.dimension, kappa)
        self._sill = np.diag(self._covariance(np.zeros(())))
        # In cells much wider than the range, even the nodes hold only a local average. Where
        # a shore calls for it, their variance has been levelled instead.
        held = np.diag(spectrum(np.zeros(1))[0]) / operator.elements.h[:, None]
        self.missing = np.maximum(self._sill - held, 0) * (not self._mesh.has_shore)
        self._typical = np.median(self._lost(training) * ~is_polygon[:, None], axis=0)

    def __call__(self, location: Location) -> Array:
        """The subgrid variance beyond what the nugget absorbed, shape (n, p); 0 off the mesh."""
        return np.maximum(self._lost(location) - self._typical, 0)

    def parts(self, location: Location, variance: Array | None) -> Parts:
        """The `Parts` at located points, given any posterior `variance` at the nodes.

        Data that cut a node's variance below the prior's have also seen some of what the node
        misses.
        """
        about, sag = self._within(location)
        missing = self.missing[location.nodes]
        absorbed = np.minimum(missing, self._typical)
        if variance is not None:
            left = np.minimum(variance[location.nodes] / (self._sill - missing), 1) ** 2
            missing = absorbed + left * (missing - absorbed)
        missing, absorbed = (
            np.einsum("nc,ncp->np", location.weights, x) for x in (missing, absorbed)
        )
        return Parts(
            about, np.maximum(about + absorbed - self._typical, 0), sag, missing - absorbed
        )

    def _lost(self, location: Location) -> Array:
        """All the variance that the weights lack."""
        missing = np.einsum("nc,ncp->np", location.weights, self.missing[location.nodes])
        return np.clip(self._within(location)[0] + missing, 0, self._sill)

    def _within(self, location: Location) -> tuple[Array, Array]:
        """`Parts.about` and `Parts.sag`, from the variogram between the point and the corners."""
        corners, weights = self._mesh.points[location.nodes], location.weights
        point = np.einsum("nc,ncd->nd", weights, corners)
        first, second = np.triu_indices(weights.shape[1], 1)
        lags = np.hstack([corners - point[:, None], corners[:, first] - corners[:, second]])
        distances = self._mesh.geometry.lengths(lags)
        variogram = self._sill - self._covariance(distances).diagonal(0, -2, -1)
        to_corners, between = np.split(variogram, [weights.shape[1]], axis=1)
        sag = 2 * np.einsum("nc,ncp->np", weights[:, first] * weights[:, second], between)
        return 2 * np.einsum("nc,ncp->np", weights, to_corners) - sag, sag
