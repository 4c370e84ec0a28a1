"""Local fits in overlapping windows."""

import os
import pickle
import warnings
from collections.abc import Iterator
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, FitFailedWarning
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted

from .._distribution import PredictiveDistribution
from .._mesh import EARTH_RADIUS, GEOMETRIES
from .._mesh.boxes import Boxes
from .._mesh.frame import to_vectors
from .._runtime import progress
from .._typing import Array
from .arguments import Choices, check_arguments, check_choice, check_number
from .base import SpatialRegressor
from .blending import Part, mixture, neighbour_average, taper
from .checkpoint import Checkpoints
from .inputs import Roles, Table, read_targets
from .regressor import Regressor, squeezed
from .seasonal_trend import SeasonalTrendRegressor
from .window_table import window_table
from .window_task import Rows, Task, leave_out_window, light_copy, predict_window

_BLEND = 0.25
"""How far beyond its box a window's predictions count, in sides."""
_ROWS_PER_BOX = 200
_CHUNK = 200_000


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
        Any of this package's spatial estimators. Its `coords` and `replicate` refer to X.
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
        For the boxes, the estimator and the trend. By default it is the estimator's.
    n_jobs : int, optional
        Windows at once. The result does not depend on it.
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
        covariates, and any replicate's number.
    converged_ : bool
        Whether every fitted window converged.
    window_, margin_ : float
        The lengths used.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X was a DataFrame.
    """

    _choices: ClassVar[Choices] = {"geometry": (None, *GEOMETRIES)}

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
        """Fit every window. The arguments are those of the estimator's ``fit``.

        A window that fails is reported by a warning and in `windows_`, and the rest are kept.
        """
        table = self._begin_fit(X)
        values, errors = read_targets(y, y_err, table.n_rows)
        layout, estimator, trend = self._plan(table, y)
        rows, coordinates = _read(table, layout)
        points = _cartesian(coordinates, layout["spherical"])
        self.window_ = float(self.window or _default_side(points, coordinates.shape[1]))
        self.margin_ = self.window_ / 2 if self.margin is None else float(self.margin)

        boxes = Boxes.covering(coordinates, self.window_, layout["spherical"])
        members = boxes.near(coordinates, self.margin_)
        occupied = np.flatnonzero([len(own) for own, _ in members])
        boxes, members = boxes[occupied], [members[box] for box in occupied]
        measured = ~np.isnan(values).reshape(table.n_rows, -1)
        longitudes = boxes.centres[:, 0].tolist() if boxes.spherical else [None] * len(boxes)
        tasks = {
            box: Task(estimator, trend, rows[own], values[own], errors[own], longitudes[box])
            for box, (own, _) in enumerate(members)
            if measured[own].sum(axis=0).min() >= self.min_samples
        }
        finished = dict(self._run(tasks))
        results = [finished.get(box) for box in range(len(boxes))]

        home = np.full(table.n_rows, -1)
        for box, (own, distance) in enumerate(members):
            home[own[distance == 0]] = box
        self.estimators_ = [result and result["estimator"] for result in results]
        self.windows_ = window_table(boxes, [len(own) for own, _ in members], results)
        self._report_windows()
        self._solution: dict[str, Any] = layout | {
            "boxes": vars(boxes),
            "results": results,
            "members": [own for own, _ in members],
            "home": home,
            "rows": vars(rows),
            "points": points,
            "y": values,
        }
        return self

    def predict(self, X: ArrayLike, return_std: bool = False, include_noise: bool = True) -> Any:
        """Predict the mean, and optionally the standard deviation.

        The arguments are those of the estimator's ``predict``. There is no ``return_cov``,
        because separate windows define no joint distribution.
        """
        rows, coordinates = self._read(X)
        what, moments, uncovered = "std" if return_std else "mean", [], 0
        for some in np.array_split(np.arange(len(coordinates)), len(coordinates) // _CHUNK + 1):
            parts, count = self._parts(rows[some], coordinates[some], what, include_noise)
            blend, uncovered = PredictiveDistribution(*mixture(parts, len(some))), uncovered + count
            moments.append([blend.mean(), blend.std()])
        _warn_of_fallback(uncovered, len(coordinates))
        mean, std = (squeezed(moment, 1) for moment in np.concatenate(moments, axis=1))
        return (mean, std) if return_std else mean

    def predict_distribution(
        self, X: ArrayLike, include_noise: bool = True
    ) -> PredictiveDistribution:
        """The mixture of the neighbouring windows' predictive distributions."""
        rows, coordinates = self._read(X)
        parts, uncovered = self._parts(rows, coordinates, "distribution", include_noise)
        _warn_of_fallback(uncovered, len(coordinates))
        return self._distribution(parts, len(coordinates))

    def loo_distribution(self, by: str = "site") -> PredictiveDistribution:
        """Each training row left out of the window of its own box, with parameters and trend held.

        Parameters
        ----------
        by : {"site", "value"}, default="site"

        Returns
        -------
        PredictiveDistribution
        """
        check_is_fitted(self)
        check_choice("by", by, ("site", "value"))
        stored, windows = self._solution, list(self._own_rows())
        rows, covered = Rows(**stored["rows"]), np.zeros(len(stored["y"]), bool)
        outcomes = Parallel(self.n_jobs)(
            delayed(leave_out_window)(result, rows[index], own, by)
            for result, index, own in windows
        )
        parts: list[Part] = []
        for (_, index, _), outcome in zip(windows, outcomes):
            parts.append((index, np.ones(len(index)), outcome))
            covered[index] = True
        if len(rest := np.flatnonzero(~covered)):
            parts.append((rest, np.ones(len(rest)), self._fallback(stored["points"][rest], True)))
        _warn_of_fallback(len(rest), len(covered))
        return self._distribution(parts, len(covered))

    def _begin_fit(self, X: ArrayLike) -> Table:
        if not isinstance(self.estimator, SpatialRegressor):
            raise ValueError(
                "estimator must be one of this package's spatial regressors, such as "
                f"MaternSPDERegressor(); got {self.estimator!r}."
            )
        check_arguments(self.estimator.get_params(), self.estimator._choices)
        if not (self.trend is None or hasattr(self.trend, "fit")):
            raise ValueError(f"trend must be a regressor or None; got {self.trend!r}.")
        if self.window is not None:
            check_number("window", self.window, Real, 1e-300)
        return super()._begin_fit(X)

    def _plan(self, table: Table, y: Any) -> tuple[dict[str, Any], SpatialRegressor, Any]:
        """Which columns go where, and the estimators as they apply to those columns."""
        geometry = self.geometry or self.estimator.geometry
        roles = Roles.of(table, self.estimator.coords, self.estimator.replicate)
        trend, time, own = self.trend, None, list(range(len(roles.coords)))
        if isinstance(trend, SeasonalTrendRegressor):
            time = next(iter(roles.covariates), None)
            time = time if trend.time is None else table.position(trend.time, "trend's time")
            trend = clone(trend).set_params(coords=own, time=None, geometry=geometry)
        label = None if roles.replicate is None else -1
        estimator = clone(self.estimator).set_params(coords=own, replicate=label, geometry=geometry)
        layout = {
            "coords": roles.coords,
            "covariates": [column for column in roles.covariates if column != time],
            "replicate": roles.replicate,
            "labels": table.distinct_labels(roles.replicate, np.arange(table.n_rows)),
            "seasonal": isinstance(trend, SeasonalTrendRegressor),
            "time": time,
            "spherical": geometry == "lonlat",
        }
        return layout, estimator._for_unnamed_outputs(list(getattr(y, "columns", []))), trend

    def _run(self, tasks: dict[int, Task]) -> Iterator[tuple[int, dict[str, Any]]]:
        checkpoints, waiting = Checkpoints(self.checkpoint_dir), []
        keys = {box: checkpoints.key(task) for box, task in tasks.items()}
        with progress(self.verbose, "Windows", len(tasks)) as bar:
            for box in tasks:
                if (result := checkpoints.load(keys[box])) is None:
                    waiting.append(box)
                else:
                    bar.update()
                    yield box, result
            waiting.sort(key=lambda box: -len(tasks[box].y))  # The slowest first.
            parallel = Parallel(self.n_jobs, return_as="generator_unordered", batch_size=1)
            for box, payload in parallel(delayed(_numbered)(box, tasks[box]) for box in waiting):
                result = pickle.loads(payload)
                if result["estimator"] is not None:
                    checkpoints.save(keys[box], payload)
                bar.update()
                yield box, result

    def _report_windows(self) -> None:
        status, messages = self.windows_["status"], self.windows_["message"]
        fitted, failed = status == "fitted", status == "failed"
        if failed.any():
            text = f"{failed.sum()} of {(fitted | failed).sum()} windows failed, the first with "
            if not fitted.any():
                raise ValueError(text + messages[failed][0])
            text += f"{messages[failed][0]} See windows_['message']."
            warnings.warn(text, FitFailedWarning, stacklevel=3)
        elif not fitted.any():
            warnings.warn(
                f"No window has min_samples={self.min_samples} values of every output, so all "
                "predictions will be the fallback. Raise window or margin, or lower min_samples.",
                stacklevel=3,
            )
        elif all("No spatial structure" in message for message in messages[fitted]):
            warnings.warn(messages[fitted][0], stacklevel=3)
        if stuck := int((fitted & ~self.windows_["converged"]).sum()):
            text = f"{stuck} window(s) did not converge. Raise the estimator's max_iter or tol."
            warnings.warn(text, ConvergenceWarning, stacklevel=3)
        self.converged_ = not stuck

    def _read(self, X: ArrayLike) -> tuple[Rows, Array]:
        check_is_fitted(self)
        return _read(Table(self, X, reset=False), self._solution)

    def _parts(
        self, rows: Rows, coordinates: Array, what: str, noisy: bool
    ) -> tuple[list[Part], int]:
        """Each window's share of the predictions, and how many rows need the fallback."""
        stored, width = self._solution, _BLEND * self.window_
        fitted = np.flatnonzero(self.windows_["status"] == "fitted")
        found = zip(fitted, Boxes(**stored["boxes"])[fitted].near(coordinates, width))
        near = [(box, own, taper(distance, width)) for box, (own, distance) in found if len(own)]
        outcomes = Parallel(self.n_jobs)(
            delayed(predict_window)(stored["results"][box], rows[own], what, noisy)
            for box, own, _ in near
        )
        parts: list[Part] = [(own, share, one) for (_, own, share), one in zip(near, outcomes)]
        lacking = np.ones(len(coordinates))
        for own, share, _ in parts:
            lacking[own] -= share
        # The fallback comes in only once the windows' weights are half gone.
        if len(rest := np.flatnonzero(lacking > 0.5)):
            points = _cartesian(coordinates[rest], stored["spherical"])
            parts.append((rest, 2 * lacking[rest] - 1, self._fallback(points, False)))
        return parts, len(rest)

    def _fallback(self, points: Array, skip_self: bool) -> tuple[Array, Array, Array]:
        training = self._solution["points"], self._training_values()
        return neighbour_average(*training, points, self.window_, skip_self)

    def _distribution(self, parts: list[Part], n_rows: int) -> PredictiveDistribution:
        arrays = mixture(parts, n_rows)
        return PredictiveDistribution(
            *(x[:, 0] if self._solution["y"].ndim == 1 else x for x in arrays)
        )

    def _own_rows(self) -> Iterator[tuple[dict[str, Any], Array, Array]]:
        """Each fitted window, the rows in its box, and the mask of them among its rows."""
        stored = self._solution
        for box, (result, members) in enumerate(zip(stored["results"], stored["members"])):
            own = stored["home"][members] == box
            if result and result["estimator"] is not None and own.any():
                yield result, members[own], own

    def _training_values(self) -> Array:
        return self._solution["y"].reshape(len(self._solution["y"]), -1)

    def _latent_draws(self, count: int, rng: np.random.Generator) -> Array:
        draws = [light_copy(one)._latent_draws(count, rng, own) for one, _, own in self._own_rows()]
        return np.concatenate(draws, axis=1)


def _numbered(box: int, task: Task) -> tuple[int, bytes]:
    return box, task.run()


def _read(table: Table, layout: dict[str, Any]) -> tuple[Rows, Array]:
    coordinates = table.numbers(layout["coords"])
    spatial = trend = np.hstack([coordinates, table.numbers(layout["covariates"])])
    if layout["seasonal"]:
        days = [] if layout["time"] is None else [table.days(layout["time"])]
        trend = np.column_stack([coordinates, *days])
    if layout["replicate"] is not None:
        spatial = np.column_stack([spatial, table.codes(layout["replicate"], layout["labels"])])
    return Rows(spatial, trend), coordinates


def _cartesian(coordinates: Array, spherical: bool) -> Array:
    return EARTH_RADIUS * to_vectors(coordinates) if spherical else coordinates


def _default_side(points: Array, dimension: int) -> float:
    """The side of a box that typically holds `_ROWS_PER_BOX` rows, or all if they are few."""
    whole = 1.01 * np.ptp(points, axis=0).max() or 1.0
    if len(points) < 4 * _ROWS_PER_BOX:
        return float(whole if dimension == points.shape[1] else 3 * EARTH_RADIUS)
    some = points[np.lexsort(points.T)[:: len(points) // 500]]
    radius = np.median(KDTree(points).query(some, [_ROWS_PER_BOX])[0])
    return float(np.clip(radius * (2, 1.77, 1.61)[dimension - 1], whole / 50, whole))


def _warn_of_fallback(count: int, total: int) -> None:
    if count:
        warnings.warn(
            f"{count / total:.1%} of the points ({count} of {total}) lie outside every fitted "
            "window, and fall back on the nearest training values. To cover them, raise window "
            "or margin, or lower min_samples.",
            stacklevel=3,
        )
