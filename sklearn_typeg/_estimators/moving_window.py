"""Local fits in overlapping windows."""

import os
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from .._checks import check_choice, check_number
from .._data.layout import Layout
from .._data.region import Region
from .._data.roles import Rows
from .._data.screening import screened
from .._data.table import Table
from .._data.targets import Targets, read_targets
from .._data.times import TimeColumn
from .._data.trend import Aliasing
from .._distribution import PredictiveDistribution
from .._families.family import Family
from .._families.normal import Normal, positive_values
from .._fitted.peaks import warn_of_peaks
from .._mesh import GEOMETRIES
from .._storage.checkpoints import Checkpoints
from .._terms.conditional import edges_of
from .._terms.effects import OF_LEVELS
from .._typing import Array
from .._warnings import collecting
from .._windows.fitted import FittedWindows
from .._windows.layout import WindowLayout, WindowRows
from .._windows.parallel import run
from .._windows.table import report, window_table
from .._windows.tiling import Tiling, default_side
from .arguments import Arguments, Choices
from .base import Regressor, squeezed
from .conditional_matern import ConditionalMaternRegressor
from .matern_family import MaternRegressor
from .seasonal_trend import SeasonalTrendRegressor
from .spatial import SpatialRegressor


class MovingWindowRegressor(Regressor):
    """Fit a spatial estimator separately in boxes of about equal area, for non-stationary data.

    Each box is fitted on its own rows and those within a margin. Predictions are mixtures of
    the neighbouring windows', with weights that fade out a quarter of a side beyond each box.
    Where no fitted window reaches, they fall back, with a warning, on a normal distribution with
    the mean and spread of the ten nearest training values.

    Windows run through joblib, so ``joblib.parallel_config(backend="dask")`` sends them to a
    cluster. Each task carries only its window's rows.

    Parameters
    ----------
    estimator : estimator
        Any of this package's spatial regressors. Its `coords`, `time` and `replicate` refer to X.
    window : float, optional
        The side of a box, in the coordinates' units, or kilometres on the sphere (10 degrees of
        latitude are 1,112 km). By default a typical box holds about 200 rows.
    margin : float, optional
        How far beyond its box a window takes rows; by default half a side.
    min_samples : int, default=50
        Windows with fewer values of any output are skipped.
    trend : regressor, optional
        Fitted to each output in each window, and removed before the spatial fit. A
        `SeasonalTrendRegressor` gets the coordinates and its time column, which the spatial
        estimator then does not see. Any other regressor gets the coordinates and covariates.
    checkpoint_dir : path, optional
        Finished windows are saved here, and a later fit with the same rows and settings reuses
        them. They are pickles, so use only a folder that you trust.
    geometry : {"euclidean", "lonlat"}, optional
        The geometry of the boxes, the estimator and the trend. By default it is the estimator's.
    n_jobs : int, optional
        The number of windows to fit or predict at once. The result does not depend on it.
    verbose : int, default=0
        Show a progress bar.

    Attributes
    ----------
    windows_ : dict of ndarray
        Columns with a row for each window that holds any data, ready for ``pandas.DataFrame``:
        the box, ``n_samples``, ``status`` ("fitted", "skipped" or "failed"), ``message``,
        ``converged``, and the parameters, suffixed by output if there are several.
    estimators_ : list
        Each window's fitted estimator, or None. Their columns are the coordinates, the
        covariates, any time as numbers, any exposure, and any replicate's number.
    converged_ : bool
        Whether every fitted window converged.
    window_, margin_ : float
        The side of a box and the margin that were used.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        The names of the columns of X, if X was a DataFrame.
    crs_ : str or None
        The coordinate reference system as well-known text, if X was a GeoDataFrame.
    """

    _choices: ClassVar[Choices] = {"geometry": (None, *GEOMETRIES)}
    _fitted: FittedWindows

    def __init__(
        self,
        estimator: Any,
        *,
        window: float | None = None,
        margin: float | None = None,
        min_samples: int = 50,
        trend: Any = None,
        checkpoint_dir: str | os.PathLike[str] | None = None,
        geometry: str | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.window = window
        self.margin = margin
        self.min_samples = min_samples
        self.trend = trend
        self.checkpoint_dir = checkpoint_dir
        self.geometry = geometry
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: ArrayLike, y_err: ArrayLike | None = None) -> Self:
        """Fit every window. X, y and y_err are as in `MaternSPDERegressor.fit`.

        A window that fails is reported by a warning and in `windows_`, and the rest are kept.
        """
        table = self._begin_fit(X)
        arguments = self.estimator._arguments()
        arguments = replace(arguments, geometry=self.geometry or arguments.geometry)
        targets, (rows, season) = read_targets(y, y_err, table.n_rows), self._rows(table, arguments)
        layout, family = self._layout(rows, season, arguments), arguments.family_class
        self._screen(table, rows.roles, arguments.categories(rows))
        if season is not None and season != layout.time:
            self._times.append(replace(TimeColumn.of(table, season, True), span=None))
        family.check(targets, family.exposure_in(table, layout.exposure))
        targets = screened(table, layout.coords, layout.spherical, targets, arguments.is_robust)
        tiling = self._tiling(layout, layout.read(table), targets)
        estimator, trend = self._for_layout(layout, rows, arguments, targets.names)
        region = Region.read(arguments.domain, table, layout.coords)
        with collecting():
            specification = self.estimator._specification(arguments, rows, targets)
        families = [model.family for model in specification.joint]
        exposure = family.exposure_in(table, layout.exposure)
        bounds = self._share_bounds(estimator, families, targets)
        tasks = tiling.tasks(estimator, trend, targets, self.min_samples)
        store = None if self.checkpoint_dir is None else Checkpoints(self.checkpoint_dir)
        done = run(tasks, store, self.n_jobs, self.verbose)
        aliasing = Aliasing.of(
            table,
            table.complete([k for k in layout.covariates if k not in (layout.levels or {})]),
            targets.by_output,
        )
        windows = [done.get(box) for box in range(len(tiling.boxes))]
        fitted = FittedWindows(
            tiling,
            windows,
            targets.values,
            aliasing,
            bounds,
            region,
            families[0].started(targets, exposure),
        )

        self.estimators_ = [window and window.estimator for window in fitted.windows]
        self.windows_ = window_table(fitted)
        self.converged_ = report(self.windows_, windows, self.min_samples)
        self._fitted = fitted
        warn_of_peaks(fitted.errors, targets)
        return self

    def predict(self, X: ArrayLike, return_std: bool = False, include_noise: bool = True) -> Any:
        """Predict the mean, and optionally the standard deviation.

        The arguments are those of the estimator's ``predict``. There is no ``return_cov``,
        because separate windows define no joint distribution.
        """
        table = self._read(X)
        moments = self._fitted.moments(
            table, "std" if return_std else "mean", include_noise, self.n_jobs
        )
        mean, std = (squeezed(moment, 1) for moment in moments)
        return (mean, std) if return_std else mean

    def predict_distribution(
        self, X: ArrayLike, include_noise: bool = True
    ) -> PredictiveDistribution:
        """The mixture of the neighbouring windows' predictive distributions."""
        table = self._read(X)
        return self._fitted.distribution(table, include_noise, self.n_jobs)

    def loo_distribution(self, by: str = "site") -> PredictiveDistribution:
        """The distribution of each training value given the others, in the window of its box.

        The window's parameters and trend are held at their estimates.

        Parameters
        ----------
        by : {"site", "value"}, default="site"
            Leave out a whole row at a time, or one output of a row.

        Returns
        -------
        PredictiveDistribution
        """
        check_choice("by", by, ("site", "value"))
        check_is_fitted(self)
        return self._fitted.leave_one_out(by == "site", self.n_jobs)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        is_ours = isinstance(self.estimator, SpatialRegressor)
        tags.input_tags.allow_nan = is_ours and get_tags(self.estimator).input_tags.allow_nan
        return tags

    def _check_arguments(self) -> None:
        if not isinstance(self.estimator, SpatialRegressor):
            raise ValueError(
                "estimator must be one of this package's spatial regressors, such as "
                f"MaternSPDERegressor(); got {self.estimator!r}."
            )
        self.estimator._check_arguments()
        if self.trend is not None:
            self.estimator._arguments().check_normal("A trend in moving windows")
        if not (self.trend is None or hasattr(self.trend, "fit")):
            raise ValueError(f"trend must be a regressor or None; got {self.trend!r}.")
        if self.window is not None:
            check_number("window", self.window, Real, 1e-300)
        super()._check_arguments()

    def _share_bounds(
        self, estimator: SpatialRegressor, families: list[Family], targets: Targets
    ) -> Array | None:
        """Give `estimator` the censoring bounds of all the data, and return predictions' limits.

        A window cannot find the bounds alone, as it may hold no values at a bound, or nothing else.
        The limits have shape (2, n_outputs), and are None if there are none, as for the residuals
        of a trend.
        """
        normal = [cast(Normal, family) for family in families if family.has_residuals]
        if not normal:
            return None
        logarithmic = np.array([warp.kind == "log" for family in normal for warp in family.warps])
        if self.trend is not None:
            if logarithmic.any() or any("bounds" in family.optional for family in normal):
                raise ValueError(
                    "With a trend the estimator is fitted to residuals, which are neither positive "
                    "nor bounded. Drop the trend, or else the estimator's warp='log' and bounds."
                )
            return None
        bounds = np.hstack([family.with_bounds(targets).limits for family in normal])
        if np.isfinite(bounds).any():
            estimator._with(bounds=bounds.tolist())
        if logarithmic.any():
            positive_values(targets, bounds)
            bounds[0] = np.where(logarithmic, np.maximum(bounds[0], 0), bounds[0])
        return bounds if np.isfinite(bounds).any() else None

    def _rows(self, table: Table, arguments: Arguments) -> tuple[Rows, int | None]:
        """X as the spatial estimator sees it, and the column of a seasonal trend's times."""
        rows, season = Rows.of(table, arguments.columns), None
        roles = rows.roles
        if isinstance(self.trend, SeasonalTrendRegressor):
            season = next(iter(roles.covariates), None) if roles.time is None else roles.time
            if self.trend.time is not None:
                season = table.position(self.trend.time, "trend's time")
        covariates = [k for k in roles.covariates if k != season]
        return replace(rows, roles=replace(roles, covariates=covariates)), season

    def _layout(self, rows: Rows, season: int | None, arguments: Arguments) -> WindowLayout:
        """The columns of X that each window's task carries, and the levels of any categories."""
        table, roles, levels = rows.table, rows.roles, None
        seasonal = isinstance(self.trend, SeasonalTrendRegressor)
        # Any other trend would take the categories' numbers for amounts.
        if isinstance(self.estimator, MaternRegressor) and (self.trend is None or seasonal):
            kinds = zip(roles.covariates, arguments.kinds(rows))
            levels = {k: table.labels(k).levels() for k, kind in kinds if kind in OF_LEVELS}
        else:
            table.refuse_text(roles.covariates)
        return WindowLayout(
            **Layout.fields_of(table, roles),
            covariates=roles.covariates,
            levels=levels,
            seasonal=seasonal,
            season=season,
            spherical=rows.spherical,
        )

    def _tiling(self, layout: WindowLayout, rows: WindowRows, targets: Targets) -> Tiling:
        """Divide the rows that hold any value among windows, and set `window_` and `margin_`."""
        used = np.flatnonzero(~np.isnan(targets.by_output).all(axis=1))
        coordinates = layout.coordinates(rows)[used]
        self.window_ = float(self.window or default_side(coordinates, layout.spherical))
        self.margin_ = self.window_ / 2 if self.margin is None else float(self.margin)
        return Tiling.of(layout, rows, used, self.window_, self.margin_)

    def _for_layout(
        self, layout: WindowLayout, rows: Rows, arguments: Arguments, outputs: list[str]
    ) -> tuple[SpatialRegressor, Any]:
        """The estimator and the trend, with arguments that suit a window's plain arrays.

        Those arrays have no names, so columns and outputs are referred to by position.
        """
        geometry = "lonlat" if layout.spherical else "euclidean"
        estimator, trend = clone(self.estimator)._with(geometry=geometry), self.trend
        layout.adapt(estimator, rows.table, len(layout.covariates))
        if layout.levels or isinstance(arguments.effects, Mapping):
            kinds = arguments.kinds(rows)
            if set(kinds) & set(OF_LEVELS) and not layout.levels:
                raise ValueError(
                    "A regressor as the windows' trend cannot take categories. Drop it."
                )
            effects = dict(enumerate(kinds, len(layout.coords)))
            if arguments.given:
                named = arguments.effects if isinstance(arguments.effects, Mapping) else ()
                places = [layout.covariates.index(rows.table.position(x, "effects")) for x in named]
                effects = {len(layout.coords) + j: kinds[j] for j in places}
                estimator._with(specification=layout.numbering_levels(arguments.given))
            estimator._with(effects=effects or arguments.effects)
        if (
            isinstance(estimator, ConditionalMaternRegressor)
            and estimator.parents is not None
            and outputs
        ):
            children, parents = edges_of(estimator.parents, outputs, len(outputs)).T
            estimator.parents = {k: parents[children == k].tolist() for k in range(len(outputs))}
        if layout.seasonal:
            trend = clone(trend)._with(coords=layout.roles(0).coords, time=None, geometry=geometry)
        return estimator, trend
