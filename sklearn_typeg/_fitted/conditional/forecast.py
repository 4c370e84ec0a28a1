"""The predictions of conditional outputs at the rows of one X."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._data.table import Table
from ..._distribution import Components, PredictiveDistribution, Warp
from ..._distribution.covariance import warp_covariance
from ..._distribution.side_by_side import side_by_side
from ..._inference.prediction.latent import InChunks, check_covariance_size
from ..._runtime import our_threads
from ..._typing import Array
from .cascade import Normals
from .chain import OutputChain

_VALUES = 40_000
"""Predicted at once, which bounds the memory that their samples take."""


@dataclass
class ConditionalForecast(InChunks):
    """The predictions of outputs that each depend on the earlier ones."""

    chain: Callable[[Table, bool, bool], OutputChain]
    """Gives the chain at some rows, with noise or not, and given the data or not."""
    table: Table
    warps: list[Warp | None]

    def __len__(self) -> int:
        return int(self.table.n_rows)

    def __getitem__(self, rows: Array | slice) -> Self:
        return replace(self, table=self.table[rows])

    @property
    def rows_at_once(self) -> int:
        return _VALUES // len(self.warps) + 1

    @property
    def latent(self) -> Self:
        """The same predictions on the warped scales, and whatever the bounds."""
        return replace(self, warps=[None] * len(self.warps))

    def mean(self, noisy: bool) -> Array:
        return self.mean_and_std(noisy)[0]

    def mean_and_std(self, noisy: bool) -> tuple[Array, Array]:
        mean, std = self.by_row(lambda chunk: chunk._moments(chunk._chain(noisy)))
        return mean, std

    def distribution(self, noisy: bool) -> PredictiveDistribution:
        each = self.chunks(lambda chunk: side_by_side(chunk._distributions(chunk._chain(noisy))))
        return Components.stacked(list(map(Components.of, each)), axis=0).distribution()

    def mean_and_covariance(self, noisy: bool) -> tuple[Array, Array]:
        check_covariance_size(self.table.n_rows, len(self.warps))
        with our_threads():
            chain = self._chain(noisy)
            (mean, std), covariance = self._moments(chain), chain.covariance()
            for k, warp in enumerate(self.warps):
                if warp is not None:
                    warp_covariance(
                        covariance[..., k], chain.mixtures[k].mean, warp[0].measured, std[:, k]
                    )
        return mean, covariance

    def draws(self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool) -> Array:
        with our_threads():
            draws = self._chain(noisy, conditional).draws(count, rng, conditional)
        for k, warp in enumerate(self.warps):
            draws[:, k] = draws[:, k] if warp is None else warp.measured(draws[:, k])
        return draws

    def noise_std(self) -> Array:
        """The standard deviation of a measurement about the field."""
        noisy, bare = (self.mean_and_std(noisy)[1] for noisy in (True, False))
        return np.sqrt(np.maximum(noisy**2 - bare**2, 0))

    def _chain(self, noisy: bool, conditional: bool = True) -> OutputChain:
        chain = self.chain(self.table, noisy, conditional)
        self.n_outside = chain.n_outside
        return chain

    def _distributions(self, chain: OutputChain) -> list[PredictiveDistribution]:
        return [distribution_of(chain.mixtures[k], warp) for k, warp in enumerate(self.warps)]

    def _moments(self, chain: OutputChain) -> tuple[Array, Array]:
        each = self._distributions(chain)
        return np.hstack([one.mean() for one in each]), np.hstack([one.std() for one in each])


def distribution_of(
    normals: Normals, warp: Warp | None, weights: Array | None = None
) -> PredictiveDistribution:
    """That of one output, of shape (n, 1)."""
    weights = np.ones(normals.means.shape) if weights is None else weights
    means, stds = normals.means[:, None], np.sqrt(normals.variances)[:, None]
    return Components(means, stds, weights[:, None], warp and warp[:, None]).distribution()
