"""The distribution of an expected count or a probability, which is a normal seen through a link."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._typing import Array
from .counts import NO_NUGGET, CountLaw
from .single import SingleComponent

_NODES, _WEIGHTS = special.roots_legendre(96)
_TAIL = 8.0
"""In standard deviations of the predictor."""


class RateDistribution(SingleComponent):
    """Of the exposure times the law's rate at a normal predictor: lognormal, or logit-normal."""

    def __init__(self, law: type[CountLaw], mean: Array, variance: Array, exposure: Array) -> None:
        self._law, std = law, np.sqrt(np.maximum(variance, 1e-24))
        self._mean, self._std, self._exposure = np.broadcast_arrays(mean, std, exposure)
        super().__init__(self._mean.shape)

    def _moments(self) -> tuple[Array, Array]:
        return self._law(self._mean, self._std**2, self._exposure, NO_NUGGET).rate_moments()

    def cdf(self, y: ArrayLike) -> Array:
        return special.ndtr(self._score(y))

    def logpdf(self, y: ArrayLike) -> Array:
        score, rate = self._score(y), self._per_value(y, "y") / self._exposure
        slope = self._exposure * rate * (1 - self._law.is_bounded * rate)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = -(score**2) / 2 - np.log(np.sqrt(2 * np.pi) * self._std * slope)
        return np.where(np.isinf(score), -np.inf, logs)

    def _score(self, y: ArrayLike) -> Array:
        most = 1 if self._law.is_bounded else np.inf
        with np.errstate(divide="ignore"):
            predictor = self._law.link(np.clip(self._per_value(y, "y") / self._exposure, 0, most))
        return (predictor - self._mean) / self._std

    def _quantile(self, q: Array) -> Array:
        return self._at(special.ndtri(q))

    def _at(self, score: Array) -> Array:
        return self._exposure * self._law.rate(self._mean + self._std * score)

    def _error(self, y: ArrayLike) -> Array:
        """E|X - y| = E X - y + 2 E max(y - X, 0)."""
        at, short = self._per_value(y, "y"), 0.0
        width = np.clip(self._score(y), -_TAIL, _TAIL) + _TAIL
        for node, weight in zip((_NODES + 1) / 2, _WEIGHTS / 2):
            score = node * width - _TAIL
            short += weight * width * _density(score) * (at - self._at(score))
        return np.maximum(self.mean() - at + 2 * short, 0)

    def _dispersion(self) -> Array:
        """E|X - X'| is twice the mean, less twice that of the smaller of two."""
        each = (
            weight * _density(score) * 2 * special.ndtr(-score) * self._at(score)
            for score, weight in zip(_TAIL * _NODES, _TAIL * _WEIGHTS)
        )
        return np.maximum(2 * (self.mean() - sum(each)), 1e-150)


def _density(score: Array) -> Array:
    return np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
