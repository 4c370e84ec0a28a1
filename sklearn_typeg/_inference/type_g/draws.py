"""The draws of v and u that a fitted type G field predicts from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._model.field import Field, FieldModel
from ..._runtime import Mapper
from ..._typing import Array
from ..gibbs import Chain, sweep_with_trend
from ..posterior import Mixing, Posterior, Weights
from ..prediction.tables import Tables, Tabulator
from ..trend import Trend, invert_information
from .settings import SamplerSettings

_BURN_IN = 5
"""Sweeps to adjust from the optimiser's last iterate to its average."""


@dataclass(frozen=True)
class Draws:
    mixings: list[Mixing]
    """For each replicate, with one draw to a row."""
    tables: list[Tables]
    trend_information: Array | None = None


def is_sampled(model: FieldModel, chains: list[Chain]) -> bool:
    """Whether there is anything to draw."""
    return not model.is_gaussian or any(len(chain.observations.censored) for chain in chains)


def draw(
    field: Field,
    beta: Array,
    chains: list[list[Chain]],
    sampler: SamplerSettings,
    mapper: Mapper,
) -> Draws:
    """Continue the chains, each a list by replicate."""
    count = sampler.n_draws if is_sampled(field.model, chains[0]) else 1
    shares = [len(one) for one in np.array_split(np.arange(count), len(chains))]
    tabulators = [Tabulator(field, count, len(beta), sampler.per_covariance) for _ in chains[0]]
    kept: list[list[Mixing]] = [[] for _ in chains[0]]

    def keep(code: int, posterior: Posterior, mean: Weights | None = None) -> None:
        kept[code].append(posterior.mixing)
        tabulators[code].add(posterior, mean or posterior.mean(beta))

    def run(code: int) -> None:
        for own, share in zip(chains, shares):
            for sweep in own[code].run(field, beta, share, _BURN_IN, sampler.thinning):
                keep(code, *sweep)

    information = None
    if sampler.draws_trend:
        trends = []
        for posteriors, trend in _with_trend(field, chains, shares, sampler.thinning, mapper):
            list(mapper(keep, range(len(kept)), posteriors))
            trends.append(trend)
        information = _information(trends)
    else:
        list(mapper(run, range(len(kept))))
    return Draws(list(map(_stacked, kept)), [one.tables for one in tabulators], information)


def _with_trend(
    field: Field, chains: list[list[Chain]], shares: list[int], thinning: int, mapper: Mapper
) -> Iterator[tuple[list[Posterior], Trend]]:
    """The sweeps to keep, in which all replicates move together."""
    for own, share in zip(chains, shares):
        for sweep in range(-_BURN_IN, (share - 1) * thinning + 1):
            swept = sweep_with_trend(own, field, mapper)
            if sweep >= 0 and sweep % thinning == 0:
                yield swept


def _information(trends: list[Trend]) -> Array:
    """beta's covariance is its mean one plus that of its means."""
    covariance = np.mean([invert_information(trend.information) for trend in trends], axis=0)
    covariance += np.cov([trend.beta for trend in trends], rowvar=False, ddof=0)
    return invert_information(covariance)


def _stacked(draws: Sequence[Mixing]) -> Mixing:
    v, u, imputed = zip(*draws)
    return Mixing(np.array(v), np.array(u), None if imputed[0] is None else np.array(imputed))
