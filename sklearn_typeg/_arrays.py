"""Arrays from whatever holds numbers: lists, masked arrays, and any frame that narwhals reads."""

from datetime import date
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ._typing import Array

TEXT = "UST"
"""The values of ``dtype.kind`` that stand for text in NumPy."""


def as_frame(given: Any) -> Any:
    """A narwhals frame or series of `given`, or else `given` itself."""
    try:
        frame = nw.from_native(given, pass_through=True, allow_series=True)
    except nw.exceptions.DuplicateError:  # Such columns can still be told apart by position.
        return np.asarray(given)
    if isinstance(frame, nw.LazyFrame):
        raise ValueError("A lazy frame has no values yet. Collect or compute it first.")
    return frame


def column_of(series: Any) -> Array:
    """A narwhals series as an array of the same type, which is masked at any nulls."""
    missing = series.is_null().to_numpy()
    present = series.drop_nulls().to_numpy()  # Beside a null, integers would become floats.
    if not missing.any():
        return present
    values = np.ma.array(np.zeros(len(missing), present.dtype), mask=True)
    values[~missing] = present
    return values


def keeping_types(given: Any) -> Any:
    """Convert a list that holds any text to an array of objects, and return other input as is.

    NumPy would otherwise turn the list's numbers into text too.
    """
    is_text = isinstance(given, list | tuple) and np.asarray(given).dtype.kind in TEXT
    return np.array(given, dtype=object) if is_text else given


def floats(given: Any, name: str, remedy: str) -> Array:
    """Convert numbers to a new float64 array, with masked and missing entries as NaN.

    An error about anything else calls the input `name`, and ends with the sentence `remedy`.
    """
    given = given if isinstance(given, np.ndarray) else as_frame(given)
    if isinstance(given, nw.DataFrame):
        columns = [floats(column_of(series), name, remedy) for series in given.iter_columns()]
        return np.reshape(columns, given.shape[::-1]).T.copy()
    array = column_of(given) if isinstance(given, nw.Series) else given
    array = array if np.ma.isMaskedArray(array) else np.asarray(array)
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported in {name}. {remedy}")
    first = np.ma.compressed(array)[:1] if array.dtype.kind == "O" else ()
    if array.dtype.kind in "mM" or any(map(is_date, first)):
        raise ValueError(f"{name} holds dates or durations, not numbers. {remedy}")
    if any(hasattr(entry, "__geo_interface__") for entry in first):
        raise ValueError(
            f"{name} holds geometries, not numbers. Only one geometry column of a data frame can "
            "give coordinates; in a pipeline, keep the frame with set_output(transform='pandas')."
        )
    try:
        if not np.ma.isMaskedArray(array):
            return array.astype(float)
        numbers, present = np.full(array.shape, np.nan), ~np.ma.getmaskarray(array)
        numbers[present] = np.asarray(array)[present].astype(float)
        return numbers
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} is not numeric ({error}). {remedy}") from error


def is_date(value: Any) -> bool:
    """Whether this is a date, a time on a date, or a period, of any library."""
    return isinstance(value, date | np.datetime64) or hasattr(value, "start_time")


def row_numbers(rows: Array) -> Array:
    """Number the distinct rows of a matrix from 0, in sorted order, and give each row's number."""
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()


def as_tuples(value: Any) -> Any:
    """An array, or nested lists, as nested tuples that compare equal. NaN becomes None."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple | range):
        return tuple(map(as_tuples, value))
    return None if isinstance(value, float) and np.isnan(value) else value


def ranges(starts: Array, lengths: Array) -> Array:
    """The runs of whole numbers that begin at `starts` and have these `lengths`, end to end."""
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
