"""Finding the peaks that a Gibbs sampler cannot move, and moving them with w integrated out.

Mixing variable x_i, a v or a u, gives one noise the mean mu_i (x_i - h_i) and the variance
x_i + floor_i. As a function of such means and variances the likelihood is Gaussian, and it is
determined by its `score` in the means and minus its Hessian there, the `information`. With all
other variables held, x_i enters as

    N(t_i; mu_i x_i, x_i + c_i),

where t_i is the data's estimate of that noise, and c_i the estimate's variance. A variable above
its mean h_i is a peak. It dies by going back to a `spare` draw from its prior, and is born from a
proposal that suits t_i. A move is a death and a birth, accepted together by Metropolis-Hastings.

Given w, a peak's mixing variable must stay large, and given that, w keeps the peak where it is. So
it can pass neither to the next node nor between the field and the nugget. Here the variables are
dealt into small patches, those with the highest peaks are chosen, and the jumps work on them. A
chosen patch must keep a peak that is high enough to have been chosen, so the choice biases nothing.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._kernels import kernel
from .._model.field import FieldModel
from .._model.laws import sample_gig
from .._typing import Array
from .observations import Observations
from .posterior import Mixing, Posterior, Weights

_C, _A, _B, _LOG_CONSTANT, _H, _MU, _FLOOR = range(7)
"""The columns of `priors`, as `Law.table` gives them."""
_FAINTEST = 1e-4
"""The least h_i / c_i at which a peak may move. Weaker information may be only rounding."""
_PASSES = 6
"""The number of passes over all pairs in a patch. They cost about as much as the information."""
_LOWEST = 60.0
"""The least height of a peak worth a jump, in multiples of the mean in its patch.

The Gibbs steps can move a lower variable.
"""
_SHARE = 0.04
"""The least share of the whole noise's variance that makes a peak worth a jump.

A smaller peak hardly changes a map's average error.
"""
_LUCK = 3.0
"""Heights are multiplied by 1 plus up to this much, at random, so that lower peaks get a turn."""
_MOST = 140
"""The most variables that take part in one sweep's jumps. They cost about a factorisation."""


def jump(
    x: Array,
    spare: Array,
    priors: Array,
    least: Array,
    score: Array,
    information: Array,
    starts: Array,
    rng: np.random.Generator,
) -> float:
    """Update x patch by patch, and give the change of the log-likelihood.

    The patches begin at `starts`. In each, at least one variable stays above its `least`.
    """
    gain = 0.0
    for patch in map(slice, starts[:-1], starts[1:]):
        before, slopes = x[patch].copy(), (score[patch].copy(), information[patch, patch].copy())
        _scan(x[patch], spare[patch], priors[patch], least[patch], *slopes, rng)
        gain += _apply(score, information, patch.start, x[patch] - before, priors)
    return gain


@kernel
def _scan(
    x: Array,
    spare: Array,
    priors: Array,
    least: Array,
    score: Array,
    information: Array,
    rng: np.random.Generator,
) -> None:
    """Try the birth or death of each variable, and a move within each pair that has one peak."""
    size, first = len(x), np.int64(0)
    for turn in range(_PASSES * size):
        current = turn % size
        for other in range(current + 1):
            is_peak, is_pair = x[current] > priors[current, _H], other != current
            if is_pair and is_peak == (x[other] > priors[other, _H]):
                continue
            i, j = (current, other) if is_peak else (other, current)
            dies, is_born = is_peak or is_pair, is_pair or not is_peak
            odds, fall, born, pull, precision = 0.0, 0.0, 0.0, score[j], information[j, j]
            if dies:
                if spare[i] > priors[i, _H]:
                    continue
                odds -= _birth(priors, i, x[i], score[i], information[i, i], spare[i], np.nan)[1]
                fall = spare[i] - x[i]
                link = fall * information[i, j] / (1 + fall * information[i, i])
                pull -= link * (score[i] + priors[i, _MU])
                precision -= link * information[i, j]
            if is_born:
                born, birth_odds = _birth(priors, j, x[j], pull, precision, x[j], rng.random())
                odds += birth_odds if born > priors[j, _H] else -np.inf
            if not odds > math.log(rng.random()):
                continue
            allowed = is_born and born > least[j]
            for k in range(size):
                allowed |= x[k] > least[k] and not (dies and k == i)
            if allowed and is_born:
                _change(score, information, first, j, born - x[j], priors[j, _MU])
                x[j], spare[j] = born, x[j]
            if allowed and dies:
                _change(score, information, first, i, fall, priors[i, _MU])
                x[i] = spare[i]


@kernel
def _birth(
    priors: Array, i: int, x: float, score: float, information: float, low: float, quantile: float
) -> tuple[float, float]:
    """Propose a peak for variable i, and give it with its log odds against the value `low`.

    The peak is at a `quantile` of the proposal, or is x itself if that is NaN. The proposal is
    logistic in log x, about the mode that x would have if its noise equalled the data's estimate
    `t`, whose variance is `t_var`.
    """
    c, a, b, mu = priors[i, _C], priors[i, _A], priors[i, _B], priors[i, _MU]
    if not information * priors[i, _H] > _FAINTEST * (1 - information * x):
        return x, np.nan  # No move can be accepted at these odds.
    t, t_var = (score / information + mu * x, max(1 / information - x, priors[i, _FLOOR]))
    order, nearness = c - 0.5, b + t**2
    curvature = math.sqrt(order**2 + (a + mu**2) * nearness)
    mode = nearness / (curvature - order)
    scale = math.sqrt((1 / curvature + min(t_var / t**2, 1.0)) * 3) / math.pi
    high = x if math.isnan(quantile) else mode * (quantile / (1 - quantile)) ** scale
    distance = abs(math.log(high / mode)) / scale
    proposal = -distance - math.log(scale * (1 + math.exp(-distance)) ** 2)
    prior = priors[i, _LOG_CONSTANT] + c * math.log(high) - (a * high + b / high) / 2
    misfit = (t - mu * high) ** 2 / (high + t_var) - (t - mu * low) ** 2 / (low + t_var)
    return high, prior - proposal - (misfit + math.log((high + t_var) / (low + t_var))) / 2


@kernel
def _apply(score: Array, information: Array, first: int, steps: Array, priors: Array) -> float:
    """Apply a patch's `steps` to `score` and `information`, and give the log-likelihood gain.

    The patch begins at variable `first`. Earlier variables need no more updates.
    """
    gain = 0.0
    for i in range(first, first + len(steps)):
        if steps[i - first] != 0:
            gain += _change(score, information, i, i, steps[i - first], priors[i, _MU])
    return gain


@kernel
def _change(score: Array, information: Array, first: int, i: int, step: float, mu: float) -> float:
    """Update `score` and `information` for a `step` of variable i, from entry `first` on.

    Returns the gain in log-likelihood.
    """
    size, column = len(information), information[i].copy()
    growth, pull = 1 + step * column[i], score[i] - mu * step * column[i]
    gain = mu * step * (score[i] + pull) / 2 + (step * pull**2 / growth - math.log(growth)) / 2
    push = step * (score[i] + mu) / growth
    for r in range(first, size):
        score[r] -= push * column[r]
        share = step * column[r] / growth
        for s in range(first, size):
            information[r, np.uint64(s)] -= share * column[np.uint64(s)]
    return gain


class _Chosen(NamedTuple):
    """The mixing variables that take part in one sweep's jumps, ordered by patch."""

    variables: Array
    starts: Array
    """The index at which each patch begins in `variables`, and then their total number."""
    least: Array
    """The height at which each variable would keep its patch among the chosen ones."""


class Peaks:
    """The jumps of one replicate's peaks.

    They act on the mixing variables that scale a single noise each: first v, and then u.
    """

    def __init__(self, model: FieldModel, seen: Observations) -> None:
        self._operator, self._seen, self._rows = model.operator, seen, model.noise.single_rows
        single = model.nugget.heavy_tailed and seen.output.shape[1] == 1
        self._values = np.flatnonzero(seen.measured[:, 0] & single)
        self._lowest = max(_LOWEST, _SHARE * len(model.operator.driven_nodes))

    def moved(
        self, posterior: Posterior, mean: Weights, beta: Array, rng: np.random.Generator
    ) -> tuple[Posterior, Weights]:
        """Try the jumps, and give the posterior and its mean at the resulting state."""
        v, u, imputed = posterior.mixing
        x = np.append(v[self._rows], u[self._values])
        if not len(x) or (chosen := self._choose(x, rng)) is None:
            return posterior, mean
        priors, score, information = self._given(posterior, mean, chosen.variables)
        new, spare = x[chosen.variables], sample_gig(priors[:, 0], priors[:, 1], priors[:, 2], rng)
        gain = jump(new, spare, priors, chosen.least, score, information, chosen.starts, rng)
        if np.array_equal(new, x[chosen.variables]):
            return posterior, mean
        x[chosen.variables], v, u = new, v.copy(), u.copy()
        v[self._rows], u[self._values] = np.split(x, [len(self._rows)])
        try:
            after = Posterior(posterior.field, posterior.observations, Mixing(v, u, imputed))
        except np.linalg.LinAlgError:
            return posterior, mean
        # On smooth, precise data rounding can spoil the information, which the gain then shows.
        mean_after = after.mean(beta)
        error = after.log_likelihood(mean_after) - posterior.log_likelihood(mean) - gain
        return (after, mean_after) if abs(error) < 1 else (posterior, mean)

    def _choose(self, x: Array, rng: np.random.Generator) -> _Chosen | None:
        """Choose the patches with the highest peaks in a random partition; None if none is high."""
        partitions, count = self._operator.partitions, len(self._rows)
        partition = partitions[rng.integers(len(partitions))]
        units = np.append(partition.mean_h[self._nodes[:count]], np.ones(len(self._values)))
        if not (high := x > self._lowest * units).any():
            return None
        patch = partition.patch[self._nodes]
        sizes = np.bincount(patch)
        heights, luck = np.zeros(len(sizes)), 1 + _LUCK * rng.random(len(sizes))
        np.maximum.at(heights, patch[high], (x / units)[high])
        heights *= luck * (sizes <= _MOST)
        order = np.argsort(-heights)
        fitting = (np.cumsum(sizes[order]) <= _MOST) & (heights[order] > 0)
        if not len(taken := np.sort(order[fitting])):
            return None
        variables = np.flatnonzero(np.isin(patch, taken))
        variables = variables[np.argsort(patch[variables], kind="stable")]
        bar = heights[order[~fitting]].max(initial=0) / luck[patch[variables]]
        starts = np.append(0, np.cumsum(sizes[taken]))
        return _Chosen(variables, starts, np.maximum(bar, self._lowest) * units[variables])

    @cached_property
    def _nodes(self) -> Array:
        """Each variable's node.

        A value's u is at the field's node with most weight in that value.
        """
        p, projector = self._operator.n_outputs, self._seen.projector
        weights = projector.data * np.isin(projector.indices // p, self._operator.driven_nodes)
        value = np.repeat(np.arange(projector.shape[0]), np.diff(projector.indptr))
        best = np.lexsort((-weights, value))[projector.indptr[self._values]]
        return np.append(self._rows, projector.indices[best]) // p

    def _given(
        self, posterior: Posterior, mean: Weights, variables: Array
    ) -> tuple[Array, Array, Array]:
        """The `variables`' priors, and the score and the information in their noises' means.

        A value's noise is taken in units of its nugget, so that its variance is u plus a floor.
        """
        field, seen, is_v = posterior.field, self._seen, variables < len(self._rows)
        rows, values = self._rows[variables[is_v]], self._values[variables[~is_v] - len(self._rows)]
        stds, of_values = posterior.errors.single_priors(seen, values)
        priors = np.vstack([field.model.noise.single_priors(field.values, rows), of_values])
        nuggets = posterior.working.covariance[values, 0, 0] / stds**2
        variance = np.append(posterior.variance[rows], nuggets)
        score = np.append(mean.innovation[rows], mean.residual[values] / stds) / variance
        weights = np.append(np.ones(len(rows)), -1 / stds) / variance
        noises = sparse.vstack([field.matrix[rows], seen.projector[values]], "csr")
        explained = np.outer(weights, weights) * posterior.factor.covariance_of(noises)
        back = np.argsort(np.argsort(~is_v, kind="stable"))
        return priors[back], score[back], (np.diag(1 / variance) - explained)[np.ix_(back, back)]
