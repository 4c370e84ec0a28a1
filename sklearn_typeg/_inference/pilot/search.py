"""How the pilot turns each output into Gaussian data, whatever its family."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._typing import Array, Values
from ..data import Data
from ..outliers import winsorised, without_wild
from .output import Output, noise_factors
from .vecchia import Vecchia
from .whitening import Whitening


class Search(ABC):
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
        self._given, self._outputs = data, outputs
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
        if not (self._outputs and "nugget_std" in fixed):
            return fixed
        factors = np.array([one.scale for one in self._outputs]) / self.data()[1]
        return fixed | {"nugget_std": factors * fixed["nugget_std"]}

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
        for k, one in enumerate(self._outputs):
            fitted, variance = (one.effects.fitted, one.effects.variance) if one.effects else (0, 0)
            latent = one.latent(one.warp) - fitted
            bulk = without_wild(latent) if self._heavy_tailed else latent
            residuals = self._independent(k).residuals(bulk - one.offset)
            scales.append(np.sqrt(np.mean(residuals[data.observed[:, k]] ** 2)) or 1.0)
            ys.append((residuals + (latent - bulk)) / scales[k])
            error = np.nan_to_num(one.errors * one.warp.slope(one.y))
            known.append((error / scales[k]) ** 2 + variance / scales[k] ** 2)
        sites = replace(data.sites, noise=noise_factors([one.noise for one in self._outputs]))
        data = replace(data, sites=sites, y=np.transpose(ys), known=np.transpose(known))
        return self._without_lone(data), np.array(scales)
