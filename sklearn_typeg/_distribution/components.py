"""The arrays of a mixture of normals, so that several models' mixtures can be combined."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array
from .mixture import PredictiveDistribution
from .warp import Warp
from .warped import WarpedDistribution


@dataclass(frozen=True)
class Components:
    """The means, standard deviations and weights of a normal mixture, and any warp applied to it.

    The normals are on the warped scale. All arrays broadcast to the shape of `means`, whose last
    axis runs over the components.
    """

    means: Array
    stds: Array
    weights: Array
    warp: Warp | None = None

    @classmethod
    def of(cls, distribution: PredictiveDistribution) -> "Components":
        if isinstance(distribution, WarpedDistribution):
            latent = distribution.latent
            return cls(latent.means, latent.stds, latent.weights, distribution.warp)
        return cls(distribution.means, distribution.stds, distribution.weights)

    @classmethod
    def joined(
        cls, parts: Sequence["Components"], join: Callable[[list[Array], bool], Array]
    ) -> "Components":
        """Combine several mixtures by applying `join` to each of their arrays in turn.

        `join` gets that array of every part, broadcast to full shape, and a flag that is true for
        the weights.
        """

        def whole(arrays: list[Array], weights: bool = False) -> Array:
            broadcast = [np.broadcast_to(x, part.means.shape) for x, part in zip(arrays, parts)]
            return join(broadcast, weights)

        warps = [part.warp or Warp.identity() for part in parts]
        return cls(
            whole([part.means for part in parts]),
            whole([part.stds for part in parts]),
            whole([part.weights for part in parts], weights=True),
            Warp.joined(warps, whole) if any(part.warp for part in parts) else None,
        )

    @classmethod
    def stacked(cls, parts: Sequence["Components"], axis: int) -> "Components":
        """Concatenate mixtures of shape (n, p, m) along the rows (axis 0) or outputs (axis 1).

        A mixture with fewer components is padded with copies of its last one, at weight zero.
        """
        count = max(part.means.shape[-1] for part in parts)

        def padded(arrays: list[Array], weights: bool) -> Array:
            mode: Any = "constant" if weights else "edge"
            each = [np.pad(x, ((0, 0), (0, 0), (0, count - x.shape[-1])), mode) for x in arrays]
            return np.concatenate(each, axis)

        return cls.joined(parts, padded)

    def map(self, function: Callable[[Array], Array]) -> "Components":
        """Apply a change of shape, such as indexing, to every array, including the warp's."""
        warp = self.warp and self.warp.map(function)
        return Components(function(self.means), function(self.stds), function(self.weights), warp)

    def shifted(self, offset: Array) -> "Components":
        """The components of y + `offset`."""
        warp = self.warp and self.warp.map(lambda numbers: numbers + offset)
        return Components(self.means + offset, self.stds, self.weights, warp)

    def times(self, factor: Array) -> "Components":
        """The components of y times a positive `factor`."""
        warp = self.warp and self.warp.map(lambda numbers: numbers * factor)
        return Components(self.means * factor, self.stds * factor, self.weights, warp)

    def distribution(self) -> PredictiveDistribution:
        latent = PredictiveDistribution(self.means, self.stds, self.weights)
        return latent if self.warp is None else WarpedDistribution(latent, self.warp)
