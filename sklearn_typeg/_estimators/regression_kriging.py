"""Regression kriging: any scikit-learn regressor for the trend, and a field for the rest."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import check_cv
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._arrays import row_numbers
from .._checks import check_number
from .._data.layout import Layout
from .._data.plots import SiteClusters
from .._data.roles import Rows
from .._data.table import Roles, Table
from .._data.targets import Targets, read_targets
from .._distribution import PredictiveDistribution, Warp
from .._families.normal import Normal, positive_values
from .._fitted.kriging import FittedKriging, KrigingColumns, dealt
from .._fitted.summary import Summary
from .._fitting.draft import Draft
from .._fitting.pilot.values import settle_values
from .._fitting.problem import Settings
from .._model.choice import FEWEST_VALUES
from .._runtime import our_threads
from .._typing import Array
from .._warnings import NoStructureWarning, collecting, warn
from .arguments import Arguments
from .base import Regressor
from .matern_family import MaternRegressor
from .moving_window import MovingWindowRegressor
from .request import requested_matern
from .spatial import SpatialRegressor

_MOST_FURTHER = 100
"""The most covariates that the field gets beside the regressor's trend.

With more, fitting their effects would cost more than the regressor does.
"""


def _has_one_field(self: "RegressionKriging") -> bool:
    return isinstance(self.field, SpatialRegressor)


class RegressionKriging(Regressor):
    """Any regressor for the effect of the covariates, and a field for what it leaves.

    A flexible regressor fits its own training rows too well, so a field fitted to its residuals
    would be overconfident. Here each row's trend is predicted by a copy that has not seen it, and
    is given to the field as a covariate. The field thus learns how far to trust the trend, and its
    spread includes the trend's errors. If the field warps y, the trend is warped alike.

    A field whose `effects` are "auto", as a type G field's are by default, also gets up to 100
    covariates themselves, and adds whatever effects of theirs the regressor has missed.

    Parameters
    ----------
    regressor : regressor
        Any of scikit-learn's, or a pipeline. It gets every column of X but the field's
        `time` and `replicate`, in X's own types. The points of a GeoDataFrame become the columns
        ``geometry_x`` and ``geometry_y``. Each output has a copy of its own.
    field : estimator
        Any of this package's spatial regressors, with ``family="normal"``, or a
        `MovingWindowRegressor` of one. Its `coords`, `time` and `replicate` refer to X.
    cv : int or splitter, default=5
        The folds for the regressor's out-of-fold predictions. A number assigns whole sites to folds
        at random, with a fixed seed, or whole plots (tight clusters of sites) if there are any. A
        splitter must test every row once.

    Attributes
    ----------
    regressors_ : list
        The fitted copy of the regressor for each fold, or for a 2-D y such a list for each output.
        The trend at new points is the copies' mean prediction. Near a plot, it shifts towards the
        prediction of the copy that was trained without that plot.
    field_ : estimator
        The fitted field. Its columns are the coordinates, each output's trend, and any time and
        replicate as numbers, so its ``coef_`` is the weight on the trend.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        The names of the columns of X, if X was a DataFrame.
    crs_ : str or None
        The coordinate reference system as well-known text, if X was a GeoDataFrame.

    Examples
    --------
    >>> from sklearn.ensemble import RandomForestRegressor
    >>> from sklearn_typeg.datasets import load_meuse
    >>> meuse = load_meuse(as_frame=True).frame
    >>> X, y = meuse[["x", "y", "elev", "dist"]], meuse["zinc"]
    >>> model = RegressionKriging(RandomForestRegressor(20), MaternSPDERegressor()).fit(X, y)
    >>> mean, std = model.predict(X[:5], return_std=True)
    """

    _fitted: FittedKriging

    def __init__(self, regressor: Any, field: Any, *, cv: Any = 5) -> None:
        self.regressor = regressor
        self.field = field
        self.cv = cv

    def fit(self, X: ArrayLike, y: ArrayLike, y_err: ArrayLike | None = None) -> Self:
        """Fit the trend and then the field. X, y and y_err are as in `MaternSPDERegressor.fit`."""
        table = self._begin_fit(X)
        targets, spatial = read_targets(y, y_err, table.n_rows), _spatial(self.field)._arguments()
        geometry = self.field.geometry if isinstance(self.field, MovingWindowRegressor) else None
        roles = replace(spatial.columns, geometry=geometry or spatial.geometry).in_table(table)
        covariates = roles.covariates if targets.n_outputs > 1 else []
        columns = KrigingColumns(**Layout.fields_of(table, roles), covariates=covariates)
        field = clone(self.field)
        field.geometry = table.geometry(geometry or spatial.geometry)
        columns.adapt(_spatial(field), table, targets.n_outputs)
        spherical, coordinates = field.geometry == "lonlat", table.coordinates(roles.coords)
        self._screen(table, roles)

        by_number = isinstance(self.cv, Integral)
        plots = SiteClusters.of(coordinates, spherical, int(self.cv)) if by_number else None
        folds = self._folds(X, y, coordinates, plots)
        unseen, regressors = np.empty(targets.by_output.shape), []
        for k, values in enumerate(targets.by_output.T):
            regressors.append([self._trained(columns, table, train, values) for train, _ in folds])
            for regressor, (_, test) in zip(regressors[k], folds):
                unseen[test, k] = np.ravel(regressor.predict(columns.for_regressor(table, test)))

        warp = _likely_warp(field, columns.for_field(table, unseen), targets)
        columns = replace(columns, warp=warp, further=_further(field, table, roles, targets))
        with collecting() as caught:
            self.field_ = field.fit(columns.for_field(table, unseen), y, y_err)
        for message, category in caught.items():
            if category is not NoStructureWarning:  # The regressor may explain all the structure.
                warn(message, category)
        self.regressors_ = regressors[0] if targets.values.ndim == 1 else regressors
        self._fitted = FittedKriging(columns, regressors, self.field_, plots)
        return self

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = True,
    ) -> Any:
        """Predict the mean, and optionally the spread, as `MaternSPDERegressor.predict` does.

        The part of the trend's error that is independent between sites counts as noise.
        """
        inputs = self._field_input(X)
        if not return_cov:
            return self.field_.predict(inputs, return_std, include_noise=include_noise)
        if isinstance(self.field_, MovingWindowRegressor):
            raise ValueError("Moving windows define no joint distribution. Use return_std.")
        return self.field_.predict(inputs, return_std, return_cov, include_noise)

    def predict_distribution(
        self, X: ArrayLike, include_noise: bool = True
    ) -> PredictiveDistribution:
        """The full predictive distribution of each value."""
        inputs = self._field_input(X)
        return self.field_.predict_distribution(inputs, include_noise)

    def loo_distribution(self, by: str = "site") -> PredictiveDistribution:
        """The field's leave-one-out distribution of each training value.

        Each row's trend comes from the copy of the regressor that was trained without that row.
        """
        check_is_fitted(self)
        return self.field_.loo_distribution(by)

    @available_if(_has_one_field)
    def sample_y(
        self, X: ArrayLike, n_samples: int = 1, random_state: Any = None, include_noise: bool = True
    ) -> Array:
        """Draw jointly from the predictive distribution."""
        inputs = self._field_input(X)
        return self.field_.sample_y(inputs, n_samples, random_state, include_noise)

    @available_if(_has_one_field)
    def simulate(
        self, X: ArrayLike, n_samples: int = 1, random_state: Any = None, include_noise: bool = True
    ) -> Array:
        """Draw new fields about the fitted trend."""
        inputs = self._field_input(X)
        return self.field_.simulate(inputs, n_samples, random_state, include_noise)

    @available_if(_has_one_field)
    def covariance(self, lags: ArrayLike) -> Array:
        """The field's covariance function."""
        check_is_fitted(self)
        return self.field_.covariance(lags)

    @available_if(_has_one_field)
    def summary(self, *, standard_errors: bool = True) -> Summary:
        """The summary of `field_`, whose slope on the trend is the weight of the regressor."""
        check_is_fitted(self)
        summary = self.field_.summary(standard_errors=standard_errors)
        return summary.introduced(
            "The field of a RegressionKriging. Its numbered columns are not those of X: they hold "
            "the regressor's\npredictions, one for each output, so their slopes are its weights."
        )

    def __sklearn_tags__(self) -> Tags:
        tags, parts = super().__sklearn_tags__(), (self.regressor, self.field)
        tags.input_tags.allow_nan = all(
            isinstance(part, BaseEstimator) and get_tags(part).input_tags.allow_nan
            for part in parts
        )
        return tags

    def _field_input(self, X: ArrayLike) -> Table:
        """The table that the field predicts from: X's coordinates, with the regressor's trend."""
        table = self._read(X)
        return self._fitted.field_input(table)

    def _check_arguments(self) -> None:
        if not (hasattr(self.regressor, "fit") and hasattr(self.regressor, "predict")):
            raise ValueError(f"regressor must have fit and predict; got {self.regressor!r}.")
        if not isinstance(_spatial(self.field), SpatialRegressor):
            raise ValueError(
                "field must be one of this package's spatial regressors, such as "
                f"MaternSPDERegressor(); got {self.field!r}."
            )
        if isinstance(self.field, MovingWindowRegressor) and self.field.trend is not None:
            raise ValueError("The regressor is the trend, so give the windows trend=None.")
        if isinstance(getattr(_spatial(self.field), "effects", None), Mapping):
            raise ValueError(
                "The regressor has the covariates, so the field's effects cannot name any."
            )
        _spatial(self.field)._check_arguments()
        _spatial(self.field)._arguments().check_normal("RegressionKriging")

    def _folds(
        self, X: Any, y: Any, coordinates: Array, plots: SiteClusters | None
    ) -> list[tuple[Array, Array]]:
        """The positions of each fold's training and test rows.

        If `cv` is a number, the rows of a site or a plot stay in one fold. Otherwise the regressor
        could learn a site's level from the site's other rows.
        """
        if not isinstance(self.cv, Integral):
            folds = list(check_cv(self.cv).split(X, y))
            tested = np.sort(np.concatenate([test for _, test in folds]))
            if not np.array_equal(tested, np.arange(len(coordinates))):
                raise ValueError("cv must test every row exactly once, as KFold does.")
            return folds
        check_number("cv", self.cv, Integral, 2)
        site = row_numbers(coordinates) if plots is None else plots.nearest(coordinates)[0]
        site = site if site.any() else np.arange(len(site))
        fold = dealt(site.max() + 1, int(self.cv))[site]
        return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)]

    def _trained(self, columns: KrigingColumns, table: Table, rows: Array, y: Array) -> Any:
        """A clone of the regressor, fitted to those of `rows` where the output y was measured."""
        rows = rows[~np.isnan(y[rows])]
        return clone(self.regressor).fit(columns.for_regressor(table, rows), y[rows])


def _spatial(field: Any) -> Any:
    """The estimator whose arguments name the columns: `field`, or the one in its windows."""
    return field.estimator if isinstance(field, MovingWindowRegressor) else field


def _further(field: Any, table: Table, roles: Roles, targets: Targets) -> dict[int, str]:
    """The covariates that the field gets beside the trend, as kinds of effect by column.

    Only a field that shrinks its effects gets any, and only the columns that it can read. Trees
    turn a smooth effect into steps, which the field's effects then correct.
    """
    shrinks = isinstance(field, MaternRegressor) and field._arguments().usual_effect == "auto"
    if not shrinks or len(roles.covariates) > _MOST_FURTHER:
        return {}
    kinds, used = {}, ~np.isnan(targets.by_output)
    for column in roles.covariates:
        with suppress(ValueError):  # The regressor may take dates, free text or anything else.
            if table.is_categorical(column):
                kind, values = "category", table.places(column, [])
            else:
                table.refuse_text([column])
                kind, values = "auto", table.numbers([column], gaps=True)[:, 0]
            if used[~np.isnan(values)].sum(axis=0).min() >= FEWEST_VALUES:
                kinds[column] = kind
    return kinds


def _likely_warp(field: Any, X: Any, targets: Targets) -> Warp | None:
    """An approximation to the warp that the field will choose, or None if it can have none.

    The field's covariates act linearly on the warped scale, so the trend goes through this warp.
    """
    if not isinstance(spatial := _spatial(field), MaternRegressor):
        return None
    arguments = replace(spatial._arguments(), geometry=field.geometry)
    rows = Rows.of(X, arguments.columns)
    with collecting():
        specification = arguments.given or requested_matern(arguments, rows, targets)
        families = [
            cast(Normal, model.family.with_bounds(targets)) for model in specification.joint
        ]
    warp_kinds, limits = (
        [x.kind for family in families for x in family.warps],
        np.hstack([x.limits for x in families]),
    )
    if "log" in warp_kinds:
        least, centre, most = np.nanquantile(positive_values(targets, limits), [0, 0.5, 1], axis=0)
        # A regressor may predict zero or less, so its trend stops at the least value of y.
        return Warp(centre, 0 * centre, least, most, low=least, high=np.inf * most)
    if set(warp_kinds) == {"none"}:
        return None
    simple = Arguments(geometry=field.geometry, domain=arguments.domain, warp="auto")
    y = targets.with_values(targets.by_output, 0 * targets.errors)
    with collecting(), our_threads():
        draft = Draft.of(requested_matern(simple, rows, y), rows, y, Settings())
        warp = draft.through([settle_values]).specification.family.transform.warp
    straight = [kind == "none" for kind in warp_kinds]
    first, last = (np.where(straight, warp.centre, x) for x in (warp.first, warp.last))
    return replace(warp, first=first, last=last)
