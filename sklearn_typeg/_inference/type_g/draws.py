"""The draws of v and u that a fitted type G field predicts from, and how many it needs.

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
from ..data import Data
from ..gibbs import PER_COVARIANCE, Chain
from ..observations import Observations
from ..posterior import Mixing, Posterior, Weights
from ..prediction.tables import Tables, Tabulator

_USUAL_CHECK, _EARLIEST_CHECK = 50, 20
"""Iterations. Shorter runs leave the estimates, and then the predictions, dependent on the seed."""
_VALUES_PER_TOL = 200
"""The same error of the estimates, in standard errors, matters ever less to the predictions as
the values grow in number. So beyond this many, the ascent stops sooner."""
_FEWEST_DRAWS, _MOST_DRAWS, _STORED_NUMBERS = 40, 100, 400_000
"""The default number of draws falls between these as they come to fill that much memory."""
_ERROR = 0.05
"""The Monte Carlo error of the predicted means to aim at, as a share of their spread."""
_MOST_THINNING, _MOST_WORK = 8, 32_000
"""Sweeps for each draw, and those times the weights."""
_BATCHES, _SHORTEST = 4, 10
"""The halves of two chains, and the fewest draws in each that can show them to disagree."""
_BURN_IN = 6
"""Sweeps of each chain, to adjust from the optimiser's iterates to their average."""
_WORTH_REPEATING = 3
"""The draws are taken again if they turn out to need this many times the sweeps that they had."""
_Visit = Callable[[int, int, Posterior, Weights], None]
"""Takes the number of a draw, that of a replicate, and its posterior with the mean."""


@dataclass(frozen=True)
class Plan:
    """Of the draws for prediction."""

    n_draws: int
    thinning: int = 1
    """Sweeps for each draw."""

    @property
    def per_covariance(self) -> int:
        """Successive draws that are alike enough to share one selected inverse."""
        return PER_COVARIANCE if self.thinning == 1 and self.n_draws >= _FEWEST_DRAWS else 1


@dataclass(frozen=True)
class SamplerSettings:
    max_iter: int
    first_check: float
    """The iteration from which on the ascent may stop."""
    tol: float
    ease: float
    """Errors average out over a large map, so it may have this many times fewer sweeps."""
    least: Plan
    most: Plan

    @classmethod
    def of(
        cls, data: Data, n_weights: int, max_iter: int, tol: float, n_draws: int | None
    ) -> "SamplerSettings":
        """The settings for a field that has so many weights in each replicate of the data."""
        size = n_weights * data.n_replicates
        ease = max(data.n_values / _VALUES_PER_TOL, 1)
        most = n_draws or int(np.clip(_STORED_NUMBERS // size, _FEWEST_DRAWS, _MOST_DRAWS))
        return cls(
            max_iter=max_iter,
            first_check=max(_USUAL_CHECK / np.sqrt(ease), _EARLIEST_CHECK),
            tol=ease * tol,
            ease=ease,
            least=Plan(n_draws or _FEWEST_DRAWS),
            most=Plan(most, int(np.clip(_MOST_WORK // size, 1, _MOST_THINNING))),
        )

    def plan(self, n_done: int, error: float) -> Plan:
        """For chains whose Monte Carlo error was this, after so many sweeps in all."""
        n_sweeps = n_done * (error / _ERROR) ** 2
        n_draws = int(np.clip(n_sweeps, self.least.n_draws, self.most.n_draws))
        thinning = np.ceil(n_sweeps / self.ease / self.most.n_draws)
        return Plan(n_draws, int(np.clip(thinning, self.least.thinning, self.most.thinning)))


class Watch:
    """It follows the corners of the cells that hold values. Beyond a bound, no error shows."""

    def __init__(self, field: Field, replicates: list[Observations]) -> None:
        operator = field.model.operator
        p, driven = operator.n_outputs, operator.driven_nodes
        exact = (seen.projector[seen.side == 0] for seen in replicates)
        self._nodes = [np.intersect1d(one.indices // p, driven) for one in exact]
        self._p, self._diagonal = p, operator.pattern.indptr[1:] - 1
        self._nugget = field.model.nugget.total_variance(field.values)
        self._means: dict[int, dict[int, Array]] = {code: {} for code in range(len(replicates))}
        self._variances: dict[int, Array] = {}

    def add(self, number: int, code: int, posterior: Posterior, mean: Weights) -> None:
        """A sweep of the burn-in. The first gives the spread of a prediction."""
        nodes = self._nodes[code]
        self._means[code][number] = mean.w.reshape(-1, self._p)[nodes]
        if not number:
            variances = posterior.covariance[self._diagonal].reshape(-1, self._p)[nodes]
            self._variances[code] = np.maximum(variances, 0) + self._nugget

    def error_of_burn_in(self) -> float:
        means = [np.stack([own[k] for k in sorted(own)], axis=-1) for own in self._means.values()]
        return self._error(np.concatenate(means))

    def error_of(self, means: list[Array]) -> float:
        """Of the average of some draws, of shape (nodes, p, draws) for each replicate.

        Very few draws were asked for as a rough answer, and say little of the chains.
        """
        if means[0].shape[-1] < _BATCHES * _SHORTEST:
            return 0.0
        return self._error(np.concatenate([own[x] for own, x in zip(means, self._nodes)]))

    def _error(self, means: Array) -> float:
        """By batch means: its root mean square over the mean spread, for the worst output."""
        if not len(means):
            return 0.0
        batches = [one.mean(axis=-1) for one in np.array_split(means, _BATCHES, axis=-1)]
        variance = np.var(batches, axis=0, ddof=1).mean(axis=0) / _BATCHES
        given = np.concatenate([self._variances[code] for code in self._means])
        spread = np.sqrt(given + means.var(axis=-1)).mean(axis=0)
        return float((np.sqrt(variance) / spread).max())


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
