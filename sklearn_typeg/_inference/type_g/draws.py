"""The draws of v and u that a fitted type G field predicts from.

At least two chains share them. Their burn-in shows how much the predictions vary and how slowly,
and so how many draws and sweeps they need. A slow peak may show only in the draws themselves.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._model.field import Field, FieldModel
from ..._runtime import Mapper
from ..._threads import together
from ..._typing import Array
from ..gibbs import Chain
from ..posterior import Mixing, Posterior, Weights
from ..prediction.tables import Tables, Tabulator
from .mixing import Watch
from .settings import Plan, SamplerSettings

_BURN_IN = 6
"""Sweeps of each chain, to adjust from the optimiser's iterates to their average."""
_WORTH_REPEATING = 3
"""The draws are taken again if they turn out to need this many times the sweeps that they had."""

_Visit = Callable[[int, int, Posterior, Weights], None]
"""Takes the number of a draw, that of a replicate, and its posterior with the mean."""


@dataclass(frozen=True)
class Draws:
    mixings: list[Mixing]
    """For each replicate, with one draw to a row."""
    tables: list[Tables]
    per_covariance: int
    error: float = 0.0
    """The Monte Carlo error of the predicted means, as a share of their spread."""


def is_sampled(model: FieldModel, chains: list[Chain]) -> bool:
    """Whether there is anything to draw."""
    return not model.is_gaussian or any(len(chain.observations.censored) for chain in chains)


def draw(
    field: Field, beta: Array, chains: list[list[Chain]], sampler: SamplerSettings, mapper: Mapper
) -> Draws:
    """Continue the chains, each a list by replicate."""
    run = partial(_run, field, beta, chains, mapper)

    def kept(plan: Plan) -> Draws:
        count, per_covariance = plan.n_draws, plan.per_covariance
        tabulators = [Tabulator(field, count, len(beta), per_covariance) for _ in chains[0]]
        mixings: list[dict[int, Mixing]] = [{} for _ in chains[0]]

        def keep(number: int, code: int, posterior: Posterior, mean: Weights) -> None:
            mixings[code][number] = posterior.mixing
            tabulators[code].add(number, posterior, mean)

        run(count, plan.thinning, keep)
        return Draws(
            [_stacked([own[number] for number in range(count)]) for own in mixings],
            [one.tables for one in tabulators],
            per_covariance,
        )

    if not is_sampled(field.model, chains[0]):
        return kept(Plan(1))
    watch = Watch(field, [one.observations for one in chains[0]])
    run(_BURN_IN * len(chains), 1, watch.add)
    plan = sampler.plan(_BURN_IN * len(chains), watch.error_of_burn_in())
    while True:
        draws = kept(plan)
        error = watch.error_of([one.mean for one in draws.tables])
        longer = sampler.plan(plan.n_draws * plan.thinning, error)
        if longer.thinning < _WORTH_REPEATING * plan.thinning:
            return replace(draws, error=error)
        plan = longer


def _run(
    field: Field,
    beta: Array,
    chains: list[list[Chain]],
    mapper: Mapper,
    count: int,
    thinning: int,
    visit: _Visit,
) -> None:
    """Visit `count` draws, of which each chain gives an equal share."""

    def swept(number: int, code: int, chain: Chain) -> None:
        visit(number, code, *next(chain.run(field, beta, 1, thinning=thinning)))

    def continued(own: list[Chain], numbers: Array) -> None:
        for number in numbers.tolist():
            list(mapper(partial(swept, number), range(len(own)), own))

    shares = np.array_split(np.arange(count), len(chains))
    runs = (partial(continued, own, share) for own, share in zip(chains, shares))
    together(*runs, worthwhile=field.model.operator.is_large)


def _stacked(draws: Sequence[Mixing]) -> Mixing:
    v, u, imputed = zip(*draws)
    return Mixing(np.array(v), np.array(u), None if imputed[0] is None else np.array(imputed))
