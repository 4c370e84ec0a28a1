"""Reading y, its known measurement errors, its censoring marks and sample weights."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import as_frame, floats
from .._typing import Array


@dataclass(frozen=True)
class Targets:
    """The training values of y and their known error standard deviations, both shaped like y."""

    values: Array
    errors: Array
    names: list[str]
    """The names of y's columns; empty if they have none."""
    censored: Array | None = None
    """The censoring marks, shaped like y: -1 where the true value is at most the recorded one, 1
    where it is at least the recorded one, and 0 where the value is exact."""
    title: str = ""
    """The name of a y that is one named series."""

    @property
    def sides(self) -> Array:
        """The censoring marks (-1, 0 or 1) in shape (n, p); all zero if nothing is censored."""
        shape = self.by_output.shape
        return np.zeros(shape, int) if self.censored is None else self.censored.reshape(shape)

    @property
    def exact(self) -> Array:
        """The values of y in shape (n, p), with NaN in place of the censored ones."""
        return np.where(self.sides, np.nan, self.by_output)

    @property
    def n_outputs(self) -> int:
        return int(self.values[0].size)

    @property
    def by_output(self) -> Array:
        """The values of y in shape (n, p), even if y is 1-D."""
        return self.values.reshape(len(self.values), -1)

    def __getitem__(self, outputs: list[int]) -> "Targets":
        """The targets of the listed outputs of a 2-D y."""
        sides = None if self.censored is None else self.censored[:, outputs]
        names = [self.names[k] for k in outputs if self.names]
        return Targets(self.values[:, outputs], self.errors[:, outputs], names, sides)

    def with_values(self, values: Array, errors: Array, sides: Array | None = None) -> "Targets":
        """A copy with new values, errors and censoring marks, each given in shape (n, p)."""
        shape = self.values.shape
        censored = None if sides is None else sides.reshape(shape)
        errors = np.nan_to_num(errors).reshape(shape)
        return replace(self, values=values.reshape(shape), errors=errors, censored=censored)

    def label(self, k: int) -> str:
        """What the summary calls output k of several: its name, or else its place, as in "y[1]"."""
        return self.names[k] if self.names else f"y[{k}]"

    def of(self, k: int) -> str:
        """Words such as " of zinc" that tell output k from the others; empty if it is alone."""
        return f" of {self.label(k)}" * (self.n_outputs > 1)

    def for_output(self, k: int) -> str:
        """Words such as " for zinc" that tell output k from the others; empty if it is alone."""
        return f" for {self.label(k)}" * (self.n_outputs > 1)

    def describe(self, k: int) -> str:
        """What messages call output k, such as "y" or "column 'zinc' of y"."""
        return f"{_column(self.names, k)} of y" if self.values.ndim > 1 else "y"


def read_y(y: Any, n_rows: int) -> Array:
    """Check y and return it as 1-D or 2-D float64. Only a 2-D y may have NaN for missing values."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    values = floats(y, "y", "Give measurements as numbers, or labels to MaternSPDEClassifier.")
    if values.ndim not in (1, 2) or len(values) != n_rows or values.size == 0:
        raise ValueError(
            f"X has {n_rows} rows, so y must have shape ({n_rows},) or ({n_rows}, n_outputs); "
            f"got {values.shape}."
        )
    if values.ndim == 1 and np.isnan(values).any():
        raise ValueError("Input y contains NaN. Drop those rows; only a 2-D y may have gaps.")
    for k in np.flatnonzero(np.isinf(values).reshape(n_rows, -1).any(axis=0)).tolist():
        raise ValueError(
            f"Input y contains infinity in {_column(output_names(y), k)}. Drop those rows, or mark "
            "them NaN in a 2-D y."
        )
    return values


def read_weights(sample_weight: Any, n_rows: int) -> Array:
    if sample_weight is None:
        return np.ones(n_rows)
    weights = floats(sample_weight, "sample_weight", "Give numbers.")
    if weights.shape != (n_rows,) or not np.isfinite(weights).all():
        raise ValueError(f"sample_weight must be {n_rows} finite numbers, one for each row.")
    return weights


def read_targets(y: Any, y_err: Any, n_rows: int, censored: Any = None) -> Targets:
    """Read and check a fit's arguments `y`, `y_err` and `censored`."""
    values = read_y(y, n_rows)
    if n_rows < 2:
        raise ValueError("A fit needs at least two rows, but X has 1 sample.")
    for k in np.flatnonzero(np.isnan(values).reshape(n_rows, -1).all(axis=0)).tolist():
        raise ValueError(f"y is all NaN in {_column(output_names(y), k)}. Drop that output.")
    if np.nanmax(np.abs(values)) > 1e150:
        raise ValueError("y has values beyond 1e150, whose squares overflow. Rescale y.")
    errors = np.zeros(()) if y_err is None else floats(y_err, "y_err", "Give numbers.")
    if errors.ndim and errors.shape != values.shape:
        raise ValueError(f"y_err must be shaped like y, {values.shape}; got {errors.shape}.")
    errors = np.where(np.isnan(values), 0.0, errors)
    if not (np.isfinite(errors) & (errors >= 0)).all():
        raise ValueError(
            "y_err must be finite and not negative wherever y is measured. Use 0 where no "
            "error is known."
        )
    sides = None if censored is None else _read_censored(censored, values)
    title = getattr(as_frame(y), "name", None)
    return Targets(values, errors, output_names(y), sides, title if isinstance(title, str) else "")


def _read_censored(censored: Any, values: Array) -> Array:
    """Check the argument `censored`, and return its marks as integers, with 0 where y is NaN."""
    meaning = "-1 where the truth is at most y, 1 where it is at least y, and otherwise 0"
    sides = floats(censored, "censored", f"Give {meaning}.")
    if np.asarray(censored).dtype == bool:
        raise ValueError(f"True does not say on which side a value is censored. Give {meaning}.")
    if sides.shape != values.shape or not np.isin(sides[~np.isnan(values)], (-1, 0, 1)).all():
        raise ValueError(f"censored must be shaped like y, {values.shape}, with {meaning}.")
    sides = np.where(np.isnan(values), 0, sides).astype(int)
    if (np.isnan(values) | (sides != 0)).all(axis=0).any():
        raise ValueError("censored leaves an output without any exact value. Drop that output.")
    return sides


def _column(names: list[str], k: int) -> str:
    return f"column {names[k]!r}" if names else f"column {k}"


def output_names(y: Any) -> list[str]:
    """The names of y's columns, if it has any."""
    return [str(name) for name in getattr(as_frame(y), "columns", [])]
