"""What lies between y and the model's own values: a warp, and bounds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._distribution import Warp
from .._typing import Array


@dataclass(frozen=True)
class Transform:
    warp: Warp
    """With an entry for each output."""
    bounds: Array
    """Those at which y is censored, shape (2, p); infinite where there is none."""
    n_estimated: int
    log_slopes: float
    """The sum of log dz / dy over the values, which makes a likelihood of z one of y."""

    @classmethod
    def plain(cls, n_outputs: int) -> "Transform":
        warp = Warp.identity((n_outputs,))
        return cls(warp, np.array([warp.low, warp.high]), 0, 0.0)

    @classmethod
    def joined(cls, transforms: Sequence["Transform"]) -> "Transform":
        """That of separate outputs."""
        return cls(
            warp=Warp.joined([transform.warp for transform in transforms], np.concatenate),
            bounds=np.hstack([transform.bounds for transform in transforms]),
            n_estimated=sum(transform.n_estimated for transform in transforms),
            log_slopes=sum(transform.log_slopes for transform in transforms),
        )

    @property
    def warp_if_any(self) -> Warp | None:
        """None if y is neither warped nor bounded."""
        return None if self.is_plain else self.warp

    @property
    def is_plain(self) -> bool:
        return not (self.warp.bends.any() or np.isfinite(self.bounds).any())
