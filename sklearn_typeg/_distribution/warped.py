"""The distribution and the correlations of warped normal variables."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from numpy.typing import ArrayLike
from scipy import special

from .._threads import in_parallel
from .._typing import Array
from .mixture import PredictiveDistribution
from .warp import Warp

_AT_ONCE = 20_000
"""Components whose formulas are worked at once, which keeps them in the cache."""
_TAIL = 7.0
"""In standard deviations of z. What lies beyond adds nothing to a score."""
_TOLERANCE, _MOST_PROBABILITY, _MOST_HALVINGS = 1e-5, 0.25, 40
"""A panel is halved until its error is this share of the spread, and it has no more mass."""
_SIMPSON = np.array([1, 0, 4, 0, 1]) / 6
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_ORDERS = 24
"""Of the series. A bound makes a kink, which still leaves under 1% to the later ones."""
_SCORES = np.linspace(-9, 9, 721)
_PAIRS_AT_ONCE = 50_000
"""Pairs whose series are summed at once, which keeps them in the cache."""


class WarpedDistribution(PredictiveDistribution):
    """What is `measured` of the `latent` mixture, through a warp for each of its components."""

    def __init__(self, latent: PredictiveDistribution, warp: Warp) -> None:
        self.latent, self.weights = latent, latent.weights
        shape = self.weights.shape[:-1]
        self.warp = warp.map(lambda x: np.broadcast_to(x, (*shape, np.atleast_1d(x).shape[-1])))

    @cached_property
    def _moments(self) -> list[Array]:
        return self._in_blocks(lambda one: one.warp.moments(one.latent.means, one.latent.stds))

    @cached_property
    def means(self) -> Array:  # type: ignore[override]
        return self._moments[0]

    @cached_property
    def stds(self) -> Array:  # type: ignore[override]
        return np.sqrt(self._moments[1])

    def mean(self) -> Array:
        return self.recorded(super().mean())

    def recorded(self, y: ArrayLike) -> Array:
        """`y`, with any value beyond a bound moved to it."""
        low, high = self.warp.low.min(axis=-1), self.warp.high.max(axis=-1)
        return np.clip(self._per_value(y, "y"), low, high)

    def cdf(self, y: ArrayLike) -> Array:
        at = self._per_value(y, "y")[..., None]
        each = np.where(at < self.warp.low, 0, special.ndtr(self._standardise(y)))
        return np.minimum(self._average(np.where(at >= self.warp.high, 1, each)), 1.0)

    def logpdf(self, y: ArrayLike) -> Array:
        at, t, warp = self._per_value(y, "y")[..., None], self._standardise(y), self.warp
        density = -(t**2) / 2 + np.log(warp.slope(at) / (np.sqrt(2 * np.pi) * self.latent.stds))
        on_bound = (at == warp.low) | (at == warp.high)
        each = np.where(on_bound, special.log_ndtr(np.where(at == warp.low, t, -t)), density)
        # A probability and a density do not add: the first outweighs any of the second.
        absent = (at < warp.low) | (at > warp.high) | (on_bound.any(-1, keepdims=True) & ~on_bound)
        with np.errstate(divide="ignore", invalid="ignore"):
            return special.logsumexp(np.where(absent, -np.inf, each) + np.log(self.weights), -1)

    def _standardise(self, y: ArrayLike) -> Array:
        z = self.warp(self._per_value(y, "y")[..., None])
        return np.clip((z - self.latent.means) / self.latent.stds, -1e150, 1e150)

    def _quantile(self, q: Array) -> Array:
        if all(numbers.shape[-1] == 1 for numbers in self.warp.numbers):
            return self.warp[..., 0].measured(self.latent.ppf(q))
        each = self._each_at(special.ndtri(q)[..., None])
        found, low, high = self._bisect(each, q), each.min(axis=-1), each.max(axis=-1)
        on_high = self.cdf(np.nextafter(high, -np.inf)) < q
        return np.where(self.cdf(low) >= q, low, np.where(on_high, high, found))

    def _each_at(self, t: Array | float) -> Array:
        """Each component's quantile at the normal score t."""
        return self.warp.measured(self.latent.means + t * self.latent.stds)

    def _error(self, y: ArrayLike) -> Array:
        at = self._per_value(y, "y")
        above = self.warp.distance(self.latent.means, self.latent.stds, at[..., None])
        return np.maximum(2 * self._average(above) - (self.mean() - at), 0)

    def _dispersion(self) -> Array:
        """E|X - X'| is twice the integral of F (1 - F)."""
        (integral,) = self._in_blocks(lambda one: [one._integral()])
        return np.maximum(2 * integral, 1e-150)

    def _integral(self) -> Array:
        """By Boole's rule on panels that are halved where needed; for a flat list of values."""
        start, end = self._each_at(-_TAIL).min(axis=-1), self._each_at(_TAIL).max(axis=-1)
        spread = self._average(self._each_at(_TAIL / 2) - self._each_at(-_TAIL / 2)) / _TAIL
        spread = np.minimum(np.maximum(spread, 1e-9 * (end - start)), self.std())
        total, rows = np.where(np.isnan(start), np.nan, 0.0), np.flatnonzero(start < end)
        y = np.linspace(start[rows], np.nextafter(end[rows], -np.inf), 5, axis=-1)
        cdf = np.column_stack([self._take(rows).cdf(column) for column in y.T])
        for halvings_left in reversed(range(_MOST_HALVINGS)):
            areas = (y[:, -1:] - y[:, :1]) * cdf * (1 - cdf)
            rough = np.abs(areas @ (_BOOLE - _SIMPSON)) > _TOLERANCE * spread[rows]
            halve = (rough | (cdf[:, -1] - cdf[:, 0] > _MOST_PROBABILITY)) & (halvings_left > 0)
            total += np.bincount(rows[~halve], areas[~halve] @ _BOOLE, len(total))
            if not halve.any():
                break
            rows, y, cdf = rows[halve], y[halve], cdf[halve]
            middles, own = (y[:, 1:] + y[:, :-1]) / 2, self._take(rows)
            cdf = _halves(cdf, np.column_stack([own.cdf(column) for column in middles.T]))
            rows, y = np.tile(rows, 2), _halves(y, middles)
        return total

    def _take(self, rows: Array | slice) -> "WarpedDistribution":
        """Some of the values, counted along the flattened shape."""

        def own(array: Array) -> Array:
            return array.reshape(-1, array.shape[-1])[rows]

        latent = object.__new__(PredictiveDistribution)
        vars(latent).update({name: own(array) for name, array in vars(self.latent).items()})
        return WarpedDistribution(latent, self.warp.map(own))

    def _in_blocks(self, work: Callable[["WarpedDistribution"], Sequence[Array]]) -> list[Array]:
        *shape, count = self.weights.shape
        flat, step = self._take(slice(None)), _AT_ONCE // count + 1
        starts = range(0, max(len(flat.weights), 1), step)
        blocks = in_parallel(lambda start: work(flat._take(slice(start, start + step))), starts)
        joined = map(np.concatenate, zip(*blocks))
        return [one.reshape((*shape, *one.shape[1:])) for one in joined]


def _halves(ends: Array, middles: Array) -> Array:
    """Rows of five nodes as their left halves and then their right ones, given the four between."""
    nine = np.insert(ends, np.arange(1, 5), middles, axis=1)
    return np.concatenate([nine[:, :5], nine[:, 4:]])


def warp_covariance(
    covariance: Array, mean: Array, measured: Callable[[Array], Array], std: Array
) -> None:
    """Overwrite the covariance of normals z with that of what is `measured`, whose `std` is known.

    By Mehler's formula, two variables with the Hermite coefficients a and b have the covariance
    sum a_k b_k rho^k over k > 0, where rho is the correlation of their z.
    """
    spread = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values = measured(mean[:, None] + spread[:, None] * _SCORES)
    weights = special.softmax(-(_SCORES**2) / 2)
    values -= (values @ weights)[:, None]
    values /= np.maximum(np.sqrt(values**2 @ weights), 1e-300)[:, None]
    basis = hermite_e.hermevander(_SCORES, _ORDERS) / np.sqrt(special.factorial(range(_ORDERS + 1)))
    terms = (values * weights) @ basis
    # The last term stands for all later ones, so that each variance is whole.
    terms[:, -1] = np.sqrt(np.maximum(1 - (terms[:, :-1] ** 2).sum(axis=1), 0))
    terms, step = (terms * std[:, None]).T, _PAIRS_AT_ONCE // len(mean) + 1
    for start in range(0, len(mean), step):
        rows = slice(start, start + step)
        rho = np.clip(covariance[rows] / np.outer(spread[rows], spread), -1, 1)
        products = terms[:, rows, None] * terms[:, None, :]
        covariance[rows] = polynomial.polyval(rho, products, tensor=False)
