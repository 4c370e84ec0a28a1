"""Reading X. Every estimator's input enters here."""

from collections.abc import Sequence
from datetime import date
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from .._typing import Array

Column = int | str


class Table:
    """The columns of X, each in its own type."""

    def __init__(self, data: Any, names: Sequence[str] = ()) -> None:
        self.data, self.names, self.is_frame = data, list(names), hasattr(data, "iloc")
        self.n_rows, self.n_columns = data.shape

    @classmethod
    def read(cls, estimator: BaseEstimator, X: Any, reset: bool) -> "Table":
        """Check X against what the estimator was fitted on, or with `reset` record that."""
        is_frame = hasattr(X, "iloc") and getattr(X, "ndim", 0) == 2 and min(X.shape) > 0
        data = X if is_frame else _as_matrix(estimator, X)
        named = X if hasattr(X, "columns") else data
        validate_data(estimator, named, reset=reset, skip_check_array=True)
        return cls(data, getattr(estimator, "feature_names_in_", []))

    def position(self, column: Any, argument: str) -> int:
        if isinstance(column, str) and column in self.names:
            return self.names.index(column)
        if isinstance(column, Integral) and not isinstance(column, bool):  # noqa: SIM102
            if -self.n_columns <= int(column) < self.n_columns:
                return int(column) % self.n_columns
        known = f"columns {self.names}" if self.names else f"{self.n_columns} unnamed feature(s)"
        raise ValueError(
            f"{argument} refers to column {column!r}, but X has {known}. Give a position, or a "
            "name if X is a DataFrame."
        )

    def describe(self, position: int) -> str:
        return f"Column {self.names[position]!r}" if self.names else f"Column {position}"

    def column(self, position: int) -> Any:
        return self.data.iloc[:, position] if self.is_frame else self.data[:, position]

    def numbers(self, positions: Sequence[int]) -> Array:
        """These columns as finite float64."""
        numbers = np.empty((self.n_rows, len(positions)))
        for out, position in enumerate(positions):
            name = f"{self.describe(position)} of X"
            remedy = "Encode it as numbers, drop it, or name it as `replicate` if it labels those."
            numbers[:, out] = floats(self.column(position), name, remedy)
            if not np.isfinite(numbers[:, out]).all():
                raise ValueError(f"{name} contains NaN or inf. Drop those rows or fill them in.")
        return numbers

    def labels(self, position: int) -> list[Any]:
        """A column of labels, as plain numbers and strings."""
        column = self.column(position)
        labels = column.tolist()
        missing = column.isna() if self.is_frame else [x is None or x != x for x in labels]
        if np.any(missing):
            raise ValueError(f"{self.describe(position)} has missing labels. Label every row.")
        return [x if type(x) in (int, float, str) else _plain(x) for x in labels]

    def days(self, position: int) -> Array:
        """A column of day numbers, or of dates, which count from 1970 in UTC."""
        column = self.column(position)
        first = column.iloc[0] if self.is_frame else column[0]
        if not isinstance(first, date | np.datetime64):
            return self.numbers([position])[:, 0]
        if getattr(column.dtype, "tz", None) is not None:
            column = column.dt.tz_convert(None)
        days = (np.asarray(column, "datetime64[ms]") - np.datetime64(0, "ms")) / np.timedelta64(
            1, "D"
        )
        if np.isnan(days).any():
            raise ValueError(f"{self.describe(position)} has missing dates. Drop those rows.")
        return days

    def codes(self, position: int | None, known: list[Any]) -> Array:
        """Each row's place in the `known` labels; new labels count on from there."""
        if position is None:
            return np.zeros(self.n_rows, np.int64)
        codes = {label: code for code, label in enumerate(known)}
        return np.array([codes.setdefault(label, len(codes)) for label in self.labels(position)])

    def distinct_labels(self, position: int | None, rows: Array) -> list[Any]:
        """The labels in these rows, sorted."""
        if position is None:
            return [0]
        labels = self.labels(position)
        return sorted({labels[row] for row in rows}, key=lambda x: (isinstance(x, str), x))


def _as_matrix(estimator: BaseEstimator, X: Any) -> Array:
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
        X = np.array(X, dtype=object)  # Keep numbers as numbers beside labels.
    return check_array(X, dtype=None, ensure_all_finite=False, estimator=estimator, input_name="X")


def floats(given: Any, name: str, remedy: str) -> Array:
    """Numbers as float64, with masked and missing entries as NaN."""
    if np.ma.isMaskedArray(given):
        given = np.ma.filled(given.astype(float), np.nan)
    kinds: Any = given.dtypes if hasattr(given, "iloc") else np.asarray(given).dtype
    for kind in (dtype.kind for dtype in (kinds if hasattr(kinds, "iloc") else [kinds])):
        if kind == "c":
            raise ValueError(f"Complex data not supported in {name}. {remedy}")
        if kind in "mM":
            raise ValueError(f"{name} holds dates or durations, not numbers. {remedy}")
    try:
        if hasattr(given, "iloc"):
            return given.to_numpy(dtype=float, na_value=np.nan, copy=True)
        return np.asarray(given).astype(float)
    except ValueError as error:
        raise ValueError(f"{name} is not numeric ({error}). {remedy}") from error


def _plain(label: Any) -> Any:
    """A label as a built-in number or string."""
    if isinstance(label, Real):
        return int(label) if isinstance(label, Integral) else float(label)
    return str(label)
