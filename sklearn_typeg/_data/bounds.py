"""Ties in y: the bounds at which y is censored, and whether y is discrete between them.

A *pile* is a value at or near an extreme of y at which many rows are tied, as at a detection limit.
"""

from typing import Any

import numpy as np

from .._arrays import row_numbers
from .._typing import Array
from .._warnings import warn
from .screening import listed_rows
from .targets import Targets

_FEWEST_TIES = 5
"""The fewest tied values that count as a pile at a bound."""
_FEWEST_OTHERS = 7
"""The fewest uncensored values that a pile must leave. Only these show a censored model its scale.
With fewer, the scale is so uncertain that the predicted mean is far from the data's."""
_NEXT = 4
"""How many of the following distinct values a pile is compared with. Rounding makes ties
everywhere, but fewest at the extremes, so a pile must have more ties than each of these values."""
_CLEAR = 3.0
"""By how many Poisson standard deviations a pile's count must exceed the mean count of the next
values. A pile that is not the extreme value must exceed this multiple of their largest count."""
_STRAYS = 0.05
"""How many values may lie beyond a pile, as a share of the pile's count."""
_DISCRETE = 0.25
"""The largest share of an output's values that may be tied at one value, for a density to be
fitted. At one half, the likelihood of a heavy tail has no maximum (Fernandez and Steel 1999), and
the fit is drawn to the tie well before that."""
_FORMULA = 0.9
"""The share of rows with equal covariates whose values must agree in a formula."""


def found_bounds(targets: Targets) -> Array:
    """Detect each output's lower and upper bound, as the extreme values at which y piles up.

    The result has shape (2, p), and is infinite where there is no bound.
    """
    bounds = np.empty((2, targets.n_outputs))
    for k, y in enumerate(targets.exact.T):
        bounds[:, k] = low, high = _pile(y[~np.isnan(y)]), -_pile(-y[~np.isnan(y)])
        if len(strays := np.flatnonzero((y < low) | (y > high))):
            bound = low if y[strays[0]] < low else high
            warn(
                f"Many values of {targets.describe(k)} are tied at {bound:.6g}, which is taken "
                f"for a bound, so {listed_rows(strays)} beyond it will count as lying there. "
                "If there is no such bound, give bounds=False."
            )
    return bounds


def are_discrete(targets: Targets, bounds: Array) -> Array:
    """Whether each output's values within its bounds are too often tied to have a density."""
    discrete = []
    for y, (low, high) in zip(targets.exact.T, bounds.T):
        counts = np.unique(y[(low < y) & (y < high)], return_counts=True)[1]
        discrete.append(not len(counts) or counts.max() - 1 > _DISCRETE * counts.sum())
    return np.array(discrete)


def are_formulas(targets: Targets, covariates: Array) -> Array:
    """Whether each output repeats wherever one or two `covariates` do, as if from a tariff.

    Such rows share their error, and a curve can fit most of them exactly. To a heavy tail, or to a
    nugget that depends on the covariates, they are ties like those of `are_discrete`.
    """
    found = []
    for y in targets.exact.T:
        x, y = np.nan_to_num(covariates[~np.isnan(y)], nan=np.inf), y[~np.isnan(y)]
        if not x.size or 2 * len(np.unique(y)) > len(y):
            found.append(False)
            continue
        best = max(x.T, key=lambda column: _agreement(column[:, None], y))
        found.append(max(_agreement(np.c_[best, other], y) for other in x.T) > _FORMULA)
    return np.array(found)


def _agreement(keys: Array, y: Array) -> float:
    """The share of the pairs of rows with equal `keys` that have equal y; zero if they are few."""
    counts, agreeing = (np.bincount(row_numbers(x)) for x in (keys, np.c_[keys, y]))
    return (
        float(agreeing @ (agreeing - 1) / (counts @ (counts - 1)))
        if 2 * len(counts) < len(y)
        else 0.0
    )


def are_given(argument: Any) -> bool:
    """Whether the argument `bounds` states bounds, which None and False do not."""
    return argument is not None and argument is not False


def given_bounds(argument: Any, n_outputs: int) -> Array:
    """Read the argument `bounds` into shape (2, p), with an infinity where there is no bound."""
    argument = argument if are_given(argument) else (None, None)
    try:
        low, high = (np.broadcast_to(np.array(x, dtype=float), n_outputs) for x in argument)
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be None, False or (low, high), such as (0, None). Each is a number, None "
            f"for no bound, or a list of those for the {n_outputs} output(s); got {argument!r}."
        ) from None
    if ((low >= high) | (low == np.inf) | (high == -np.inf)).any():
        raise ValueError(f"In bounds=(low, high), low must lie below high; got {argument!r}.")
    return np.array([np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)])


def _pile(y: Array) -> float:
    """The value at or near the minimum of y at which many rows are tied, or else minus infinity."""
    values, counts = np.unique(y, return_counts=True)
    if len(values) == 2 and counts.min() >= _FEWEST_OTHERS:
        return float(values[0])
    below = np.cumsum(counts) - counts
    near_the_least = below <= np.maximum(_STRAYS * counts, 1)
    k = int(np.argmax(counts * near_the_least))
    following = counts[k + 1 : k + 1 + _NEXT]
    if counts[k] < _FEWEST_TIES or counts[k + 1 :].sum() < _FEWEST_OTHERS:
        return -np.inf
    # A pile with values on both sides could be the mode of rounded data, so must stand out more.
    usual = _CLEAR * following.max() if k else following.mean()
    piled = counts[k] > max(following.max(), usual + _CLEAR * np.sqrt(usual))
    return float(values[k]) if piled else -np.inf
