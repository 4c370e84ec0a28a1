"""The predictions of conditional outputs at the rows of one X."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._data.table import Table
from ..._distribution import Components, PredictiveDistribution, Warp
from ..._distribution.covariance import warp_covariance
from ..._distribution.side_by_side import side_by_side
from ..._runtime import our_threads
from ..._typing import Array
from ..forecast import Predictions, check_covariance_size
from .cascade import Normals
from .chain import Chain

_VALUES = 40_000
"""Predicted at once, which bounds the memory that their samples take."""


@dataclass
class ConditionalForecast(Predictions):
    """Those of outputs that each depend on the earlier ones."""

    chain: Callable[[Table, bool, bool], Chain]
    """At some rows, with noise or not, and given the data or not."""
    table: Table
    warps: list[Warp | None]
    n_outside: int = 0

    def __getitem__(self, rows: Array) -> "ConditionalForecast":
        return ConditionalForecast(self.chain, self.table[rows], self.warps)

    def mean(self, noisy: bool) -> Array:
        return self.mean_and_std(noisy)[0]

    def mean_and_std(self, noisy: bool) -> tuple[Array, Array]:
        mean, std = self._in_chunks(noisy, lambda chain: self._moments(chain, self.warps))
        return mean, std

    def latent_mean_and_std(self, noisy: bool) -> tuple[Array, Array]:
        """The same on the warped scales."""
        plain = [None] * len(self.warps)
        mean, std = self._in_chunks(noisy, lambda chain: self._moments(chain, plain))
        return mean, std

    def distribution(self, noisy: bool) -> PredictiveDistribution:
        each = [self._distributions(chain, self.warps) for chain in self._chains(noisy)]
        parts = [Components.of(side_by_side(own)) for own in each]
        return Components.stacked(parts, axis=0).distribution()

    def mean_and_covariance(self, noisy: bool) -> tuple[Array, Array]:
        check_covariance_size(self.table.n_rows, len(self.warps))
        with our_threads():
            chain = self.chain(self.table, noisy, True)
            (mean, std), covariance = self._moments(chain, self.warps), chain.covariance()
            for k, warp in enumerate(self.warps):
                if warp is not None:
                    warp_covariance(
                        covariance[..., k], chain.mixtures[k].mean, warp[0].measured, std[:, k]
                    )
        self.n_outside = chain.n_outside
        return mean, covariance

    def draws(self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool) -> Array:
        draws = self.latent_draws(count, rng, noisy, conditional)
        for k, warp in enumerate(self.warps):
            draws[:, k] = draws[:, k] if warp is None else warp.measured(draws[:, k])
        return draws

    def latent_draws(
        self, count: int, rng: np.random.Generator, noisy: bool, conditional: bool
    ) -> Array:
        with our_threads():
            chain = self.chain(self.table, noisy, conditional)
            self.n_outside = chain.n_outside
            return chain.draws(count, rng, conditional)

    def noise_std(self) -> Array:
        noisy, bare = (self.latent_mean_and_std(noisy)[1] for noisy in (True, False))
        return np.sqrt(np.maximum(noisy**2 - bare**2, 0))

    def _chains(self, noisy: bool) -> Iterator[Chain]:
        table, step, self.n_outside = self.table[:], _VALUES // len(self.warps) + 1, 0
        with our_threads():
            for start in range(0, table.n_rows, step):
                chain = self.chain(table[start : start + step], noisy, True)
                self.n_outside += chain.n_outside
                yield chain

    def _in_chunks(self, noisy: bool, wanted: Callable[[Chain], Sequence[Array]]) -> list[Array]:
        return [np.concatenate(chunks) for chunks in zip(*map(wanted, self._chains(noisy)))]

    def _distributions(
        self, chain: Chain, warps: Sequence[Warp | None]
    ) -> list[PredictiveDistribution]:
        return [distribution_of(chain.mixtures[k], warp) for k, warp in enumerate(warps)]

    def _moments(self, chain: Chain, warps: Sequence[Warp | None]) -> tuple[Array, Array]:
        each = self._distributions(chain, warps)
        return np.hstack([one.mean() for one in each]), np.hstack([one.std() for one in each])


def distribution_of(
    normals: Normals, warp: Warp | None, weights: Array | None = None
) -> PredictiveDistribution:
    """That of one output, of shape (n, 1)."""
    weights = np.ones(normals.means.shape) if weights is None else weights
    means, stds = normals.means[:, None], np.sqrt(normals.variances)[:, None]
    return Components(means, stds, weights[:, None], warp and warp[:, None]).distribution()
