"""The methods that predict from a fitted spatial model, in the user's units."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._distribution import PredictiveDistribution
from .._inference.data import Sites
from .._inference.predictor import Predictor
from .._runtime import random_generator, single_threaded_blas
from .._typing import Array
from .arguments import (
    check_choice,
    check_number,
)
from .inputs import Table
from .regressor import Regressor, squeezed
from .stored import Solution

MAX_COVARIANCE = 100_000_000
"""The most entries that ``return_cov`` gives."""
CHUNK = 20_000
"""Rows predicted at once."""


class PredictionMethods(Regressor, ABC):
    _solution: Solution

    @abstractmethod
    def _rebuild(self) -> Predictor:
        """The predictor of a solution read from a pickle."""

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = True,
    ) -> Any:
        """Predict the mean, and optionally the spread.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
        return_std : bool, default=False
            Also return standard deviations.
        return_cov : bool, default=False
            Also return each output's covariance between the rows, up to 10,000 of them.
        include_noise : bool, default=True
            Whether the spread is that of a new measurement, or else of the field.

        Returns
        -------
        mean : ndarray of shape (n_samples,) or (n_samples, n_outputs)
        std : ndarray shaped like mean
            Only with `return_std`.
        cov : ndarray of shape (n_samples, n_samples) or (n_samples, n_samples, n_outputs)
            Only with `return_cov`.
        """
        if return_std and return_cov:
            raise ValueError("At most one of return_std and return_cov can be requested.")
        with single_threaded_blas:
            sites, offset = self._sites(X, joint=return_cov)
            predictor, scale = self._predictor, self._solution.encoding.scale
            mean = squeezed(offset + scale * _in_chunks(predictor.mean, sites), 1)
            if return_std:
                variance = _in_chunks(lambda some: predictor.variance(some, include_noise), sites)
                return mean, squeezed(scale * np.sqrt(variance), 1)
            if return_cov:
                return mean, squeezed(scale**2 * predictor.covariance(sites, include_noise), 2)
        return mean

    def predict_distribution(
        self, X: ArrayLike, include_noise: bool = True
    ) -> PredictiveDistribution:
        """The full predictive distribution of each value.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
        include_noise : bool, default=True
            Whether it is that of a new measurement, or else of the field.

        Returns
        -------
        PredictiveDistribution
        """
        with single_threaded_blas:
            sites, offset = self._sites(X)
            means, variances = _in_chunks(
                lambda some: np.stack(self._predictor.components(some, include_noise), 1), sites
            ).swapaxes(0, 1)
        return self._distribution(offset, means, variances, np.ones((1, 1, means.shape[-1])))

    def loo_distribution(self, by: str = "site") -> PredictiveDistribution:
        """The distribution of each training value given the others, with the parameters held.

        Parameters
        ----------
        by : {"site", "value"}, default="site"
            Leave out a whole row at a time, or one output of a row.

        Returns
        -------
        PredictiveDistribution
            In the order of the training rows, and NaN where an output was not measured.
        """
        check_is_fitted(self)
        return self._leave_one_out(by, np.ones(len(self._solution.data.y), bool))

    def sample_y(
        self, X: ArrayLike, n_samples: int = 1, random_state: Any = None, include_noise: bool = True
    ) -> Array:
        """Draw jointly from the predictive distribution.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_features)
        n_samples : int, default=1
        random_state : int, RandomState or Generator, optional
        include_noise : bool, default=True
            Whether to draw new measurements, or else the field.

        Returns
        -------
        ndarray of shape (n_rows, n_samples) or (n_rows, n_outputs, n_samples)
        """
        return self._draw("sample", X, n_samples, random_state, include_noise)

    def simulate(
        self, X: ArrayLike, n_samples: int = 1, random_state: Any = None, include_noise: bool = True
    ) -> Array:
        """Draw from the fitted model, ignoring the data. The arguments are those of `sample_y`."""
        return self._draw("simulate", X, n_samples, random_state, include_noise)

    def covariance(self, lags: ArrayLike) -> Array:
        """The field's covariance function, without the nugget.

        Parameters
        ----------
        lags : array-like of shape (n_lags,) or (n_lags, n_coordinates)
            Vectors, or distances along the first coordinate. With ``geometry="lonlat"`` they are
            kilometres east and north.

        Returns
        -------
        ndarray of shape (n_lags,) or (n_lags, n_outputs, n_outputs)
            Entry (i, j) is the covariance of output i at s with output j at s + lag.
        """
        check_is_fitted(self)
        encoding = self._solution.encoding
        frame, given = encoding.frame, np.atleast_1d(np.asarray(lags, dtype=float))
        if given.shape[1:] not in ((), (frame.dimension,)) or not np.isfinite(given).all():
            raise ValueError(
                f"lags must be finite, of shape (n_lags,) or (n_lags, {frame.dimension})."
            )
        vectors = np.zeros((len(given), frame.dimension + frame.spherical))
        vectors[:, : 1 if given.ndim == 1 else frame.dimension] = given.reshape(len(given), -1)
        covariance = self._predictor.prior_covariance(vectors / frame.length)
        covariance = covariance * np.outer(encoding.scale, encoding.scale)
        return covariance[:, 0, 0] if encoding.y_is_1d else covariance

    @property
    def _predictor(self) -> Predictor:
        if self._solution.predictor is None:
            self._solution.predictor = self._rebuild()
        return self._solution.predictor

    def _sites(self, X: ArrayLike, joint: bool = False) -> tuple[Sites, Array]:
        check_is_fitted(self)
        encoding, table = self._solution.encoding, Table(self, X, reset=False)
        if joint and table.n_rows**2 * encoding.n_outputs > MAX_COVARIANCE:
            raise ValueError(
                f"The covariance of {table.n_rows:,} rows would take "
                f"{8e-9 * table.n_rows**2 * encoding.n_outputs:,.1f} GB, beyond the limit of "
                f"{MAX_COVARIANCE:,} entries. Use return_std, sample_y or fewer rows."
            )
        sites, offset = encoding.sites(table)
        if outside := self._predictor.outside(sites):
            warnings.warn(
                f"{outside / len(sites):.1%} of the points ({outside} of {len(sites)}) lie far "
                "outside the region of the training data, where predictions tend to the trend "
                "with the prior's spread. Check that their coordinates are in the same units.",
                stacklevel=3,
            )
        return sites, offset

    def _leave_one_out(self, by: str, wanted: Array) -> PredictiveDistribution:
        check_choice("by", by, ("site", "value"))
        encoding = self._solution.encoding
        with single_threaded_blas:
            parts = self._predictor.leave_one_out(by == "site", wanted[encoding.order])
        rank = np.argsort(encoding.order)[wanted]
        return self._distribution(encoding.offset[wanted], *(part[rank] for part in parts))

    def _training_values(self) -> Array:
        """The y that was fitted, shape (n, p)."""
        encoding = self._solution.encoding
        return encoding.offset + encoding.scale * self._solution.data.y[np.argsort(encoding.order)]

    def _latent_draws(
        self, count: int, rng: np.random.Generator, wanted: Array | None = None
    ) -> Array:
        """The bare field at the training rows, given the data and not: (2, n, p, count)."""
        solution = self._solution
        sites = solution.data.sites[np.argsort(solution.encoding.order)]
        sites = sites if wanted is None else sites[wanted]
        with single_threaded_blas:
            methods = self._predictor.sample, self._predictor.simulate
            draws = np.array([method(sites, count, rng, False) for method in methods])
        return (draws - (sites.design @ solution.beta)[..., None]) * solution.encoding.scale[
            :, None
        ]

    def _distribution(
        self, offset: Array, means: Array, variances: Array, weights: Array
    ) -> PredictiveDistribution:
        encoding = self._solution.encoding
        scale = encoding.scale[:, None]
        parts = offset[..., None] + scale * means, scale * np.sqrt(variances), weights
        return PredictiveDistribution(*map(encoding.like_y, parts))

    def _draw(self, method: str, X: ArrayLike, count: int, random_state: Any, noisy: bool) -> Array:
        check_number("n_samples", count, Integral, 1)
        with single_threaded_blas:
            sites, offset = self._sites(X)
            draws = getattr(self._predictor, method)(
                sites, count, random_generator(random_state), noisy
            )
        return squeezed(offset[..., None] + self._solution.encoding.scale[:, None] * draws, 1)


def _in_chunks(function: Callable[[Sites], Array], sites: Sites) -> Array:
    return np.concatenate([function(sites[i : i + CHUNK]) for i in range(0, len(sites), CHUNK)])
