"""Fitting, reporting and storing an estimator that has one spatial model."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._inference.data import Data
from .._inference.newton import Maximum
from .._inference.predictor import Predictor
from .._inference.search import Settings
from .._model.dependence import correlation_matrix
from .._runtime import progress, single_threaded_blas, thread_map
from .._typing import Array, Values
from .arguments import (
    held_trend,
    refuse_unless_zero,
)
from .encoding import Encoding
from .inputs import Roles, read_targets
from .prediction import PredictionMethods
from .stored import Solution
from .summary import Summary, delta_method


class SpatialRegressor(PredictionMethods):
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

    @abstractmethod
    def _fit(self, encoding: Encoding, data: Data, warm: dict[str, Any]) -> None:
        """Fit, and call `_keep`. `warm` has estimates to start from, by name, or is empty."""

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
                    "The model's covariance is not positive definite. Use a smaller nu or a "
                    "coarser mesh, free any fixed nugget or correlation, and check y for "
                    "absurd values."
                ) from error
        return self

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
