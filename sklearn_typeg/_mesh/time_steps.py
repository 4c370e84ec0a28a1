"""The times at which a field in time has weights."""

import numpy as np

from .._typing import Array

_PER_VISIT, _VALUES_PER_STEP, _FEWEST, _MOST_FOR_SCATTERED = 2, 4, 30, 200
"""Scattered times get this many steps between a site's visits, or one for this many values."""
_GROWTH = 1.1


def steps_of(times: Array, points: Array, n_replicates: int) -> Array:
    """The distinct times, or if they are far more than the data resolve, evenly spread ones."""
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
    """The step that begins each time's interval, or the nearest interval."""
    return np.clip(np.searchsorted(steps, times, "right") - 1, 0, len(steps) - 2)


def nearest_step(steps: Array, times: Array) -> Array:
    return np.searchsorted((steps[1:] + steps[:-1]) / 2, times)


def thinned(times: Array, gap: float) -> Array:
    """The first time, each next one that is over `gap` later, and the last."""
    kept = [0]
    while kept[-1] < len(times) - 1:
        kept.append(
            min(int(np.searchsorted(times, times[kept[-1]] + gap, "right")), len(times) - 1)
        )
    return times[kept]


def share_of_interval(steps: Array, times: Array) -> tuple[Array, Array]:
    """`interval_of` each time, and how far through it that is, from zero to one."""
    interval = interval_of(steps, times)
    return interval, np.clip((times - steps[interval]) / np.diff(steps)[interval], 0, 1)
