"""The time steps at which a spatio-temporal field has weights, and locating times among them."""

import numpy as np

from .._typing import Array

_PER_VISIT = 2
"""The time steps that scattered times get for each visit to an average site."""
_VALUES_PER_STEP = 4
"""The values per time step of scattered times, where that gives more steps than `_PER_VISIT`."""
_FEWEST = 30
"""The least limit on the number of time steps."""
_MOST_FOR_SCATTERED = 200
"""The most time steps that `_VALUES_PER_STEP` can give."""
_GROWTH = 1.1
"""The factor by which the gap between time steps grows until they are few enough."""


def steps_of(times: Array, points: Array, n_replicates: int) -> Array:
    """The time steps: all distinct times, or an even subset if far more than the data resolve."""
    distinct, n = np.unique(np.round(times, 12)), len(times) / n_replicates
    visits, sparse = n / len(np.unique(points, axis=0)), n / _VALUES_PER_STEP
    most = max(_PER_VISIT * visits, min(sparse, _MOST_FOR_SCATTERED), _FEWEST)
    if len(distinct) <= 2 * most:
        return distinct
    gap = np.sort(np.diff(distinct))[: -int(most)].sum() / most / 2
    while len(steps := thinned(distinct, gap)) > most:
        gap *= _GROWTH
    return steps


def interval_of(steps: Array, times: Array) -> Array:
    """The index of the step that begins each time's interval, or the interval nearest to it."""
    return np.clip(np.searchsorted(steps, times, "right") - 1, 0, len(steps) - 2)


def nearest_step(steps: Array, times: Array) -> Array:
    return np.searchsorted((steps[1:] + steps[:-1]) / 2, times)


def thinned(times: Array, gap: float) -> Array:
    """Thin sorted times to the first, each next one that is over `gap` later, and the last."""
    kept = [0]
    while kept[-1] < len(times) - 1:
        kept.append(
            min(int(np.searchsorted(times, times[kept[-1]] + gap, "right")), len(times) - 1)
        )
    return times[kept]


def share_of_interval(steps: Array, times: Array) -> tuple[Array, Array]:
    """Each time's interval, as in `interval_of`, and the fraction of it elapsed, from 0 to 1."""
    interval = interval_of(steps, times)
    return interval, np.clip((times - steps[interval]) / np.diff(steps)[interval], 0, 1)
