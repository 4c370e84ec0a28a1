"""The Fisher information of a type G model, by simulation."""

from dataclasses import replace

import numpy as np

from ..._model.field import Field
from ..._runtime import progress_if_slow
from ..._typing import Array
from ..family import Family
from ..gibbs import Chain
from ..observations import Observations
from ..posterior import Mixing
from ..score import Score, Tangents
from .stochastic import Objective

_N_DATA_SETS, _N_SWEEPS, _BURN_IN = 120, 8, 4
"""Enough for standard errors within 10 to 20%."""


def fisher_information(
    objective: Objective, x: Array, beta: Array, replicates: list[Observations]
) -> Array:
    """The variance of the score over data sets drawn from the fit, plus the penalty's curvature.

    A chain that starts at the simulated v and u is already stationary. Two of them give two
    estimates of the score, whose product is free of either's Monte Carlo noise.
    """
    rng, size = np.random.default_rng(0), len(x)
    field = Field(objective.model, objective.space.values(x))
    tangents = Tangents(field, objective.space.probe(x))

    def score(chain: Chain) -> Array:
        sweeps = chain.run(field, beta, _N_SWEEPS, _BURN_IN)
        scores = (Score(posterior, mean, tangents) for posterior, mean in sweeps)
        return np.mean([np.append(one.gradient(), one.trend_gradient()) for one in scores], axis=0)

    repeats = -(-_N_DATA_SETS // len(replicates))
    information = np.zeros((size + len(beta),) * 2)
    title = "Standard errors, which summary(standard_errors=False) skips"
    for seen in progress_if_slow(replicates * repeats, title):
        simulated, mixing = _simulate(field, beta, seen, rng)
        information += np.outer(*(score(Chain(simulated, rng, mixing)) for _ in range(2))) / repeats
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    information = (vectors * np.abs(values)) @ vectors.T
    information[:size, :size] += objective.penalty(x)[1]
    information[size:, size:] += np.diag(replicates[0].prior[0])
    return information


def _simulate(
    field: Field, beta: Array, seen: Observations, rng: np.random.Generator
) -> tuple[Observations, Mixing]:
    """New values at the same sites, censored at the same bounds, and the v and u behind them."""
    noise, family, values = field.model.noise, Family(field), field.values
    v, u = noise.sample(values, rng), family.prior_u(seen, rng)
    w = field.prior.field(noise.sample_noise(values, v, rng)[:, None])[:, 0]
    y = family.simulate(seen, seen.design @ beta + seen.projector @ w, u, rng)
    return replace(seen, y=y), Mixing(v, u)
