"""Sums of separable covariances in space and time, and the conditional laws that they give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels import kernel
from .._threads import in_parallel
from .._typing import Array, Values
from .matern import STEP, horner, position, spline

_RIDGE = 1e-8
"""The share of its variance that is added to each node's, so that near copies stay distinct."""
_PER_JOB = 500
"""The number of conditioning sets that a thread takes at a time."""


@dataclass(frozen=True)
class Separable:
    """The separable covariance sigma^2 Matérn(kappa distance; nu) exp(-2 |lag| / time_range).

    Its fields that are strings name the parameters that hold the values.
    """

    sigma: str
    kappa: str | float
    """The name of the parameter kappa, or a fixed value.

    Zero gives an effect that all sites share, and infinity an independent effect at each site.
    """
    time_range: str | None
    """The name of the range in time, or None for a term that is constant in time."""
    nu: Array | float = 1.0

    def table(self, values: Values) -> Array:
        """Each output's sigma, kappa and rate of decay in time; shape (..., p, 3)."""
        kappa = values[self.kappa] if isinstance(self.kappa, str) else self.kappa
        rate = 2 / values[self.time_range] if self.time_range else 0.0
        return np.stack(np.broadcast_arrays(values[self.sigma], kappa, rate), axis=-1)


def table_of(terms: Sequence[Separable], values: Values) -> Array:
    """The sigma, kappa and rate of decay of each output and term, shape (..., p, terms, 3)."""
    return np.stack([term.table(values) for term in terms], axis=-2)


def conditionals(
    terms: Sequence[Separable],
    table: Array,
    places: Array,
    times: Array,
    sets: Array,
    with_slopes: bool = False,
) -> tuple[Array, Array]:
    """The conditional law of the last point of each set, given the other points of that set.

    Each law is given as weights u, for which u' x is the last point's standardised kriging error.
    Sets may hold -1 for no point. The weights have shape (p, sets, size). Their derivatives in the
    logarithms of the `table` are returned too, with a further axis that is empty unless
    `with_slopes` is true.
    """
    places, sets = np.ascontiguousarray(places), np.ascontiguousarray(sets, np.int64)
    weights = np.zeros((len(table), *sets.shape))
    slopes = np.zeros((*weights.shape, table[0].size * with_slopes))
    for k, output_table in enumerate(np.ascontiguousarray(table)):
        pieces = np.array(
            [spline(float(np.broadcast_to(term.nu, len(table))[k])) for term in terms]
        )
        jobs = [
            (places, times, sets[rows], output_table, pieces, weights[k, rows], slopes[k, rows])
            for rows in (slice(start, start + _PER_JOB) for start in range(0, len(sets), _PER_JOB))
        ]
        in_parallel(lambda job: _conditionals(*job), jobs)
    if not np.isfinite(weights).all():
        raise np.linalg.LinAlgError("A neighbourhood's covariance is not positive definite.")
    return weights, slopes


@kernel
def _conditionals(
    places: Array,
    times: Array,
    sets: Array,
    table: Array,
    pieces: Array,
    weights: Array,
    slopes: Array,
) -> None:
    """Fill in one output's `weights` and `slopes` for `conditionals`.

    With a set's covariance C = L L', the weights u are the last row of L^-1. A change dC moves u by
    -(C_N^-1 g_N, 0) - u u'g / 2, where g = dC u and N is all points but the last.
    """
    size, n_slopes = sets.shape[1], slopes.shape[2]
    root, changes = np.zeros((size, size)), np.zeros((size, size, table.size))
    u, g, slots = np.zeros(size), np.zeros((size, n_slopes)), np.zeros(size, np.int64)
    along, log_kappas = np.zeros(n_slopes), np.log(table[:, 1])
    for row in range(len(sets)):
        m = 0
        for slot in range(size):
            slots[m], m = slot, m + (sets[row, slot] >= 0)
        for i in range(m):
            for j in range(i + 1):
                a, b, squared = sets[row, slots[i]], sets[row, slots[j]], 0.0
                for axis in range(places.shape[1]):
                    squared += (places[a, axis] - places[b, axis]) ** 2
                lag, entry, log_distance = abs(times[a] - times[b]), 0.0, math.log(squared) / 2
                for t in range(len(table)):
                    value, slope = 1.0, 0.0
                    if squared > 0 and table[t, 1] == np.inf:
                        value = 0.0
                    elif squared > 0 and table[t, 1] > 0:
                        piece, offset = position(log_distance + log_kappas[t])
                        value, slope = horner(pieces[t], piece, offset)
                    factor, decay = table[t, 0] ** 2 * (1 + _RIDGE * (i == j)), table[t, 2] * lag
                    if decay > 0 and value != 0:
                        factor *= math.exp(-decay)
                    entry += factor * value
                    changes[i, j, 3 * t] = 2 * factor * value
                    changes[i, j, 3 * t + 1] = factor * slope / STEP
                    changes[i, j, 3 * t + 2] = -decay * factor * value
                for earlier in range(j):
                    entry -= root[i, earlier] * root[j, earlier]
                root[i, j] = entry / root[j, j] if j < i else math.sqrt(entry)
        for i in range(m - 1, -1, -1):
            u[i] = 1.0 * (i == m - 1)
            for j in range(i + 1, m):
                u[i] -= root[j, i] * u[j]
            u[i] /= root[i, i]
            weights[row, slots[i]] = u[i]
        if not n_slopes:
            continue

        g[:], along[:] = 0.0, 0.0
        for i in range(m):
            for j in range(i + 1):
                for s in range(n_slopes):
                    g[i, s] += changes[i, j, s] * u[j]
                    g[j, s] += changes[i, j, s] * u[i] * (j < i)
        for i in range(m):
            for s in range(n_slopes):
                along[s] += u[i] * g[i, s] / 2
            for j in range(i):
                for s in range(n_slopes):
                    g[i, s] -= root[i, j] * g[j, s]
            for s in range(n_slopes):
                g[i, s] *= (i < m - 1) / root[i, i]
        for i in range(m - 1, -1, -1):
            for j in range(i + 1, m):
                for s in range(n_slopes):
                    g[i, s] -= root[j, i] * g[j, s]
            for s in range(n_slopes):
                g[i, s] /= root[i, i]
                slopes[row, slots[i], s] = -g[i, s] - u[i] * along[s]


@kernel
def substitute(sets: Array, alike: Array, weights: Array, x: Array, transposed: bool) -> None:
    """Solve in place with the lower triangle whose row i has ``weights[alike[i]]`` at ``sets[i]``.

    Set i ends with i itself, so its last weight is the diagonal entry.
    """
    n, size = sets.shape
    for turn in range(n):
        row = n - 1 - turn if transposed else turn
        row_weights = weights[alike[row]]
        if transposed:
            for column in range(x.shape[1]):
                x[row, column] /= row_weights[-1]
        for slot in range(size - 1):
            if sets[row, slot] >= 0:
                target, source = (sets[row, slot], row) if transposed else (row, sets[row, slot])
                for column in range(x.shape[1]):
                    x[target, column] -= row_weights[slot] * x[source, column]
        if not transposed:
            for column in range(x.shape[1]):
                x[row, column] /= row_weights[-1]


def pace_of(values: Values) -> float:
    """The distance over which the main field changes as much as in one unit of time."""
    return float(2 / values["time_range"][0] / np.exp(np.log(values["kappa"]).mean()))
