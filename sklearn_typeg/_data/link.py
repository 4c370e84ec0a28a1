"""What lies between y and the model's own values: a warp, and bounds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._distribution import Warp
from .._typing import Array


@dataclass(frozen=True)
class Link:
    warp: Warp
    """With an entry for each output."""
    bounds: Array
    """Those at which y is censored, shape (2, p); infinite where there is none."""
    n_estimated: int
    log_slopes: float
    """The sum of log dz / dy over the values, which makes a likelihood of z one of y."""
    notes: list[str]
    """For the summary: what was chosen, and why."""

    @classmethod
    def plain(cls, n_outputs: int) -> "Link":
        warp = Warp.identity((n_outputs,))
        return cls(warp, np.array([warp.low, warp.high]), 0, 0.0, [])

    @classmethod
    def joined(cls, links: Sequence["Link"]) -> "Link":
        """That of separate outputs."""
        return cls(
            warp=Warp.joined([link.warp for link in links], np.concatenate),
            bounds=np.hstack([link.bounds for link in links]),
            n_estimated=sum(link.n_estimated for link in links),
            log_slopes=sum(link.log_slopes for link in links),
            notes=[note for link in links for note in link.notes],
        )

    @property
    def is_plain(self) -> bool:
        return not (self.warp.bends.any() or np.isfinite(self.bounds).any())
