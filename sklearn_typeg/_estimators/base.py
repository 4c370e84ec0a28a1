"""What all estimators share, and the methods of those with one spatial model."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._distribution import PredictiveDistribution
from .._inference.data import Data, Sites
from .._inference.newton import Maximum
from .._inference.predictor import Predictor
from .._inference.search import Settings
from .._model.dependence import correlation_matrix
from .._runtime import progress, random_generator, single_threaded_blas, thread_map
from .._typing import Array, Values
from .arguments import (
    Choices,
    check_arguments,
    check_choice,
    check_number,
    held_trend,
    refuse_unless_zero,
)
from .encoding import Encoding
from .inputs import Roles, Table, read_targets, read_y
from .stored import FORMAT, Solution, upgraded
from .summary import Summary, delta_method

MAX_COVARIANCE = 100_000_000
"""The most entries that ``return_cov`` gives."""
CHUNK = 20_000
"""Rows predicted at once."""


class Regressor(RegressorMixin, BaseEstimator):
    """A regressor of any number of outputs, with gaps, whose pickles carry a format number."""

    _choices: ClassVar[Choices] = {}

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The coefficient of determination, averaged over outputs and skipping NaN in `y`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
        sample_weight : array-like of shape (n_samples,), optional

        Returns
        -------
        float
        """
        predicted = self.predict(X)
        n = len(predicted)
        true, predicted = read_y(y, n).reshape(n, -1), predicted.reshape(n, -1)
        if true.shape != predicted.shape:
            raise ValueError(
                f"y has {true.shape[1]} output(s), but the fit had {predicted.shape[1]}."
            )
        weights = np.ones(n) if sample_weight is None else np.asarray(sample_weight, dtype=float)
        least = min(2, (~np.isnan(true)).sum(axis=0).max())  # One value has no variance.
        scores = [
            r2_score(true[seen, k], predicted[seen, k], sample_weight=weights[seen])
            for k, seen in enumerate(~np.isnan(true.T))
            if seen.sum() >= least
        ]
        return float(np.mean(scores))

    def _begin_fit(self, X: ArrayLike) -> Table:
        """Check the arguments, and forget the last fit."""
        check_arguments(self.get_params(deep=False), self._choices)
        for name in [name for name in vars(self) if name.endswith("_") or name == "_solution"]:
            delattr(self, name)
        return Table(self, X, reset=True)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_solution")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "attributes": dict(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(upgraded(state)["attributes"])


class SpatialRegressor(Regressor, ABC):
    """One stationary model. Subclasses fit it, rebuild its predictor, and name its parameters."""

    coords: Any
    replicate: int | str | None
    geometry: str
    fit_intercept: bool
    fixed: Mapping[str, Any] | None
    nugget: str
    max_iter: int
    tol: float
    n_jobs: int | None
    verbose: int
    warm_start: bool
    _solution: Solution

    @abstractmethod
    def _fit(self, encoding: Encoding, data: Data, warm: dict[str, Any]) -> None:
        """Fit, and call `_keep`. `warm` has estimates to start from, by name, or is empty."""

    @abstractmethod
    def _rebuild(self) -> Predictor:
        """The predictor of a solution read from a pickle."""

    @abstractmethod
    def _report(self, values: Values) -> Values:
        """The field's parameters in the user's units, by attribute name."""

    @abstractmethod
    def _describe(self) -> list[str]:
        """Lines for the head of the summary."""

    def fit(self, X: ArrayLike, y: ArrayLike, y_err: ArrayLike | None = None) -> Self:
        """Estimate the parameters, and condition the field on the data.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Coordinates, any replicate labels, and any linear covariates.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            In a 2-D `y`, NaN means that an output was not measured in that row.
        y_err : array-like shaped like y, optional
            Known standard deviations of the measurements; their variance adds to the nugget's.

        Returns
        -------
        self
        """
        last = self._solution.encoding if hasattr(self, "_solution") else None
        estimates = self._estimates() if last else {}
        table = self._begin_fit(X)
        values, errors = read_targets(y, y_err, table.n_rows)
        roles = Roles.of(table, self.coords, self.replicate)
        p = values[0].size
        held = held_trend(self.fixed or {}, self.fit_intercept, p, len(roles.covariates))
        with single_threaded_blas:
            encoding, data = Encoding.learn(table, roles, self.geometry, values, errors, held)
            encoding = replace(encoding, outputs=[str(x) for x in getattr(y, "columns", [])])
            try:
                self._fit(
                    encoding,
                    data,
                    estimates if self.warm_start and encoding.resembles(last) else {},
                )
            except np.linalg.LinAlgError as error:
                raise ValueError(
                    "The model's covariance is not positive definite. Use a smaller nu or a coarser "
                    "mesh, free any fixed nugget or correlation, and check y for absurd values."
                ) from error
        return self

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

    def summary(self) -> Summary:
        """The estimates with their asymptotic standard errors.

        Returns
        -------
        Summary
            It prints as a table, and has the dicts ``estimates`` and ``standard_errors``.
        """
        check_is_fitted(self)
        solution = self._solution
        space, size = solution.space, solution.space.size
        with single_threaded_blas:
            information = self._information()
            inside = (solution.x > space.lower + 1e-6) & (solution.x < space.upper - 1e-6)
            free = np.ix_(*[np.append(inside, np.ones(len(solution.beta), bool))] * 2)
            covariance = np.zeros(information.shape)
            covariance[free] = np.linalg.inv((information + 1e-9 * np.eye(len(information)))[free])
            errors = delta_method(
                lambda z: self._named(space.values(z[:size]), z[size:]),
                np.append(solution.x, solution.beta),
                covariance,
            )
        data = solution.data
        notes = [
            f"{type(self).__name__}: {data.observed.sum()} values of {data.n_outputs} output(s) in "
            f"{data.n_replicates} replicate(s)",
            *self._describe(),
            f"{'' if self.converged_ else 'not '}converged after {self.n_iter_} iterations",
        ]
        if hasattr(self, "aic_"):
            notes.append(f"log-likelihood {self.log_likelihood_:.2f}, AIC {self.aic_:.2f}")
        return Summary(self._estimates(), errors, notes)

    @property
    def _predictor(self) -> Predictor:
        if self._solution.predictor is None:
            self._solution.predictor = self._rebuild()
        return self._solution.predictor

    def _meshing(self, encoding: Encoding, data: Data) -> dict[str, Any]:
        """The settings that concern a mesh, if the model has one."""
        return {}

    @contextmanager
    def _settings(
        self, encoding: Encoding, data: Data, fixed: Values, warm: Values
    ) -> Iterator[Settings]:
        correlated = self.nugget == "correlated"
        if not correlated:
            refuse_unless_zero(fixed, "nugget_rho", "Use nugget='correlated'.")
        for name in warm.keys() & {"sigma", "nugget_std"}:
            warm[name] = np.maximum(warm[name], 0.02)  # The likelihood is flat near zero.
        model = encoding.frame.spherical, correlated, fixed, warm
        meshing = self._meshing(encoding, data)
        with thread_map(self.n_jobs) as mapper, progress(self.verbose, "Gaussian fit") as bar:
            yield Settings(*model, self.max_iter, self.tol, mapper, bar.update, **meshing)

    def _information(self) -> Array:
        """On the free parameters and then beta, which in a Gaussian model are orthogonal."""
        return block_diag(self._solution.information, self._predictor.trend_information)

    def _named(self, values: Values, beta: Array) -> Values:
        encoding = self._solution.encoding
        coefficients = encoding.coefficients(beta)
        return self._report(values) | {
            "nugget_std": encoding.like_y(values["nugget_std"] * encoding.scale, 0),
            "nugget_correlation": correlation_matrix(values["nugget_rho"], encoding.n_outputs),
            "intercept": encoding.like_y(coefficients[:, 0], 0),
            "coef": encoding.like_y(coefficients[:, 1:], 0),
        }

    def _estimates(self) -> Values:
        """The fitted attributes that are parameters, by name."""
        return {name: getattr(self, name + "_") for name in self._solution.reported}

    def _for_unnamed_outputs(self, names: list[Any]) -> Self:
        """Make any arguments that name outputs refer to them by position."""
        return self

    def _keep(self, solution: Solution, n_iter: int, converged: bool) -> None:
        """Store a fit and set its public attributes."""
        self._solution, self.n_iter_, self.converged_ = solution, n_iter, bool(converged)
        estimates = self._named(solution.values, solution.beta)
        solution.reported = list(estimates)
        for name, value in estimates.items():
            held = np.asarray((self.fixed or {}).get(name, np.nan), dtype=float)
            if held.size in (1, np.size(value)):  # Undo the rounding of the change of units.
                held = held.reshape(np.shape(value) if held.size > 1 else ())
                floor = 2e-5 * solution.encoding.scale.max() * (name == "nugget_std")
                value = np.where(np.isclose(value, held, 1e-9, floor), held, value)[()]
            setattr(self, name + "_", value)
        if not converged:
            warnings.warn(
                f"{type(self).__name__} did not converge in max_iter={self.max_iter} iterations. "
                "Raise max_iter or tol.",
                ConvergenceWarning,
                stacklevel=4,
            )

    def _keep_maximum(
        self,
        encoding: Encoding,
        data: Data,
        model: dict[str, Any],
        maximum: Maximum,
        predictor: Predictor,
    ) -> None:
        """Store the fit of a Gaussian model."""
        parts = maximum.space, maximum.x, maximum.beta, maximum.information
        self._keep(
            Solution(encoding, data, model, *parts, predictor), maximum.n_iter, maximum.converged
        )
        self.log_likelihood_ = float(maximum.value - data.observed.sum(0) @ np.log(encoding.scale))
        self.aic_ = 2 * (len(maximum.x) + len(maximum.beta) - self.log_likelihood_)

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
                "outside the region of the training data, and get the trend with the prior's "
                "spread. Check that their coordinates are in the same units.",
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

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "_solution" in state["attributes"]:
            state["attributes"]["_solution"] = self._solution.plain()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_solution" in vars(self):
            self._solution = Solution.from_plain(vars(self)["_solution"])


def warn_of_no_structure() -> None:
    warnings.warn(
        "No spatial structure was found: the data look like independent noise, so predictions "
        "are the trend. Check that `coords` names the coordinate columns.",
        stacklevel=5,
    )


def squeezed(array: Array, axis: int) -> Array:
    """Drop the axis of a single output, as GaussianProcessRegressor does."""
    return np.squeeze(array, axis) if array.shape[axis] == 1 else array


def _in_chunks(function: Callable[[Sites], Array], sites: Sites) -> Array:
    return np.concatenate([function(sites[i : i + CHUNK]) for i in range(0, len(sites), CHUNK)])
