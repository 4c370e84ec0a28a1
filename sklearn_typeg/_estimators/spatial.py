"""The public methods of an estimator that has one spatial model."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from .._checks import check_choice, check_number
from .._data.counts import check_counts, exposure_of
from .._data.encoding import Encoding
from .._data.region import Region
from .._data.roles import field_roles
from .._data.samples import Stacking
from .._data.screening import screened
from .._data.table import Roles, Table
from .._data.targets import read_targets
from .._data.training import Source, Training
from .._data.trend import held_trend
from .._description.parts import Anisotropy
from .._distribution import PredictiveDistribution
from .._fitted.attributes import attributes, finished
from .._fitted.forecast import warn_of_outside
from .._fitted.interface import SingleField, single_field
from .._fitted.model import FittedModel
from .._fitted.summary import Summary, summarise
from .._fitted.terms import TermPrediction
from .._inference.prediction.predictor import Solved
from .._inference.problem import Settings
from .._mesh import Mesh, to_user
from .._runtime import our_threads, random_generator
from .._typing import Array, Values
from .._warnings import warn
from .base import Estimator, Regressor, squeezed
from .many_outputs import check_dependent_count, fit_each_output


class SpatialRegressor(Regressor, ABC):
    """A subclass's `fit` describes its model, has it solved, and hands the result to `keep`."""

    coords: Any
    replicate: int | str | None
    geometry: str
    fit_intercept: bool
    fixed: Mapping[str, Any] | None
    max_iter: int
    tol: float
    warm_start: bool
    n_jobs: int | None
    verbose: int
    # What an estimator that lacks one of these arguments does without it.
    time: int | str | None = None
    domain: Any = None
    bounds: Any = False
    effects: Any = None
    specification: str | None = None
    family: str = "normal"
    exposure: int | str | None = None
    warp: str | bool | None = False
    mesh: Any = None
    solver: str = ""
    _fitted: SingleField
    _any_dimension: ClassVar[bool] = False
    _type_g: ClassVar[bool] = False
    """Whether it has heavy tails, which withstand wild values, and a `gaussian_` fit beside it."""
    _shared_anisotropy: Anisotropy | None = None
    """In the copy that fits one of many outputs, the anisotropy of them all."""
    _title: str = ""
    """In a copy that works for an estimator of another class, the name of that."""

    @abstractmethod
    def fit(self, X: ArrayLike, y: ArrayLike, y_err: ArrayLike | None = None) -> Self:
        """Estimate the parameters, and condition the field on the data.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Coordinates, any times or replicate labels, and any covariates. The points of a
            GeoDataFrame are its coordinates.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            In a 2-D `y`, NaN means that an output was not measured in that row.
        y_err : array-like shaped like y, optional
            Known standard deviations of the measurements; their variance adds to the nugget's.

        Returns
        -------
        self
        """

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
            Whether the spread is that of a new measurement, or else of the field. Under a warp or
            bounds, this also moves the mean.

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
            Whether it is that of a new measurement, or else of the field.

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
            Whether to draw new measurements, or else the field.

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

        It is that at one time, without the sites' own effects, and far from any shore.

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
        """What was chosen automatically, and the estimates with their asymptotic standard errors.

        Parameters
        ----------
        standard_errors : bool, default=True
            A type G model simulates them at the first call, which usually takes a fit or two,
            and far longer for G1 and G2. False leaves them out.

        Returns
        -------
        Summary
            It prints as a table, and has the dicts ``estimates`` and ``standard_errors``.
        """
        return summarise(single_field(self), type(self).__name__, standard_errors)

    def _effect_kinds(self, table: Table, roles: Roles, held: Array) -> list[str] | None:
        """Each covariate's kind of effect; None if the estimator has only plain slopes."""
        table.refuse_text(roles.covariates)
        return None

    def _keep_output(self, k: int, p: int) -> None:
        """Cut the arguments that have an entry for each of p outputs down to those of output k."""

    def _gaussian_estimator(self) -> Any:
        """The `MaternSPDERegressor` that shares these arguments; None outside that family."""
        return None

    def _fit_separately(
        self, X: ArrayLike, y: ArrayLike, y_err: ArrayLike | None, censored: Any = None
    ) -> Self:
        """The fit of `many` outputs that the model holds independent."""
        last = self._last_fit()
        table = self._begin_fit(X)
        fit_each_output(self, X, table, read_targets(y, y_err, table.n_rows, censored), last)
        return self

    def _training(
        self, X: ArrayLike, y: ArrayLike, y_err: ArrayLike | None
    ) -> AbstractContextManager[Training]:
        """The data of a fit, which runs inside this block."""
        return fitting(self._source(X, y, y_err))

    def _source(
        self, X: ArrayLike, y: ArrayLike, y_err: ArrayLike | None, censored: Any = None
    ) -> Source:
        """Begin a fit, and read and check its data."""
        last = self._last_fit()
        table = self._begin_fit(X)
        targets = read_targets(y, y_err, table.n_rows, censored)
        roles = field_roles(table, self)
        geometry = table.geometry(self.geometry)
        self._screen(table, roles, self.effects)
        if counted := self.family != "normal":
            exposure = exposure_of(table, roles.exposure, self.family == "binomial")
            check_counts(targets, exposure, self.family)
        robust = self._type_g and not counted
        targets = screened(table, roles.coords, geometry == "lonlat", targets, robust)
        held = held_trend(
            self.fixed or {}, self.fit_intercept, targets.n_outputs, len(roles.covariates)
        )
        region = Region.read(self.domain, table, roles.coords)
        kinds = self._effect_kinds(table, roles, held)
        source = Source(
            table, roles, geometry, targets, held, self._type_g, start_of(last), region, kinds
        )
        stacking = Stacking.of(table, roles, kinds, targets.by_output, geometry == "lonlat")
        if counted or stacking is None:  # The counts of one sample share no noise.
            return source
        return replace(source, targets=stacking.joined(targets), stacking=stacking)

    def _last_fit(self) -> SingleField | None:
        """The one to start from."""
        return self._fitted if self.warm_start and self.__sklearn_is_fitted__() else None

    def _draw(
        self, X: ArrayLike, count: int, random_state: Any, noisy: bool, conditional: bool
    ) -> Array:
        check_number("n_samples", count, Integral, 1)
        with forecast_at(self, X) as forecast:
            draws = forecast.draws(count, random_generator(random_state), noisy, conditional)
        return squeezed(draws, 1)


@contextmanager
def forecast_at(estimator: Estimator, X: ArrayLike) -> Iterator[Any]:
    """The predictions at X, followed by a warning if some of its points were far away."""
    table = estimator._read(X)
    forecast = single_field(estimator).at(table)
    yield forecast
    warn_of_outside(forecast.n_outside, table.n_rows)


def terms_at(estimator: Estimator, X: ArrayLike) -> dict[str | int, TermPrediction]:
    """Those of the linear predictor, shaped like predictions."""
    table = estimator._read(X)
    terms = single_field(estimator).terms(table)
    return {name: TermPrediction(*(squeezed(x, 1) for x in own)) for name, own in terms.items()}


@contextmanager
def fitting(source: Source) -> Iterator[Training]:
    """The data of one joint fit, which runs inside this block."""
    check_dependent_count(source.targets.n_outputs)
    with our_threads():
        try:
            yield source.training()
        except np.linalg.LinAlgError as error:
            raise ValueError(
                "The model's covariance is not positive definite. Use a smaller nu or a coarser "
                "mesh, free any fixed nugget or correlation, and check y for absurd values."
            ) from error


def start_of(last: SingleField | None) -> tuple[Encoding, Values] | None:
    """What a joint fit can use of the `last` one."""
    return (last.encoding, last.estimates) if isinstance(last, FittedModel) else None


def settings_of(estimator: SpatialRegressor) -> Settings:
    """How an estimator's arguments say that its fit should run."""
    return Settings(
        solver=estimator.solver or "auto",
        max_iter=estimator.max_iter,
        tol=estimator.tol,
        n_jobs=estimator.n_jobs,
        verbose=estimator.verbose,
    )


def keep(estimator: SpatialRegressor, encoding: Encoding, solved: Solved) -> FittedModel:
    """Give an estimator its fitted model and its public attributes."""
    estimator._fitted = fitted = finished(encoding, solved, estimator.fixed)
    public, mesh = attributes(fitted), solved.solution.description.mesh
    if (given := estimator.mesh) is not None:
        own = isinstance(given, Mesh)
        public["mesh"] = mesh and (given if own else to_user(mesh, encoding.frame))
    for name, value in public.items():
        setattr(estimator, f"{name}_", value)
    if not solved.solution.converged and solved.solution.n_iter >= estimator.max_iter:
        warn(
            f"{estimator._title or type(estimator).__name__} did not converge in "
            f"max_iter={estimator.max_iter} iterations. Raise max_iter or tol.",
            ConvergenceWarning,
        )
    return fitted
