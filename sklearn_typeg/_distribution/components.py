"""A mixture taken apart, so that those of several models can be put together."""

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
    """Normals and any warp that they go through. All broadcast to the shape of `means`."""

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
        """`join` gets one whole array of each part, and is told whether those are the weights."""

        def whole(arrays: list[Array], weights: bool = False) -> Array:
            each = [np.broadcast_to(x, part.means.shape) for x, part in zip(arrays, parts)]
            return join(each, weights)

        warps = [part.warp or Warp.identity() for part in parts]
        return cls(
            whole([part.means for part in parts]),
            whole([part.stds for part in parts]),
            whole([part.weights for part in parts], weights=True),
            Warp.joined(warps, whole) if any(part.warp for part in parts) else None,
        )

    @classmethod
    def stacked(cls, parts: Sequence["Components"], axis: int) -> "Components":
        """Those of shape (n, p, m) along rows or outputs, padded with copies of weight zero."""
        count = max(part.means.shape[-1] for part in parts)

        def padded(arrays: list[Array], weights: bool) -> Array:
            mode: Any = "constant" if weights else "edge"
            each = [np.pad(x, ((0, 0), (0, 0), (0, count - x.shape[-1])), mode) for x in arrays]
            return np.concatenate(each, axis)

        return cls.joined(parts, padded)

    def map(self, function: Callable[[Array], Array]) -> "Components":
        """With a change of shape applied to every array."""
        warp = self.warp and self.warp.map(function)
        return Components(function(self.means), function(self.stds), function(self.weights), warp)

    def shifted(self, offset: Array) -> "Components":
        warp = self.warp and self.warp.map(lambda numbers: numbers + offset)
        return Components(self.means + offset, self.stds, self.weights, warp)

    def times(self, factor: Array) -> "Components":
        warp = self.warp and self.warp.map(lambda numbers: numbers * factor)
        return Components(self.means * factor, self.stds * factor, self.weights, warp)

    def distribution(self) -> PredictiveDistribution:
        latent = PredictiveDistribution(self.means, self.stds, self.weights)
        return latent if self.warp is None else WarpedDistribution(latent, self.warp)
