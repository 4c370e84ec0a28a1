"""Reading a classifier's y, which holds class labels."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.utils.validation import column_or_1d

from .._arrays import as_frame, column_of, keeping_types
from .._typing import Array
from .labels import Labels, canonical
from .screening import listed_rows

MOST_CLASSES = 100
"""The most classes that y may have. Each class costs a separate fit."""
_FEW_ROWS = 20
"""The row count above which a y with under two rows per class is taken for a measurement."""
_FOR_MEASUREMENTS = "For measurements or counts, use TypeGFieldRegressor."


def read_labels(y: Any, n_rows: int) -> tuple[Array, Labels]:
    """Read y as a 1-D array and as `Labels`, and refuse any missing label."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    given = as_frame(y)
    given = column_of(given) if isinstance(given, nw.Series) else keeping_types(y)
    masked = np.ma.getmaskarray(given) if np.ma.isMaskedArray(given) else np.zeros(1, bool)
    values = np.asarray(given)
    if values.ndim != 1 and values.shape[1:] != (1,):
        raise ValueError(
            f"y should be a 1d array of labels; got shape {values.shape}. For the presence of "
            "several species, give MaternSPDERegressor(family='binomial') a column for each."
        )
    values = column_or_1d(values, warn=True) if values.ndim > 1 else values
    if len(values) != n_rows:
        raise ValueError(f"X has {n_rows} rows, but y has {len(values)} labels.")
    labels = Labels.of(values, "y")
    if len(rows := np.flatnonzero(masked.ravel() | labels.gaps)):
        raise ValueError(
            f"Input y contains NaN or missing labels, in {listed_rows(rows)}. Drop them."
        )
    return (np.asarray(y).ravel() if isinstance(y, list | tuple) else values), labels


def read_classes(y: Any, n_rows: int) -> tuple[Array, Array]:
    """The sorted classes of y, each in its commonest spelling, and each row's class index."""
    values, labels = read_labels(y, n_rows)
    numbers = np.array([canonical(x) for x in labels.values if not isinstance(x, str | bytes)])
    if numbers.dtype.kind == "f" and np.isinf(numbers).any():
        raise ValueError("Input y contains infinity. Drop those rows.")
    if values.dtype.kind == "c" or (numbers.dtype.kind == "f" and (numbers % 1).any()):
        raise ValueError(
            "Unknown label type: continuous. y must hold classes, such as y > 0. "
            + _FOR_MEASUREMENTS
        )
    levels = labels.levels()
    _check_count(levels, n_rows)
    codes = labels.codes(levels)
    commonest_first = np.argsort(-np.bincount(labels.index)[labels.index], kind="stable")
    classes = values[commonest_first[np.unique(codes[commonest_first], return_index=True)[1]]]
    try:
        order = np.argsort(classes)
    except TypeError as error:
        raise ValueError(f"The labels of y cannot be sorted ({error}). Give one type.") from error
    return classes[order], np.argsort(order)[codes]


def _check_count(classes: list[Any], n_rows: int) -> None:
    """Refuse a y with a single class, or with too many classes for its rows."""
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class, {classes[0]!r}, in {n_rows} sample(s). A classifier "
            "needs rows of at least two classes, such as absences as well as presences."
        )
    if len(classes) > MOST_CLASSES or _FEW_ROWS < n_rows < 2 * len(classes):
        raise ValueError(
            f"y has {len(classes):,} classes in {n_rows:,} rows, but the limit is {MOST_CLASSES} "
            f"classes, with two rows for each on average. Merge the rare ones. {_FOR_MEASUREMENTS}"
        )
