"""Births, deaths and moves of peaks among a few mixing variables, with w integrated out.

Variable i gives one noise the mean mu_i (x_i - h_i) and the variance x_i + floor_i. As a function
of such means and variances the likelihood is Gaussian, and all that it takes is its `score` in the
means and minus its Hessian there, the `information`. With all others held, x_i enters as

    N(t_i; mu_i x_i, x_i + c_i),

where t_i is what the data say of that noise, and c_i the variance of their word. A variable above
its mean h_i is a peak. It dies by going back to a `spare` draw from its prior, and is born from a
proposal that suits t_i. A move is a death and a birth, accepted together by Metropolis-Hastings.
"""

import math

import numpy as np

from .._kernels import kernel
from .._typing import Array

_C, _A, _B, _LOG_CONSTANT, _H, _MU, _FLOOR = range(7)
"""The columns of `priors`, as `Law.table` gives them."""
_FAINTEST = 1e-4
"""The least h / c. What the data say more faintly than this may be rounding."""
_PASSES = 6
"""Over all pairs in a patch. These cost about as much as finding the information does."""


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
    for own in map(slice, starts[:-1], starts[1:]):
        before, slopes = x[own].copy(), (score[own].copy(), information[own, own].copy())
        _scan(x[own], spare[own], priors[own], least[own], *slopes, rng)
        gain += _apply(score, information, own.start, x[own] - before, priors)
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
        one = turn % size
        for other in range(one + 1):
            is_peak, is_pair = x[one] > priors[one, _H], other != one
            if is_pair and is_peak == (x[other] > priors[other, _H]):
                continue
            i, j = (one, other) if is_peak else (other, one)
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
                born, its_odds = _birth(priors, j, x[j], pull, precision, x[j], rng.random())
                odds += its_odds if born > priors[j, _H] else -np.inf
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
    """A peak at a `quantile` of the proposal, or else x itself; and its log odds against `low`.

    The proposal is logistic in log x, about the mode that x would have if its noise were t.
    """
    c, a, b, mu = priors[i, _C], priors[i, _A], priors[i, _B], priors[i, _MU]
    if not information * priors[i, _H] > _FAINTEST * (1 - information * x):
        return x, np.nan  # No move can be accepted at these odds.
    said, doubt = score / information + mu * x, max(1 / information - x, priors[i, _FLOOR])
    order, nearness = c - 0.5, b + said**2
    curvature = math.sqrt(order**2 + (a + mu**2) * nearness)
    mode = nearness / (curvature - order)
    scale = math.sqrt((1 / curvature + min(doubt / said**2, 1.0)) * 3) / math.pi
    high = x if math.isnan(quantile) else mode * (quantile / (1 - quantile)) ** scale
    distance = abs(math.log(high / mode)) / scale
    proposal = -distance - math.log(scale * (1 + math.exp(-distance)) ** 2)
    prior = priors[i, _LOG_CONSTANT] + c * math.log(high) - (a * high + b / high) / 2
    misfit = (said - mu * high) ** 2 / (high + doubt) - (said - mu * low) ** 2 / (low + doubt)
    return high, prior - proposal - (misfit + math.log((high + doubt) / (low + doubt))) / 2


@kernel
def _apply(score: Array, information: Array, first: int, steps: Array, priors: Array) -> float:
    """A patch's steps, from variable `first` on. The earlier ones need no more updates."""
    gain = 0.0
    for i in range(first, first + len(steps)):
        if steps[i - first] != 0:
            gain += _change(score, information, i, i, steps[i - first], priors[i, _MU])
    return gain


@kernel
def _change(score: Array, information: Array, first: int, i: int, step: float, mu: float) -> float:
    """Add `step` to variable i, update the entries from `first` on, and give the gain."""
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
