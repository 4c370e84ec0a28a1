"""How the pilot turns each output into Gaussian data, whatever its family."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._arrays import row_numbers
from ..._typing import Array, Values
from ..data import Data
from ..outliers import winsorised, without_wild
from .output import Output, noise_factors
from .vecchia import Vecchia
from .whitening import Whitening


class PilotValues(ABC):
    """Improves the state of the `outputs` and the covariance in turn.

    If `robust`, the covariance is fitted to winsorised values. A `heavy_tailed` nugget will take
    the lone outliers for errors of measurement, so they are left out.
    """

    def __init__(
        self,
        data: Data,
        outputs: Sequence[Output],
        robust: bool = False,
        heavy_tailed: bool = False,
    ) -> None:
        self._given, self.outputs = data, outputs
        self._robust, self._heavy_tailed = robust, heavy_tailed
        self._left_out = np.zeros(data.y.shape, bool)

    @property
    @abstractmethod
    def is_needed(self) -> bool:
        """Whether the outputs have anything to settle."""

    @abstractmethod
    def start(self) -> Data:
        """The data for a first fit of the covariance."""

    @abstractmethod
    def run(self, fit: Vecchia) -> tuple[Data, Vecchia]:
        """From a fit to the `start`, the settled data and the latest fit."""

    @abstractmethod
    def _independent(self, k: int) -> Whitening:
        """Output k's, before anything is known of the covariance."""

    def rescaled(self, fixed: Values) -> Values:
        """Held parameters, in the units of the data under the present warps."""
        if "nugget_std" not in fixed:
            return fixed
        factors = np.array([one.scale for one in self.outputs]) / self.data()[1]
        return fixed | {"nugget_std": factors * fixed["nugget_std"]}

    def gain(self, larger: Vecchia, smaller: Vecchia) -> float:
        """What the larger of two models of these values adds to their log-likelihood."""
        return larger.likelihood.value - smaller.likelihood.value

    def _without_lone(self, data: Data) -> Data:
        return replace(data, y=np.where(self._left_out, np.nan, data.y))

    def refit(self, fit: Vecchia, data: Data) -> Vecchia:
        return fit.on(self.calmed(data, fit))

    def calmed(self, data: Data, fit: Vecchia) -> Data:
        """The values that a covariance is fitted to."""
        return winsorised(data, fit.metric) if self._robust else data

    def data(self) -> tuple[Data, Array]:
        """At the present warps and depths, centred and scaled; and the scales."""
        data, ys, known, scales = self._given, [], [], []
        for k, one in enumerate(self.outputs):
            fitted, variance = (one.effects.fitted, one.effects.variance) if one.effects else (0, 0)
            latent = one.latent(one.warp) - fitted
            bulk = without_wild(latent) if self._heavy_tailed else latent
            residuals = self._independent(k).residuals(bulk - one.offset)
            scales.append(np.sqrt(np.mean(residuals[data.observed[:, k]] ** 2)) or 1.0)
            ys.append((residuals + (latent - bulk)) / scales[k])
            error = np.nan_to_num(one.errors * one.warp.slope(one.y))
            known.append((error / scales[k]) ** 2 + variance / scales[k] ** 2)
        sites = replace(data.sites, noise=noise_factors([one.noise for one in self.outputs]))
        data = replace(data, sites=sites, y=np.transpose(ys), known=np.transpose(known))
        return self._without_lone(data), np.array(scales)


def changes_in_time(data: Data) -> Data:
    """In time, and if most sites are revisited: each value less its site's last one, over sqrt(2).

    What lasts would otherwise count anew at every step, and its accidents would pass for
    anisotropy. The changes have the moving field's shape in space, and are nearly independent.
    """
    sites = data.sites
    if sites.time is None:
        return data
    site, known = row_numbers(np.c_[sites.points, sites.replicate]), data.known.copy()
    order, changes = np.lexsort((sites.time, site)), np.full(data.y.shape, np.nan)
    for k, y in enumerate(data.y.T):
        rows = order[data.observed[order, k]]
        again = site[rows[1:]] == site[rows[:-1]]
        if 2 * again.sum() < len(rows):
            return data
        changes[rows[1:][again], k] = np.diff(y[rows])[again] / np.sqrt(2)
        known[rows[1:], k] = (known[rows[1:], k] + known[rows[:-1], k]) / 2
    return replace(data, y=changes, known=known)
