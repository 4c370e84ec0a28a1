"""The draws of v and u that a fitted type G field predicts from, and how many it needs.

At least two chains share the draws. Their burn-in shows how much the predictions vary and how
slowly, and so how many draws and sweeps are needed. A slow peak may show only in the draws
themselves. A large field takes the fewest draws in any case, and goes straight on from the ascent.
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

_USUAL_CHECK = 50
"""The iteration from which the ascent may stop, on a small data set.

Shorter runs leave the estimates, and then the predictions, dependent on the seed.
"""
_EARLIEST_CHECK = 20
"""The iteration from which the ascent may stop, however large the data set."""
_VALUES_PER_TOL = 200
"""The number of values beyond which the ascent's tolerance grows, so that it stops sooner.

A given error of the estimates, in standard errors, matters ever less to the predictions as the
values grow in number.
"""
_FEWEST_DRAWS = 24
"""The fewest draws for prediction, unless the user gives their number."""
_MOST_DRAWS = 100
"""The most draws for prediction, unless the user gives their number."""
_STORED_NUMBERS = 400_000
"""The memory budget, in draws times weights, that lowers the most draws towards the fewest."""
_ERROR = 0.05
"""The Monte Carlo error of the predicted means to aim at, as a share of their spread."""
_MOST_THINNING = 8
"""The most sweeps for each draw."""
_MOST_WORK = 32_000
"""The cap on the sweeps for each draw times the number of weights in all replicates."""
_BATCHES = 4
"""The number of batches for the Monte Carlo error: the halves of two chains."""
_SHORTEST = 6
"""The fewest draws in each batch that can show the batches to disagree."""
_BURN_IN = 6
"""The sweeps that each chain takes to adjust from the optimiser's iterates to their average."""
_WORTH_REPEATING = 3
"""The draws are taken again if they turn out to need this many times the sweeps that they had."""
_Visit = Callable[[int, int, Posterior, Weights], None]
"""A callback that takes a draw's number, a replicate's number, the posterior and its mean."""


@dataclass(frozen=True)
class DrawPlan:
    """How many draws to keep for prediction, and how far apart."""

    n_draws: int
    thinning: int = 1
    """The number of sweeps for each draw."""

    @property
    def per_covariance(self) -> int:
        """The number of successive draws that are alike enough to share one selected inverse."""
        return PER_COVARIANCE if self.thinning == 1 and self.n_draws >= _FEWEST_DRAWS else 1


@dataclass(frozen=True)
class SamplerSettings:
    """The stopping rule of the ascent, and the `least` and the `most` draws to take after it."""

    max_iter: int
    first_check: float
    """The iteration from which on the ascent may stop."""
    tol: float
    ease: float
    """The factor by which a large data set may cut the sweeps, as errors average out over a map."""
    least: DrawPlan
    most: DrawPlan

    @classmethod
    def of(
        cls, data: Data, n_weights: int, max_iter: int, tol: float, n_draws: int | None
    ) -> "SamplerSettings":
        """The settings for a field that has so many weights in each replicate of the data."""
        size = n_weights * data.n_replicates
        ease = max(data.n_values / _VALUES_PER_TOL, 1)
        count = n_draws or int(np.clip(_STORED_NUMBERS // size, _FEWEST_DRAWS, _MOST_DRAWS))
        # Values that all lie at two bounds have no scale, so the ascent would drift for ever.
        has_scale = not data.censored[data.observed].all() or len(np.unique(data.y)) > 2
        least = DrawPlan(n_draws or _FEWEST_DRAWS)
        most = DrawPlan(count, int(np.clip(_MOST_WORK // size, 1, _MOST_THINNING)))
        if not n_draws and count < _FEWEST_DRAWS + 2 * _BURN_IN:
            most = least  # The burn-in would take more sweeps than it could add draws.
        return cls(
            max_iter=max_iter,
            first_check=max(_USUAL_CHECK / np.sqrt(ease), _EARLIEST_CHECK),
            tol=ease * tol if has_scale else np.inf,
            ease=ease,
            least=least,
            most=most,
        )

    def plan(self, n_done: int, error: float) -> DrawPlan:
        """The plan that reaches the target Monte Carlo error, if `n_done` sweeps left `error`."""
        n_sweeps = n_done * (error / _ERROR) ** 2
        n_draws = int(np.clip(n_sweeps, self.least.n_draws, self.most.n_draws))
        thinning = np.ceil(n_sweeps / self.ease / self.most.n_draws)
        return DrawPlan(n_draws, int(np.clip(thinning, self.least.thinning, self.most.thinning)))


class MonteCarloError:
    """An estimator of the Monte Carlo error of the predicted means.

    It follows the nodes of the cells that hold uncensored values, since no error shows beyond a
    censoring bound.
    """

    def __init__(self, field: Field, replicates: list[Observations]) -> None:
        operator = field.model.operator
        p, driven = operator.n_outputs, operator.driven_nodes
        exact = (seen.projector[seen.side == 0] for seen in replicates)
        self._nodes = [np.intersect1d(projector.indices // p, driven) for projector in exact]
        self._p, self._diagonal = p, operator.pattern.indptr[1:] - 1
        self._nugget = field.model.nugget.total_variance(field.values)
        self._means: dict[int, dict[int, Array]] = {code: {} for code in range(len(replicates))}
        self._variances: dict[int, Array] = {}

    def add(self, number: int, code: int, posterior: Posterior, mean: Weights) -> None:
        """Record a sweep of the burn-in. The first also gives the predictive variances."""
        nodes = self._nodes[code]
        self._means[code][number] = mean.w.reshape(-1, self._p)[nodes]
        if not number:
            variances = posterior.covariance[self._diagonal].reshape(-1, self._p)[nodes]
            self._variances[code] = variances

    def error_of_burn_in(self) -> float:
        """The Monte Carlo error of the burn-in's mean, as a share of the predictive spread."""
        means = [
            np.stack([by_sweep[k] for k in sorted(by_sweep)], axis=-1)
            for by_sweep in self._means.values()
        ]
        return self._error(means, [self._variances[code] for code in self._means])

    def error_of(self, tables: list[Tables]) -> float:
        """The Monte Carlo error of the draws' average, as a share of the predictive spread.

        There are `tables` for each replicate. Very few draws give zero: they were asked for as a
        rough answer, and say little of the chains.
        """
        if tables[0].mean.shape[-1] < _BATCHES * _SHORTEST:
            return 0.0
        each = list(zip(tables, self._nodes))
        return self._error(
            [own.mean[nodes] for own, nodes in each],
            [own.variance[nodes, :, 0] for own, nodes in each],
        )

    def _error(self, by_replicate: list[Array], variances: list[Array]) -> float:
        """The root mean square batch-means error over the mean spread, for the worst output.

        Each replicate has means of shape (nodes, p, draws), and one draw's `variances`.
        """
        if not len(means := np.concatenate(by_replicate)):
            return 0.0
        batches = [batch.mean(axis=-1) for batch in np.array_split(means, _BATCHES, axis=-1)]
        variance = np.var(batches, axis=0, ddof=1).mean(axis=0) / _BATCHES
        given = np.maximum(np.concatenate(variances), 0) + self._nugget
        spread = np.sqrt(given + means.var(axis=-1)).mean(axis=0)
        return float((np.sqrt(variance) / spread).max())


@dataclass(frozen=True)
class Draws:
    """The kept draws of the mixing variables, with each replicate's tables for prediction."""

    mixings: list[Mixing]
    """A `Mixing` for each replicate, with one draw to a row."""
    tables: list[Tables]
    per_covariance: int
    error: float = 0.0
    """The Monte Carlo error of the predicted means, as a share of their spread."""


def is_sampled(model: FieldModel, chains: list[Chain]) -> bool:
    """Whether the model needs a Gibbs sampler: it has mixing variables or censored values."""
    return not model.is_gaussian or any(len(chain.observations.censored) for chain in chains)


def draw(
    field: Field, beta: Array, chains: list[list[Chain]], sampler: SamplerSettings, mapper: Mapper
) -> Draws:
    """Continue the chains until they have given enough draws for prediction.

    Each list in `chains` has one chain for each replicate.
    """
    run = partial(_run, field, beta, chains, mapper)

    def kept(plan: DrawPlan) -> Draws:
        count, per_covariance = plan.n_draws, plan.per_covariance
        tabulators = [Tabulator(field, count, len(beta), per_covariance) for _ in chains[0]]
        mixings: list[dict[int, Mixing]] = [{} for _ in chains[0]]

        def keep(number: int, code: int, posterior: Posterior, mean: Weights) -> None:
            mixings[code][number] = posterior.mixing
            tabulators[code].add(number, posterior, mean)

        run(count, plan.thinning, keep)
        return Draws(
            [_stacked([by_number[number] for number in range(count)]) for by_number in mixings],
            [tabulator.tables for tabulator in tabulators],
            per_covariance,
        )

    if not is_sampled(field.model, chains[0]):
        return kept(DrawPlan(1))
    watch = MonteCarloError(field, [chain.observations for chain in chains[0]])
    plan = sampler.least
    if plan != sampler.most:
        run(_BURN_IN * len(chains), 1, watch.add)
        plan = sampler.plan(_BURN_IN * len(chains), watch.error_of_burn_in())
    while True:
        draws = kept(plan)
        error = watch.error_of(draws.tables)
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

    def continued(replicate_chains: list[Chain], numbers: Array) -> None:
        for number in numbers.tolist():
            list(mapper(partial(swept, number), range(len(replicate_chains)), replicate_chains))

    shares = np.array_split(np.arange(count), len(chains))
    runs = (
        partial(continued, replicate_chains, share)
        for replicate_chains, share in zip(chains, shares)
    )
    together(*runs, worthwhile=field.model.operator.is_large)


def _stacked(draws: Sequence[Mixing]) -> Mixing:
    v, u, imputed = zip(*draws)
    return Mixing(np.array(v), np.array(u), None if imputed[0] is None else np.array(imputed))
