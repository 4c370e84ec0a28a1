"""Reading X and y. Every estimator's input enters here."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from .._typing import Array

Column = int | str


class Table:
    """The columns of X, each in its own type, checked against what the estimator was fitted on."""

    def __init__(self, estimator: BaseEstimator, X: Any, reset: bool) -> None:
        self.is_frame = hasattr(X, "iloc") and getattr(X, "ndim", 0) == 2 and min(X.shape) > 0
        self.data: Any = X if self.is_frame else _as_matrix(estimator, X)
        named = X if hasattr(X, "columns") else self.data
        validate_data(estimator, named, reset=reset, skip_check_array=True)
        self.n_rows, self.n_columns = self.data.shape
        self.names = list(getattr(estimator, "feature_names_in_", []))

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
            numbers[:, out] = _floats(self.column(position), name, remedy)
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


@dataclass(frozen=True)
class Roles:
    """The positions of the columns of X, by what they mean."""

    coords: list[int]
    covariates: list[int]
    replicate: int | None

    @classmethod
    def of(
        cls, table: Table, coords: Any, replicate: Column | None, argument: str = "replicate"
    ) -> "Roles":
        """`argument` is what errors call the column that is set aside."""
        label = None if replicate is None else table.position(replicate, argument)
        others = [position for position in range(table.n_columns) if position != label]
        if coords is None:
            positions = others[:2]
        else:
            listed = [coords] if np.ndim(coords) == 0 else coords
            positions = [table.position(column, "coords") for column in listed]
        if not 1 <= len(set(positions)) == len(positions) <= 3 or label in positions:
            raise ValueError(
                f"coords must be one to three different columns, other than the {argument}'s; "
                f"got columns {positions} of X's {table.n_columns} feature(s)."
            )
        return cls(positions, [position for position in others if position not in positions], label)


def read_y(y: Any, n_rows: int) -> Array:
    """y as float64, of one or two dimensions, in which only NaN marks a gap."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    values = _floats(y, "y", "Give measurements as numbers.")
    if values.ndim not in (1, 2) or len(values) != n_rows or values.size == 0:
        raise ValueError(
            f"X has {n_rows} rows, so y must have shape ({n_rows},) or ({n_rows}, n_outputs); "
            f"got {values.shape}."
        )
    if values.ndim == 1 and np.isnan(values).any():
        raise ValueError("Input y contains NaN. Drop those rows; only a 2-D y may have gaps.")
    for k in np.flatnonzero(np.isinf(values).reshape(n_rows, -1).any(axis=0)).tolist():
        raise ValueError(
            f"Input y contains infinity in {_output_name(y, k)}. Drop those rows, or mark "
            "them NaN in a 2-D y."
        )
    return values


def read_targets(y: Any, y_err: Any, n_rows: int) -> tuple[Array, Array]:
    """Training values and their known standard deviations, in y's own shape."""
    values = read_y(y, n_rows)
    if n_rows < 2:
        raise ValueError("A fit needs at least two rows, but X has 1 sample.")
    for k in np.flatnonzero(np.isnan(values).reshape(n_rows, -1).all(axis=0)).tolist():
        raise ValueError(f"y is all NaN in {_output_name(y, k)}. Drop that output.")
    if np.nanmax(np.abs(values)) > 1e150:
        raise ValueError("y has values beyond 1e150, whose squares overflow. Rescale y.")
    errors = np.zeros(()) if y_err is None else _floats(y_err, "y_err", "Give numbers.")
    if errors.ndim and errors.shape != values.shape:
        raise ValueError(f"y_err must be shaped like y, {values.shape}; got {errors.shape}.")
    errors = np.where(np.isnan(values), 0.0, errors)
    if not (np.isfinite(errors) & (errors >= 0)).all():
        raise ValueError(
            "y_err must be finite and not negative wherever y is measured. Use 0 where no "
            "error is known."
        )
    return values, errors


def _as_matrix(estimator: BaseEstimator, X: Any) -> Array:
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
        X = np.array(X, dtype=object)  # Keep numbers as numbers beside labels.
    return check_array(X, dtype=None, ensure_all_finite=False, estimator=estimator, input_name="X")


def _floats(given: Any, name: str, remedy: str) -> Array:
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
    if isinstance(label, Real):
        return int(label) if isinstance(label, Integral) else float(label)
    return str(label)


def _output_name(y: Any, k: int) -> str:
    return f"column {y.columns[k]!r}" if hasattr(y, "columns") else f"column {k}"
