"""The estimators that have one spatial model: their fit, and their public methods."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from inspect import signature
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_choice, check_number
from .._data.roles import Rows
from .._data.screening import screened
from .._data.targets import Targets, read_targets
from .._distribution import PredictiveDistribution
from .._fitted.forecast import warn_of_outside
from .._fitted.interface import SingleField, single_field
from .._fitted.peaks import warn_of_peaks
from .._fitted.summary import Summary, summarise
from .._fitted.terms import TermPrediction
from .._fitting.fit import search_and_fit
from .._runtime import random_generator
from .._specification import AnySpecification
from .._typing import Array
from .._warnings import collecting
from .arguments import Arguments
from .attributes import public_attributes
from .base import Estimator, Regressor, squeezed


class SpatialEstimator(Estimator, ABC):
    """An estimator of one spatial model. A subclass says which specification it asks for."""

    warm_start: bool
    _fitted: SingleField
    _traits: ClassVar[Mapping[str, Any]] = {}
    """The fields of `Arguments` that the class decides, and not the user."""

    @abstractmethod
    def _specification(self, arguments: Arguments, rows: Rows, y: Targets) -> AnySpecification:
        """The model that the arguments ask for, with the choices that they leave open."""

    def _arguments(self) -> Arguments:
        """The constructor's arguments and the class's traits, as one record."""
        parameters = signature(type(self)).parameters
        defaults = {name: getattr(Arguments, name, None) for name in vars(self)}
        defaults |= {name: parameter.default for name, parameter in parameters.items()}
        return Arguments.of(vars(self), defaults, title=type(self).__name__, **self._traits)

    def _with_defaults(self, arguments: Arguments, rows: Rows, y: Targets) -> Arguments:
        """The arguments with any defaults that depend on the data."""
        return arguments

    def _check_arguments(self) -> None:
        super()._check_arguments()
        self._arguments().check_family()

    def _fit(self, X: ArrayLike, read_y: Callable[[int], Targets]) -> tuple[Rows, Targets]:
        """Read the data, search for a model, fit it, and set the fitted attributes.

        `read_y` takes the number of rows of X and gives the targets. Returns X and y as they were
        fitted.
        """
        last = self._fitted if self.warm_start and self.__sklearn_is_fitted__() else None
        table, arguments = self._begin_fit(X), self._arguments()
        y = read_y(table.n_rows)
        with collecting():  # Any warnings come again below.
            rows = Rows.of(table, arguments.columns)
        arguments = self._with_defaults(arguments, rows, y)
        arguments.check_exposure()
        rows, family = Rows.of(table, arguments.columns), arguments.family_class
        self._screen(table, rows.roles, arguments.categories(rows))
        family.check(y, family.exposure_in(table, rows.roles.exposure))
        y = screened(table, rows.roles.coords, rows.spherical, y, arguments.is_robust)
        specification = self._specification(arguments, rows, y)
        fitted = search_and_fit(specification, rows, y, arguments.settings, last)
        publish(self, fitted, arguments)
        warn_of_peaks(fitted.errors, y)
        return rows, y


class SpatialRegressor(Regressor, SpatialEstimator):
    """The public methods of a regressor that has one spatial model."""

    def fit(self, X: ArrayLike, y: ArrayLike, y_err: ArrayLike | None = None) -> Self:
        """Estimate the parameters, and condition the field on the data.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Coordinates, any times or replicate labels, and any covariates. The points of a
            GeoDataFrame are its coordinates. In the Matérn and type G estimators, a row with a
            polygon is about the average over it.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            In a 2-D `y`, NaN means that an output was not measured in that row.
        y_err : array-like shaped like y, optional
            Known standard deviations of the measurements; their variance adds to the nugget's.

        Returns
        -------
        self
        """
        self._fit(X, partial(read_targets, y, y_err))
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
            Whether to predict a new measurement, or else its expected value given the field. This
            changes the spread, and never the mean.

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
        with forecast_at(self, X) as forecast:
            if return_std:
                mean, std = forecast.mean_and_std(include_noise)
                return squeezed(mean, 1), squeezed(std, 1)
            if return_cov:
                mean, covariance = forecast.mean_and_covariance(include_noise)
                return squeezed(mean, 1), squeezed(covariance, 2)
            return squeezed(forecast.mean(include_noise), 1)

    def predict_distribution(
        self, X: ArrayLike, include_noise: bool = True
    ) -> PredictiveDistribution:
        """The full predictive distribution of each value.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
        include_noise : bool, default=True
            Whether to predict a new measurement, or else its expected value given the field.

        Returns
        -------
        PredictiveDistribution
        """
        with forecast_at(self, X) as forecast:
            return forecast.distribution(include_noise)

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
        check_choice("by", by, ("site", "value"))
        return single_field(self).leave_one_out(by == "site")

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
            Whether to draw new measurements, or else their expected values given the field.

        Returns
        -------
        ndarray of shape (n_rows, n_samples) or (n_rows, n_outputs, n_samples)
        """
        return self._draw(X, n_samples, random_state, include_noise, conditional=True)

    def simulate(
        self, X: ArrayLike, n_samples: int = 1, random_state: Any = None, include_noise: bool = True
    ) -> Array:
        """Draw from the fitted model, ignoring the data. The arguments are those of `sample_y`."""
        return self._draw(X, n_samples, random_state, include_noise, conditional=False)

    def covariance(self, lags: ArrayLike) -> Array:
        """The field's covariance function, without the nugget, any warp or any local scale.

        With `time`, it is the covariance between places at one time, without the sites' own
        effects. With a `domain`, it is the covariance far from the boundary.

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
        return single_field(self).covariance(np.atleast_1d(np.asarray(lags, dtype=float)))

    def summary(self, *, standard_errors: bool = True) -> Summary:
        """The model's equation, coefficients, tests, parameters and automatic choices.

        Parameters
        ----------
        standard_errors : bool, default=True
            Whether to give the parameters' asymptotic standard errors. A type G model simulates
            them at the first call, which usually takes as long as one or two fits, and far longer
            for G1 and G2. The coefficients have their standard errors either way.

        Returns
        -------
        Summary
            It prints as a report. ``pandas.DataFrame`` takes its ``coefficients``, which are slopes
            and differences between levels with 95% intervals, and its ``tests``, which have a
            p-value for each covariate. The dicts ``estimates`` and ``standard_errors`` hold the
            parameters.
        """
        return summarise(single_field(self), type(self).__name__, standard_errors)

    def _draw(
        self, X: ArrayLike, count: int, random_state: Any, noisy: bool, conditional: bool
    ) -> Array:
        """Draw `count` joint samples at X, given the training data if `conditional`."""
        check_number("n_samples", count, Integral, 1)
        with forecast_at(self, X) as forecast:
            draws = forecast.draws(count, random_generator(random_state), noisy, conditional)
        return squeezed(draws, 1)


@contextmanager
def forecast_at(estimator: Estimator, X: ArrayLike) -> Iterator[Any]:
    """Yield the `Forecast` at X, and afterwards warn if any rows were far from the data."""
    table = estimator._read(X)
    forecast = single_field(estimator).at(table)
    yield forecast
    warn_of_outside(forecast.n_outside, table.n_rows)


def terms_at(estimator: Estimator, X: ArrayLike) -> dict[str | int, TermPrediction]:
    """The mean and standard deviation of each term of the linear predictor at X, by name."""
    table = estimator._read(X)
    terms = single_field(estimator).terms(table)
    return {name: TermPrediction(*(squeezed(x, 1) for x in term)) for name, term in terms.items()}


def publish(estimator: SpatialEstimator, fitted: SingleField, arguments: Arguments) -> None:
    """Give an estimator its fitted model and its public attributes."""
    estimator._fitted = fitted
    for name, value in public_attributes(fitted, arguments).items():
        setattr(estimator, f"{name}_", value)
