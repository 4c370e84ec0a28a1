"""The distribution and the covariances of warped normal variables, in the units of y."""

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
"""How many mixture components are computed in one block, which keeps them in the CPU cache."""
_TAIL = 7.0
"""How far the integral for a score reaches, in standard deviations of z. The rest is negligible."""
_TOLERANCE = 1e-5
"""A quadrature panel is halved until its error is below this share of the distribution's spread."""
_MOST_PROBABILITY = 0.25
"""A quadrature panel is also halved until it holds no more than this probability."""
_MOST_HALVINGS = 40
"""The most rounds of halving the quadrature panels."""
_SIMPSON = np.array([1, 0, 4, 0, 1]) / 6
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_ORDERS = 24
"""The highest order of the Hermite series in `covariance_through`. A bound makes a kink, and even
that leaves under 1% of the variance to higher orders."""
_SCORES = np.linspace(-9, 9, 721)
"""The grid of standard normal values on which the Hermite coefficients are integrated."""
_PAIRS_AT_ONCE = 50_000
"""How many covariances have their Hermite series summed at once, which keeps them in the cache."""


class WarpedDistribution(PredictiveDistribution):
    """The distribution of y = ``warp.measured(z)``, where z follows the `latent` normal mixture.

    Each component of the mixture may have a different warp.
    """

    def __init__(self, latent: PredictiveDistribution, warp: Warp) -> None:
        self.latent, self.weights = latent, latent.weights
        shape = self.weights.shape[:-1]
        self.warp = warp.map(lambda x: np.broadcast_to(x, (*shape, np.atleast_1d(x).shape[-1])))

    @cached_property
    def _moments(self) -> list[Array]:
        return self._in_blocks(
            lambda block: block.warp.moments(block.latent.means, block.latent.stds)
        )

    @cached_property
    def means(self) -> Array:  # type: ignore[override]
        return self._moments[0]

    @cached_property
    def stds(self) -> Array:  # type: ignore[override]
        return np.sqrt(self._moments[1])

    def mean(self) -> Array:
        return self.recorded(super().mean())

    def recorded(self, y: ArrayLike) -> Array:
        """Clip `y` to the bounds, as a censored measurement would be recorded."""
        low, high = self.warp.low.min(axis=-1), self.warp.high.max(axis=-1)
        return np.clip(self._per_value(y, "y"), low, high)

    def cdf(self, y: ArrayLike) -> Array:
        at = self._per_value(y, "y")[..., None]
        cdfs = np.where(at < self.warp.low, 0, special.ndtr(self._standardise(y)))
        return np.minimum(self._average(np.where(at >= self.warp.high, 1, cdfs)), 1.0)

    def logpdf(self, y: ArrayLike) -> Array:
        at, t, warp = self._per_value(y, "y")[..., None], self._standardise(y), self.warp
        density = -(t**2) / 2 + np.log(warp.slope(at) / (np.sqrt(2 * np.pi) * self.latent.stds))
        on_bound = (at == warp.low) | (at == warp.high)
        logs = np.where(on_bound, special.log_ndtr(np.where(at == warp.low, t, -t)), density)
        # A point mass and a density do not add: a component's mass at y outweighs any density.
        absent = (at < warp.low) | (at > warp.high) | (on_bound.any(-1, keepdims=True) & ~on_bound)
        with np.errstate(divide="ignore", invalid="ignore"):
            return special.logsumexp(np.where(absent, -np.inf, logs) + np.log(self.weights), -1)

    def _standardise(self, y: ArrayLike) -> Array:
        z = self.warp(self._per_value(y, "y")[..., None])
        return np.clip((z - self.latent.means) / self.latent.stds, -1e150, 1e150)

    def _quantile(self, q: Array) -> Array:
        if all(numbers.shape[-1] == 1 for numbers in self.warp.numbers):
            return self.warp[..., 0].measured(self.latent.ppf(q))
        quantiles = self._each_at(special.ndtri(q)[..., None])
        found = self._bisect(quantiles, q)
        low, high = quantiles.min(axis=-1), quantiles.max(axis=-1)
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
        (integral,) = self._in_blocks(lambda block: [block._integral()])
        return np.maximum(2 * integral, 1e-150)

    def _integral(self) -> Array:
        """The integral of F (1 - F) over y, for each value of a flattened distribution.

        It uses Boole's rule, on panels that are halved where needed.
        """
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
            middles, unfinished = (y[:, 1:] + y[:, :-1]) / 2, self._take(rows)
            cdf = _halves(cdf, np.column_stack([unfinished.cdf(column) for column in middles.T]))
            rows, y = np.tile(rows, 2), _halves(y, middles)
        return total

    def _take(self, rows: Array | slice) -> "WarpedDistribution":
        """The distribution of the selected values, which are counted along the flattened shape."""

        def taken(array: Array) -> Array:
            return array.reshape(-1, array.shape[-1])[rows]

        latent = object.__new__(PredictiveDistribution)
        vars(latent).update({name: taken(array) for name, array in vars(self.latent).items()})
        return WarpedDistribution(latent, self.warp.map(taken))

    def _in_blocks(self, work: Callable[["WarpedDistribution"], Sequence[Array]]) -> list[Array]:
        """Apply `work` to blocks of the flattened values in threads, and reassemble its arrays."""
        *shape, count = self.weights.shape
        flat, step = self._take(slice(None)), _AT_ONCE // count + 1
        starts = range(0, max(len(flat.weights), 1), step)
        blocks = in_parallel(lambda start: work(flat._take(slice(start, start + step))), starts)
        joined = map(np.concatenate, zip(*blocks))
        return [array.reshape((*shape, *array.shape[1:])) for array in joined]


def _halves(ends: Array, middles: Array) -> Array:
    """Split panels of five nodes in two, given the four `middles` between each panel's nodes.

    The result has a row for each left half, and then a row for each right half.
    """
    nine = np.insert(ends, np.arange(1, 5), middles, axis=1)
    return np.concatenate([nine[:, :5], nine[:, 4:]])


def covariance_through(
    covariance: Array, mean: Array, function: Callable[[Array], Array], std: Array
) -> Array:
    """Overwrite the covariance of normals z, shape (n, n, p), with that of ``function(z)``.

    The function takes values of shape (n, p, m), and its results have the standard deviations
    `std`. By Mehler's formula, two variables with the Hermite coefficients a and b have the
    covariance sum a_k b_k rho^k over k > 0, where rho is the correlation of their z.
    """
    spreads = np.sqrt(np.maximum(covariance.diagonal().T, 1e-300))
    values = function(mean[..., None] + spreads[..., None] * _SCORES)
    weights = special.softmax(-(_SCORES**2) / 2)
    values = values - (values @ weights)[..., None]
    values /= np.maximum(np.sqrt(values**2 @ weights), 1e-300)[..., None]
    basis = hermite_e.hermevander(_SCORES, _ORDERS) / np.sqrt(special.factorial(range(_ORDERS + 1)))
    terms = (values * weights) @ basis
    # The last term stands for all later ones, so that each variance is exactly std^2.
    terms[..., -1] = np.sqrt(np.maximum(1 - (terms[..., :-1] ** 2).sum(axis=-1), 0))
    terms, step = np.moveaxis(terms * std[..., None], -1, 0), _PAIRS_AT_ONCE // mean.size + 1
    for start in range(0, len(mean), step):
        rows = slice(start, start + step)
        rho = np.clip(covariance[rows] / (spreads[rows, None] * spreads), -1, 1)
        covariance[rows] = polynomial.polyval(
            rho, terms[:, rows, None] * terms[:, None], tensor=False
        )
    return covariance
