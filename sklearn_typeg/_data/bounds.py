"""The bounds at which y is censored: as given, or where its values pile up."""

from typing import Any

import numpy as np

from .._typing import Array

_FEWEST_TIES, _FEWEST_VALUES = 5, 8
"""Of a pile, and of distinct values. Data with fewer are classes or small counts."""
_NEXT, _EXCESS, _CLEAR = 4, 3.0, 3.0
"""Rounding makes ties everywhere. A pile has this many times those of each of the next few values,
on average, and that many standard deviations more."""


def bounds_of(argument: Any, values: Array, detect: bool) -> Array:
    """Shape (2, p), and infinite where there is none, from the argument `bounds` or the data."""
    p = values.shape[1]
    bounds = np.repeat([[-np.inf], [np.inf]], p, axis=1)
    if detect:
        for k, y in enumerate(values.T):
            bounds[:, k] = _pile(y[~np.isnan(y)]), -_pile(-y[~np.isnan(y)])
    elif are_given(argument):
        given = given_bounds(argument, p)
        bounds = np.where(np.isnan(given), bounds, given)
    return bounds


def are_given(argument: Any) -> bool:
    return argument is not None and argument is not False


def given_bounds(argument: Any, n_outputs: int) -> Array:
    """Shape (2, p), with NaN for None."""
    try:
        low, high = (np.broadcast_to(np.array(x, dtype=float), n_outputs) for x in argument)
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be None, False or (low, high), such as (0, None). Each is a number, None "
            f"for no bound, or a list of those for the {n_outputs} output(s); got {argument!r}."
        ) from None
    if ((low >= high) | (low == np.inf) | (high == -np.inf)).any():
        raise ValueError(f"In bounds=(low, high), low must lie below high; got {argument!r}.")
    return np.array([low, high])


def _pile(y: Array) -> float:
    """The least value, if far more are tied there than rounding explains; else minus infinity."""
    values, counts = np.unique(y, return_counts=True)
    if len(values) < _FEWEST_VALUES or counts[0] < _FEWEST_TIES:
        return -np.inf
    usual = counts[1 : _NEXT + 1].mean()
    piled = counts[0] > max(_EXCESS * usual, usual + _CLEAR * np.sqrt(usual))
    return float(values[0]) if piled else -np.inf
