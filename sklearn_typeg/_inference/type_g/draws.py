"""The draws of v and u that a fitted type G field predicts from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._model.field import Field, FieldModel
from ..._runtime import Mapper
from ..._typing import Array
from ..gibbs import Chain, sweep_with_trend
from ..posterior import Mixing, Posterior, Weights
from ..prediction.tables import Tables
from ..trend import invert_information
from .settings import SamplerSettings

_BURN_IN = 5
"""Sweeps to adjust from the optimiser's last iterate to its average."""


@dataclass(frozen=True)
class Draws:
    mixings: list[Mixing]
    """For each replicate, with one draw to a row."""
    tables: list[Tables] | None = None
    trend_information: Array | None = None


def is_sampled(model: FieldModel, chains: list[Chain]) -> bool:
    """Whether there is anything to draw."""
    return not model.is_gaussian or any(len(chain.observations.censored) for chain in chains)


def draw(
    field: Field,
    beta: Array | None,
    chains: list[list[Chain]],
    sampler: SamplerSettings,
    mapper: Mapper,
) -> Draws:
    """Continue the chains, each a list by replicate. Without a `beta`, that is drawn too."""
    count = sampler.n_draws if is_sampled(field.model, chains[0]) else 1
    shares = [len(one) for one in np.array_split(np.arange(count), len(chains))]
    if beta is None:
        return _with_trend(field, chains, shares, sampler.thinning, mapper)

    def run(own: tuple[Chain, ...]) -> tuple[Mixing, Tables]:
        kept: list[Mixing] = []

        def sweeps() -> Iterator[tuple[Posterior, Weights]]:
            for chain, share in zip(own, shares):
                for posterior, mean in chain.run(field, beta, share, _BURN_IN, sampler.thinning):
                    kept.append(posterior.mixing)
                    yield posterior, mean

        tables = Tables.of(field, sweeps(), count, len(beta), sampler.per_covariance)
        return _stacked(kept), tables

    results = list(mapper(run, zip(*chains)))
    return Draws([mixing for mixing, _ in results], [tables for _, tables in results])


def _with_trend(
    field: Field, chains: list[list[Chain]], shares: list[int], thinning: int, mapper: Mapper
) -> Draws:
    """All replicates move together. beta's covariance is its mean one plus that of its means."""
    kept, trends = [], []
    for own, share in zip(chains, shares):
        for sweep in range(-_BURN_IN, share * thinning):
            posteriors, trend = sweep_with_trend(own, field, mapper)
            if sweep >= 0 and sweep % thinning == 0:
                kept.append([posterior.mixing for posterior in posteriors])
                trends.append(trend)
    covariance = np.mean([invert_information(trend.information) for trend in trends], axis=0)
    covariance += np.cov([trend.beta for trend in trends], rowvar=False, ddof=0)
    return Draws([_stacked(one) for one in zip(*kept)], None, invert_information(covariance))


def _stacked(draws: Sequence[Mixing]) -> Mixing:
    v, u, imputed = zip(*draws)
    return Mixing(np.array(v), np.array(u), None if imputed[0] is None else np.array(imputed))
