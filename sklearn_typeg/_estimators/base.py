"""The base classes of all estimators: checking arguments, reading X, pickling and scoring."""

import inspect
from collections.abc import Collection
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .. import _storage
from .._data.screening import screen_columns
from .._data.table import Roles, Table
from .._data.targets import read_weights, read_y
from .._fitted.interface import Fitted
from .._public import reduce_publicly
from .._typing import Array
from .._warnings import warn
from .arguments import Choices, check_arguments


class SlopesAttribute:
    """The descriptor of `coef_`, which warns when a feature selector reads it.

    `coef_` has a slope for each covariate, but selectors expect one for each column of X.
    """

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is None or "coef_" not in vars(estimator):
            raise AttributeError("coef_ is set by fit, in the estimators that have a linear trend.")
        frame = inspect.currentframe()
        reader = frame.f_back.f_globals.get("__name__", "") if frame and frame.f_back else ""
        if reader.startswith("sklearn.feature_selection"):
            warn(
                "coef_ has no entries for the coordinates, so this selector would drop the wrong "
                "columns. If they are the first two, give RFE "
                "importance_getter=lambda model: np.r_[1e99, 1e99, model.coef_]."
            )
        return vars(estimator)["coef_"]

    def __set__(self, estimator: Any, value: Any) -> None:
        vars(estimator)["coef_"] = value

    def __delete__(self, estimator: Any) -> None:
        del vars(estimator)["coef_"]


class Estimator(BaseEstimator):
    """The base of every estimator. It reads X as a `Table`, and pickles in a numbered format."""

    _choices: ClassVar[Choices] = {}
    """The allowed values of this class's arguments, where they differ from the shared ones."""
    _takes_polygons: ClassVar[bool] = False
    _fitted: Fitted
    coef_: Any = SlopesAttribute()

    def _check_arguments(self) -> None:
        check_arguments(vars(self), self._choices)

    def _with(self, **arguments: Any) -> Self:
        """Set arguments in place. Unlike `set_params`, accept names that the constructor lacks."""
        self.__dict__.update(arguments)
        return self

    def _begin_fit(self, X: ArrayLike) -> Table:
        """Check the arguments, forget the last fit, and read X as a table."""
        self._check_arguments()
        for name in [x for x in vars(self) if x.endswith("_") or x in _storage.STATE]:
            delattr(self, name)
        return self._table(X, reset=True)

    def _table(self, X: ArrayLike, reset: bool) -> Table:
        """`Table.read`, which refuses polygons in an estimator that cannot average over them."""
        table = Table.read(self, X, reset)
        if table.polygons is not None and not self._takes_polygons:
            raise ValueError(
                f"{type(self).__name__} takes only points, but row "
                f"{(table.polygons.index >= 0).argmax()} of X is a polygon. MaternSPDERegressor, "
                "TypeGFieldRegressor and MaternSPDEClassifier take polygons. Otherwise use their "
                "centroids, or predict over them with maps.block_average."
            )
        return table

    def _screen(self, table: Table, roles: Roles, categories: Collection[int] = ()) -> None:
        """Warn of suspect columns of X, and record how its times and replicates were given.

        The columns in `categories` may hold any numbers, so they are not searched for no-data
        codes.
        """
        self._times = screen_columns(table, roles, categories)

    def _read(self, X: ArrayLike) -> Table:
        """Read X for prediction, and check its columns against the training data."""
        check_is_fitted(self)
        table = self._table(X, reset=False)
        for column in vars(self).get("_times", ()):  # Older pickles have no `_times`.
            column.check(table)
        self._fitted.scope.check(table)
        return table

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    __reduce_ex__ = reduce_publicly

    def __getstate__(self) -> dict[str, Any]:
        return _storage.state_of(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(_storage.attributes_of(state, type(self)))


class Regressor(RegressorMixin, Estimator):
    """The base of the regressors, whose y may have several outputs, and NaN for gaps."""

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
        weights = read_weights(sample_weight, n)
        least = min(2, (~np.isnan(true)).sum(axis=0).max())  # One value has no variance.
        scores = [
            r2_score(true[seen, k], predicted[seen, k], sample_weight=weights[seen])
            for k, seen in enumerate(~np.isnan(true.T))
            if seen.sum() >= least
        ]
        return float(np.mean(scores))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def allowing_gaps(tags: Tags, coords: Any) -> Tags:
    """Set the tag `allow_nan` if `coords` is given, since only covariates may have gaps.

    The tag applies to every column, so scikit-learn would otherwise put NaN in the coordinates.
    """
    tags.input_tags.allow_nan = coords is not None
    return tags


def squeezed(array: Array, axis: int) -> Array:
    """Drop the axis of a single output, as GaussianProcessRegressor does."""
    return np.squeeze(array, axis) if array.shape[axis] == 1 else array
