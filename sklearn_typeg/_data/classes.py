"""Reading a y of labels."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import column_or_1d

from .._arrays import as_frame, column_of
from .._typing import Array
from .labels import is_missing
from .screening import listed_rows


def read_classes(y: Any, n_rows: int) -> tuple[Array, Array]:
    """The sorted classes, and each row's place among them."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    given = as_frame(y)
    given = column_of(given) if isinstance(given, nw.Series) else y
    masked = np.ma.getmaskarray(given) if np.ma.isMaskedArray(given) else np.zeros(1, bool)
    labels = np.asarray(given)
    if labels.ndim != 1 and labels.shape[1:] != (1,):
        raise ValueError(
            f"y should be a 1d array of labels; got shape {labels.shape}. For the presence of "
            "several species, give MaternSPDERegressor(family='binomial') a column for each."
        )
    labels = column_or_1d(labels, warn=True) if labels.ndim > 1 else labels
    if len(labels) != n_rows:
        raise ValueError(f"X has {n_rows} rows, but y has {len(labels)} labels.")
    if len(rows := np.flatnonzero(masked.ravel() | np.array([is_missing(x) for x in labels]))):
        raise ValueError(
            f"Input y contains NaN or missing labels, in {listed_rows(rows)}. Drop them."
        )
    if labels.dtype.kind == "f" and np.isinf(labels).any():
        raise ValueError("Input y contains infinity. Drop those rows.")
    if labels.dtype.kind in "fc" and type_of_target(labels, "y") == "continuous":
        raise ValueError(
            "Unknown label type: continuous. y must hold classes, such as y > 0. For measurements "
            "or counts, use TypeGFieldRegressor."
        )
    try:
        classes, codes = np.unique(labels, return_inverse=True)
    except TypeError as error:
        raise ValueError(f"The labels of y cannot be sorted ({error}). Give one type.") from error
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class, {classes.tolist()[0]!r}, in {n_rows} sample(s). A classifier "
            "needs rows of at least two classes, such as absences as well as presences."
        )
    return classes, codes
