"""The interactions among the covariates, and between them and place, as one Gaussian process.

Each *factor* (a covariate, or place) has a kernel k_j that averages to zero over the training rows,
and a *relevance* r_j. The term's kernel is the product of all the 1 + r_j k_j, less one and less
each r_j k_j. It thus holds every interaction of two or more factors, but no factor's own effect,
which stays with the slopes, curves, levels and field (Gu 2013; Agrawal and Broderick 2023).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from .._inference.pilot.relevance import kernel_of
from .._mesh.nodes import far_apart
from .._model.choice import estimate
from .._typing import Array
from .effects import Effect, Learnt

_COSINES = 12
"""The number of cosines in a numeric covariate's kernel."""
_BEND, _POWER = 1.5, 1.5
"""Cosine j of a covariate's rank has the variance (1 + (j / _BEND)^2)^-_POWER. That is the spectrum
of a Matérn process with nu = 1."""
_QUANTILES = 17
"""The number of quantiles between which a covariate's ranks are interpolated."""
_PLACES = 100
"""The number of sites that carry the kernel of place."""
_SCALE = 0.3
"""The scale of place's exponential kernel, as a share of the sites' extent."""
_AT_ONCE = 1000
"""The number of rows whose kernel is formed at once."""
PLACE = -1
"""What stands for place among the indices of covariates."""


@dataclass(frozen=True, kw_only=True)
class Interactions(Effect):
    """All interactions among some covariates and place."""

    name = "interactions"

    factors: tuple[int, ...]
    """The indices of the covariates that may take part, beside place."""
    covariate: int = -1
    column: str = "interactions"
    evidence: str = estimate("")
    leading: str = estimate("")
    """The names of the factors that matter most, for the summary."""

    @property
    def label(self) -> str:
        return self.name

    @property
    def meaning(self) -> str:
        return "a smooth function of several covariates, or of covariates and place"

    def columns(self, covariate: Learnt, x: Array, points: Array) -> list[Any]:
        """The term's basis, which `InteractionBasis.at` has already made of `x`."""
        return [x]


@dataclass(frozen=True)
class Factor:
    """The kernel of one covariate or of place, as the inner product of centred features."""

    index: int
    """The covariate's index, or `PLACE`."""
    knots: Array
    """A category's levels, a number's quantiles over their ranks, or the sites that carry place."""
    mean: Array
    loadings: Array
    """The matrix that takes the raw features, less their `mean`, to a total variance of one."""

    @classmethod
    def of(cls, index: int, covariates: Sequence[Learnt], values: Array, points: Array) -> "Factor":
        if index == PLACE:
            sites = np.unique(points, axis=0)
            knots = sites[far_apart(sites, _PLACES)]
            variances, patterns = np.linalg.eigh(_correlations(knots, knots))
            loadings = patterns / np.sqrt(np.maximum(variances, 1e-6))
        elif levels := covariates[index].levels:
            knots, loadings = np.arange(len(levels)), np.eye(len(levels))
        else:
            x = values[~np.isnan(values[:, index]), index]
            quantiles = np.unique(np.quantile(x, np.linspace(0, 1, _QUANTILES), method="nearest"))
            ranks = np.mean(
                [np.searchsorted(np.sort(x), quantiles, s) for s in ("left", "right")], 0
            )
            knots = np.array([quantiles, (ranks - ranks[0]) / np.ptp(ranks)])
            frequencies = np.arange(1, min(_COSINES, len(np.unique(x)) - 1) + 1)
            loadings = np.diag((1 + (frequencies / _BEND) ** 2) ** (-_POWER / 2))
        raw = cls(index, knots, np.zeros(0), loadings)._raw(values, points)
        mean = np.nanmean(raw, axis=0)
        spread = np.sqrt(np.nanmean((((raw - mean) @ loadings) ** 2).sum(axis=1)))
        return cls(index, knots, mean, loadings / (spread or 1))

    def features(self, values: Array, points: Array) -> Array:
        """The features in rows with these covariate `values`, at `points`; zero in a gap."""
        return np.nan_to_num(self._raw(values, points) - self.mean) @ self.loadings

    def _raw(self, values: Array, points: Array) -> Array:
        if self.index == PLACE:
            return _correlations(points, self.knots)
        x = values[:, [self.index]]
        if self.knots.ndim == 1:
            return np.where(x < len(self.knots), x == self.knots, np.nan)
        return np.cos(np.pi * np.interp(x, *self.knots) * np.arange(1, len(self.loadings) + 1))


def _correlations(points: Array, knots: Array) -> Array:
    return np.exp(-cdist(points, knots) / (_SCALE * cdist(knots, knots).max() or 1))


@dataclass(frozen=True)
class InteractionBasis:
    """The leading patterns of the term's kernel, by the Nyström method at some training rows."""

    factors: list[Factor]
    relevance: Array
    centres: list[Array]
    """Each factor's features in those rows."""
    patterns: Array
    """The matrix from the kernel with the centres to columns whose coefficients are independent."""
    gains: Array
    """The log-likelihood that each output would lose without each factor, shape (factors, p)."""

    def at(self, values: Array, points: Array) -> Array:
        """The columns in rows with these covariate `values`, at `points`."""
        columns = np.empty((len(points), self.patterns.shape[1]))
        for start in range(0, len(points), _AT_ONCE):
            rows = slice(start, start + _AT_ONCE)
            features = (factor.features(values[rows], points[rows]) for factor in self.factors)
            kernels = (own @ centres.T for own, centres in zip(features, self.centres))
            columns[rows] = kernel_of(self.relevance, kernels) @ self.patterns
        return columns
