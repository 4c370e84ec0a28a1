"""Checks of single arguments, with errors that name them."""

from numbers import Integral
from typing import Any

import numpy as np

from ._typing import Array


def check_choice(name: str, value: Any, allowed: tuple[Any, ...]) -> None:
    """Raise a ValueError unless the argument `name` has one of the `allowed` values."""
    if not (isinstance(value, str | bool | np.bool_ | None) and value in allowed):
        raise ValueError(f"{name} must be one of {allowed}; got {value!r}.")


def check_number(name: str, value: Any, kind: type, least: float) -> None:
    """Raise a ValueError unless the argument `name` is finite, of type `kind` and >= `least`."""
    if not (isinstance(value, kind) and least <= float(value) < np.inf):  # type: ignore[arg-type]
        noun = "a whole number" if kind is Integral else "a finite number"
        raise ValueError(f"{name} must be {noun} of at least {least}; got {value!r}.")


def broadcast(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Broadcast the argument `name` to a new float array of this shape, or raise a ValueError."""
    try:
        return np.broadcast_to(np.asarray(value, dtype=float), shape).copy()
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} must be a number or have shape {shape}; got {value!r}."
        ) from error
