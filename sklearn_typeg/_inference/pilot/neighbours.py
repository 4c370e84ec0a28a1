"""The exact Matérn likelihood of each value given a few neighbours (Vecchia 1988).

It needs no mesh, and its cost does not grow beyond a thousand rows. Rows are put in a fixed random
order and conditioned on the nearest earlier ones, so that early rows tell of long distances.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..._kernels import kernel
from ..._mesh import nearest, stretched
from ..._model.matern import STEP, horner, position, spline, spline_and_slope
from ..._model.metric import metric_of
from ..._model.parameters import Space, tangent
from ..._threads import in_parallel
from ..._typing import Array, Values
from ..data import Data
from . import student

_ROWS = 1200
"""The most rows whose conditional densities enter the likelihood, unless every row is needed."""
_FIRST_ROWS = 300
"""How many of the `_ROWS` are the first of the order. The rest are evenly spread."""
_NEIGHBOURS_PER_AXIS = 7
"""The number of neighbours for each dimension of space, counting at least two dimensions."""
_MOST_NEIGHBOURS = 30
"""The most neighbours that a value is conditioned on."""
_JITTER = 1e-7
"""A random shift of the points, as a share of their extent.

It settles which of a grid's equally near neighbours count, whatever the rounding.
"""
_RIDGE = 1e-10
"""An extra variance, as a share of sigma^2, that covers the error of the correlation's spline."""
_PER_JOB = 320
"""The number of conditioning sets that a thread takes at a time: a few milliseconds' worth."""


@dataclass(frozen=True)
class Neighbourhoods:
    """The values of one output in random order, with Vecchia's conditioning sets."""

    points: Array
    y: Array
    known: Array
    noise: Array
    """The factor on the standard deviation of each value's nugget."""
    sets: Array
    """Indices of values, a set to a row: the neighbours (-1 for none), then the value itself."""
    rows: Array
    """Each value's row of the data."""

    @classmethod
    def of(cls, data: Data, output: int, metric: Array, every: bool = False) -> "Neighbourhoods":
        """Find sets for `every` value, or else for enough values to estimate a few parameters."""
        rng = np.random.default_rng(0)
        order = rng.permutation(np.flatnonzero(data.observed[:, output]))
        shuffled = data[order]
        n, points = len(shuffled.y), stretched(shuffled.sites.points, metric)
        extent = np.ptp(points, axis=0).max() or 1.0
        nudged = points / extent + _JITTER * rng.standard_normal(points.shape)
        nudged = np.column_stack([nudged, 10.0 * shuffled.sites.group])
        rows = np.arange(n)
        if n > _ROWS and not every:
            later = np.linspace(_FIRST_ROWS, n - 1, _ROWS - _FIRST_ROWS).astype(int)
            rows = np.append(rows[:_FIRST_ROWS], later)
        count = min(_NEIGHBOURS_PER_AXIS * max(len(metric), 2), _MOST_NEIGHBOURS)
        earlier = _nearest_earlier(nudged, rows, count)
        earlier[shuffled.sites.group[earlier] != shuffled.sites.group[rows, None]] = -1
        sets = np.column_stack([earlier, rows])
        y, known = shuffled.y[:, output].copy(), shuffled.known[:, output].copy()
        return cls(
            shuffled.sites.points, y, known, shuffled.sites.noise_factor[:, output], sets, order
        )

    def conditionals(
        self, values: Values, k: int, metric: Array, pieces: Array, shape_slopes: Array
    ) -> list[Array]:
        """The weights, errors and derivatives of `_conditionals`, at output k's parameters.

        `pieces` is the spline of the correlation, and `shape_slopes` its derivative in the log of
        its shape parameter.
        """
        kappa, sigma, nugget = (float(values[name][k]) for name in ("kappa", "sigma", "nugget_std"))
        points = np.ascontiguousarray(kappa * stretched(self.points, metric))
        noise = (nugget * self.noise) ** 2

        def some(sets: Array) -> tuple[Array, Array, Array]:
            return _conditionals(
                points, self.y, self.known, noise, sets, sigma, pieces, shape_slopes
            )

        parts = in_parallel(some, np.array_split(self.sets, len(self.sets) // _PER_JOB + 1))
        return [np.concatenate(each) for each in zip(*parts)]


def _nearest_earlier(points: Array, rows: Array, count: int) -> Array:
    """The indices of up to `count` nearest earlier points for each of `rows`, padded with -1.

    Each search is among at most twice as many points as come before the row, so that most of those
    found are earlier.
    """
    found, start, end = np.full((len(rows), count), -1), 0, 3 * count
    while start <= rows[-1]:
        in_batch, tree = (start <= rows) & (rows < end), KDTree(points[:end], balanced_tree=False)
        near = nearest(tree, points[rows[in_batch]], np.arange(1, min(3 * count, tree.n) + 1))[1]
        later = near >= rows[in_batch, None]
        order = np.argsort(later, axis=1, kind="stable")[:, :count]
        found[in_batch, : order.shape[1]] = np.take_along_axis(
            np.where(later, -1, near), order, axis=1
        )
        start, end = end, 2 * end
    return found


class VecchiaLikelihood:
    """Vecchia's `Likelihood`, for independent outputs that share a metric and have no trend."""

    beta = np.zeros(0)
    shape = "nu"
    """The name of the parameter that sets the shape of the `correlation`."""

    def __init__(
        self, outputs: list[Neighbourhoods], base: Array, scale: Array, space: Space, x: Array
    ) -> None:
        """`scale`, shaped like y, multiplies each prediction's standard deviation."""
        values, self._probe = space.values(x), space.probe(x)
        self._base, self._metric = base, metric_of(values["stretch"], base)
        self._terms = []
        for k, neighbourhoods in enumerate(outputs):
            pieces = self.correlation(values, space, k)
            weights, errors, changes = neighbourhoods.conditionals(values, k, self._metric, *pieces)
            local_scale = scale[neighbourhoods.rows[neighbourhoods.sets[:, -1]], k]
            changes[:, 1] /= local_scale[:, None]
            self._terms.append(
                (errors / local_scale, np.log(local_scale / weights[:, -1]), changes)
            )
        self.n_values = sum(len(errors) for errors, _, _ in self._terms)
        self.value = -float(sum(log_stds.sum() + e @ e / 2 for e, log_stds, _ in self._terms))
        if not np.isfinite(self.value):
            raise np.linalg.LinAlgError("A neighbourhood's covariance is not positive definite.")
        self.plain = self.value

    def correlation(self, values: Values, space: Space, k: int) -> tuple[Array, Array]:
        """The spline of output k's correlation, and its derivative in the log of the `shape`."""
        nu, limits = float(values["nu"][k]), space.parameters["nu"]
        if limits.mask[k]:
            return spline_and_slope(nu, float(limits.lower), float(limits.upper))
        return spline(nu), 0 * spline(nu)

    @property
    def robust_value(self) -> float:
        """What `value` would be, if each output's standardised errors followed Student's t."""
        return sum(student.log_likelihood(e) - log_stds.sum() for e, log_stds, _ in self._terms)

    def derivatives(self) -> tuple[Array, Array]:
        gradients, informations = [], []
        for k, (errors, _, changes) in enumerate(self._terms):
            d_log_variance, d_mean = (changes @ self._chain(k)).swapaxes(0, 1)
            gradients.append((errors**2 - 1) @ d_log_variance / 2 + errors @ d_mean)
            informations.append(d_log_variance.T @ d_log_variance / 2 + d_mean.T @ d_mean)
        return np.sum(gradients, axis=0), np.sum(informations, axis=0)

    def _chain(self, k: int) -> Array:
        """The Jacobian of output k's variables in `_conditionals` in the free parameters."""
        scalars = "sigma", "nugget_std", self.shape
        logs: Values = {x: tangent(np.log(self._probe[x][:, k])) for x in ("kappa", *scalars)}
        width, d = self._terms[k][2].shape[-1] - len(scalars), len(self._base)
        strains = logs["kappa"][:, None, None] * np.eye(math.isqrt(width))
        metrics = metric_of(self._probe["stretch"], np.eye(d))
        strains[:, :d, :d] += tangent(metrics) @ np.linalg.inv(metrics.real)
        return np.vstack([strains.reshape(-1, width).T, *(logs[name] for name in scalars)])


@kernel
def _conditionals(
    points: Array,
    y: Array,
    known: Array,
    noise: Array,
    sets: Array,
    sigma: float,
    pieces: Array,
    shape_slopes: Array,
) -> tuple[Array, Array, Array]:
    """Each set's weights u, its standardised error u' y, and two rows of derivatives.

    The derivatives are of the log variance, u' dSigma u, and of the mean over the standard
    deviation, u' dSigma a, where a = Sigma^-1 y over the neighbours. They are taken in each entry
    of a small linear map of the points, and then in the logarithms of sigma, the nugget and the
    correlation's shape; or not at all, if `shape_slopes` is empty. `noise` is the variance of each
    value's nugget.
    """
    (n, size), d = sets.shape, points.shape[1]
    n_changes = 2 if len(shape_slopes) else 0
    weights, errors = np.zeros((n, size)), np.zeros(n)
    changes = np.zeros((n, n_changes, d * d + 3))
    root, pairs, work = np.zeros((size, size)), np.zeros((size, size, 3)), np.zeros((3, size))
    members, white, u, a = np.zeros(size, np.int64), work[0], work[1], work[2]
    for row in range(n):
        m = 0
        for member in sets[row]:
            members[m], m = member, m + (member >= 0)
        for i in range(m):  # The Cholesky factor, row by row.
            white[i] = y[members[i]]
            for j in range(i + 1):
                squared = 1e-300
                for axis in range(d):
                    squared += (points[members[i], axis] - points[members[j], axis]) ** 2
                k, t = position(math.log(squared) / 2)
                correlation, slope = horner(pieces, k, t)
                entry = pairs[i, j, 0] = sigma**2 * correlation
                if n_changes:
                    pairs[i, j, 1] = sigma**2 * slope / (STEP * squared) if k > 0 else 0.0
                    pairs[i, j, 2] = sigma**2 * horner(shape_slopes, k, t)[0]
                for earlier in range(j):
                    entry -= root[i, earlier] * root[j, earlier]
                if j < i:
                    root[i, j] = entry / root[j, j]
                    white[i] -= root[i, j] * white[j]
                else:
                    root[i, i] = math.sqrt(
                        entry + noise[members[i]] + known[members[i]] + _RIDGE * sigma**2
                    )
            white[i] /= root[i, i]
        errors[row] = white[m - 1]

        for i in range(m - 1, -1, -1):
            u[i], a[i] = (1.0, 0.0) if i == m - 1 else (0.0, white[i])
            for j in range(i + 1, m):
                u[i], a[i] = u[i] - root[j, i] * u[j], a[i] - root[j, i] * a[j]
            u[i], a[i] = u[i] / root[i, i], a[i] / root[i, i]
        i = 0
        for place in range(size):
            if sets[row, place] >= 0:
                weights[row, place], i = u[i], i + 1

        for which in range(n_changes):
            out, other = changes[row, which], work[1 + which]
            for i in range(m):
                out[d * d] += 2 * sigma**2 * u[i] * other[i]
                out[d * d + 1] += 2 * noise[members[i]] * u[i] * other[i]
                for j in range(i):
                    weight = u[i] * other[j] + u[j] * other[i]
                    out[d * d] += 2 * weight * pairs[i, j, 0]
                    out[d * d + 2] += weight * pairs[i, j, 2]
                    for p in range(d):
                        along = points[members[i], p] - points[members[j], p]
                        for q in range(d):
                            across = points[members[i], q] - points[members[j], q]
                            out[p * d + q] += weight * pairs[i, j, 1] * along * across
    return weights, errors, changes
