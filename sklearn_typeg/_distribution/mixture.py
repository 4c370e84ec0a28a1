"""Mixtures of normal distributions, and their scores."""

import math
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._arrays import floats
from .._kernels import kernel
from .._public import reduce_publicly
from .._runtime import our_threads
from .._threads import in_parallel
from .._typing import Array
from .normal import density, mills

_NARROWEST = 1e-150
"""The standard deviation that stands for zero, so that a point mass needs no special case."""
_PAIRS_PER_CALL = 20_000_000
"""How many pairs of components one call of the kernel for E|X - X'| handles."""
_COMPONENTS_PER_CALL = 200_000
"""How many components one call of the quantile kernel handles."""
_BISECTIONS = 52
"""The number of bisections that narrow a quantile's bracket to the precision of a float."""
_NEAR = 1e-4
"""The relative error in a quantile's probability that one more Halley step reduces to rounding."""


class PredictiveDistribution:
    """A mixture of normal distributions for each value, with one component if Gaussian.

    Every method works value by value, and returns arrays shaped like ``y``: ``(n,)`` or
    ``(n, p)``. A NaN in ``y`` gives a NaN.

    A model with a warp or bounds returns a subclass whose components are transformed normals. Its
    methods, and the components' ``means`` and ``stds``, are in the units of ``y`` too. At a bound,
    `logpdf` is the logarithm of the probability of that value.

    A model of counts returns a discrete subclass with the same methods. Its quantiles are whole
    numbers, and `logpdf` is the logarithm of a count's probability. Likewise, for amounts and
    shares it is the logarithm of the probability of a zero, or of a share of one.

    Parameters
    ----------
    means, stds : array-like of shape (..., n_components)
        The mean and standard deviation of each component.
    weights : array-like of shape (..., n_components), optional
        Proportional to the components' probabilities. By default they are equal.

    Examples
    --------
    >>> normal = PredictiveDistribution([[0.0]], [[1.0]])
    >>> normal.crps([0.0]).round(4)
    array([0.2337])
    """

    def __init__(self, means: ArrayLike, stds: ArrayLike, weights: ArrayLike | None = None) -> None:
        means, stds = np.asarray(means, dtype=float), np.asarray(stds, dtype=float)
        weights = np.ones(means.shape[-1:]) if weights is None else np.asarray(weights, dtype=float)
        if (stds < 0).any() or (weights < 0).any():
            raise ValueError("stds and weights must not be negative.")
        self.means, self.stds, self.weights = np.broadcast_arrays(
            means, np.maximum(stds, _NARROWEST), weights / weights.sum(axis=-1, keepdims=True)
        )

    __reduce_ex__ = reduce_publicly

    def __repr__(self) -> str:
        *shape, count = self.weights.shape
        return f"PredictiveDistribution(shape={tuple(shape)}, components={count})"

    def mean(self) -> Array:
        """The expected value."""
        return self._average(self.means)

    def std(self) -> Array:
        """The standard deviation, which includes the spread of the components' means."""
        return np.sqrt(self._average(self.stds**2 + (self.means - self.mean()[..., None]) ** 2))

    def median(self) -> Array:
        """The 50% quantile."""
        return self.ppf(0.5)

    def cdf(self, y: ArrayLike) -> Array:
        """The probability of a value at or below `y`."""
        return np.minimum(self._average(special.ndtr(self._standardise(y))), 1.0)

    def logpdf(self, y: ArrayLike) -> Array:
        """The logarithm of the density at `y`."""
        log_densities = -(self._standardise(y) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * self.stds)
        with np.errstate(divide="ignore", invalid="ignore"):
            return special.logsumexp(log_densities + np.log(self.weights), axis=-1)

    def ppf(self, q: ArrayLike) -> Array:
        """The quantile at `q`, a probability or one per value."""
        q = self._per_value(q, "q")
        if ((q < 0) | (q > 1)).any():
            raise ValueError("q must lie between 0 and 1.")
        return self._quantile(q)

    def interval(self, confidence: float) -> tuple[Array, Array]:
        """The lower and upper ends of the central interval of probability `confidence`."""
        if not 0 <= confidence <= 1:
            raise ValueError(f"confidence must lie between 0 and 1; got {confidence}.")
        return self.ppf((1 - confidence) / 2), self.ppf((1 + confidence) / 2)

    def crps(self, y: ArrayLike) -> Array:
        """The continuous ranked probability score, ``E|X - y| - E|X - X'| / 2``. Low is good."""
        return self._error(y) - self._dispersion() / 2

    def scrps(self, y: ArrayLike) -> Array:
        """The scaled CRPS, ``E|X - y| / E|X - X'| + log(E|X - X'|) / 2``. Low is good."""
        dispersion = self._dispersion()
        return self._error(y) / dispersion + np.log(dispersion) / 2

    def _quantile(self, q: Array) -> Array:
        *shape, count = np.broadcast_shapes(self.means.shape, (*q.shape, 1))
        if count == 1:
            return self.means[..., 0] + self.stds[..., 0] * special.ndtri(q)
        flat = [np.broadcast_to(x, (*shape, count)).reshape(-1, count) for x in self._components]
        by_row = [np.broadcast_to(x, shape).ravel() for x in (q, special.ndtri(q))]
        step = _COMPONENTS_PER_CALL // count + 1
        return by_rows(_quantiles, [*flat, *by_row], step).reshape(shape)[()]

    def _bisect(self, each: Array, q: Array) -> Array:
        """The mixture's quantile at q, by bisection between the components' quantiles `each`."""
        low, high = each.min(axis=-1), each.max(axis=-1)
        return self._between(low, high, q) if each.shape[-1] > 1 else low

    def _between(self, low: Array, high: Array, q: Array) -> Array:
        """The quantile at q, by bisecting the interval from `low` to `high`."""
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = self.cdf(middle) < q
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return (low + high) / 2

    @property
    def _components(self) -> tuple[Array, Array, Array]:
        return self.means, self.stds, self.weights

    def _average(self, each: Array) -> Array:
        """The weighted mean over the components, which are on the last axis of `each`."""
        return (self.weights * each).sum(axis=-1)

    def _per_value(self, given: ArrayLike, name: str) -> Array:
        """Check the argument `given`, and shape it to broadcast to one number for each value."""
        array, shape = floats(given, name, "Give numbers."), self.weights.shape[:-1]
        if array.squeeze().shape == tuple(size for size in shape if size != 1):
            return array.reshape(shape)
        # Only axes of length one broadcast: a column against a row would be a matrix of nonsense.
        lengths = zip(array.shape, shape)
        if array.ndim not in (0, len(shape)) or any(a != b and 1 not in (a, b) for a, b in lengths):
            raise ValueError(f"{name} must be a number or have shape {shape}; got {array.shape}.")
        return array

    def _standardise(self, y: ArrayLike) -> Array:
        """The z-score of y under each component, with the components on a new last axis."""
        return np.clip((self._per_value(y, "y")[..., None] - self.means) / self.stds, -1e150, 1e150)

    def _error(self, y: ArrayLike) -> Array:
        """E|X - y|, a sum of means of folded normals."""
        z = self._standardise(y)
        bend = np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2)
        distance = self._per_value(y, "y")[..., None] - self.means
        return self._average(self.stds * bend + distance * special.erf(z / np.sqrt(2)))

    def _dispersion(self) -> Array:
        """E|X - X'| for independent X and X', summed over all pairs of components."""
        count = self.means.shape[-1]
        if count == 1:
            return 2 / np.sqrt(np.pi) * self.stds[..., 0]
        flat = [each.reshape(-1, count) for each in self._components]
        sums = by_rows(_pair_sums, flat, _PAIRS_PER_CALL // count**2 + 1)
        return sums.reshape(self.means.shape[:-1])


def by_rows(function: Callable[..., Array], arrays: list[Array], step: int) -> Array:
    """Run a kernel on `step` rows of the arrays at a time, in threads, and join the results.

    Short calls keep Ctrl-C working.
    """

    def part(start: int) -> Array:
        return function(*(array[start : start + step].copy() for array in arrays))

    starts = range(0, len(arrays[0]) + 1, step)
    with our_threads() if len(starts) > 1 else nullcontext():
        return np.concatenate(in_parallel(part, starts))


@kernel
def _quantiles(means: Array, stds: Array, weights: Array, q: Array, scores: Array) -> Array:
    """Each row's mixture quantile at q, by Halley's method, with bisection when that is slow.

    `scores` are the standard normal quantiles at q. The components' quantiles bracket the result,
    and the search starts from the quantile of a normal with the mixture's mean and variance.
    """
    found = np.empty(len(means))
    for i in range(len(means)):
        low, high, mean, square = np.inf, -np.inf, 0.0, 0.0
        for a in range(means.shape[1]):
            quantile, gap = means[i, a] + scores[i] * stds[i, a], means[i, a] - means[i, 0]
            low, high = min(low, quantile), max(high, quantile)
            mean += weights[i, a] * gap
            square += weights[i, a] * (gap**2 + stds[i, a] ** 2)
        x = means[i, 0] + mean + scores[i] * math.sqrt(max(square - mean**2, 0.0))
        x, stride = np.nan if math.isnan(square + q[i]) else min(max(x, low), high), high - low
        for _ in range(2 * _BISECTIONS if low < high and math.isfinite(x) else 0):
            excess, slope, bend = -q[i], 0.0, 0.0
            for a in range(means.shape[1]):
                rate = 1 / stds[i, a]
                t = (x - means[i, a]) * rate
                share = weights[i, a] * density(t)
                excess += weights[i, a] * (t > 0) + share * mills(-t)
                slope, bend = slope + share * rate, bend + share * rate * t * rate
            low, high = (x, high) if excess < 0 else (low, x)
            halley = x - excess / (slope + excess * bend / (2 * slope))
            if low <= halley <= high and abs(excess) < _NEAR * min(q[i], 1 - q[i]):
                x = halley
                break
            after = halley if low < halley < high and abs(halley - x) < stride / 2 else x
            after = (low + high) / 2 if after == x else after
            x, stride = after, abs(after - x)
        found[i] = x
    return found


@kernel
def _pair_sums(means: Array, stds: Array, weights: Array) -> Array:
    """E|X - X'| for each row's mixture."""
    sums = np.zeros(len(means))
    for i in range(len(means)):
        for a in range(means.shape[1]):
            if weights[i, a] == 0:
                continue
            total = weights[i, a] * stds[i, a] / math.sqrt(math.pi)
            for b in range(a):
                gap = means[i, a] - means[i, b]
                width = math.sqrt(2 * (stds[i, a] ** 2 + stds[i, b] ** 2))
                bend = width / math.sqrt(math.pi) * math.exp(-((gap / width) ** 2))
                total += weights[i, b] * (bend + gap * math.erf(gap / width))
            sums[i] += 2 * weights[i, a] * total
    return sums
