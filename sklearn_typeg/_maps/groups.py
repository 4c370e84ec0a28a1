"""Reading the rows, the groups and the weights that `aggregate` is given."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from .._arrays import as_frame, column_of, floats, keeping_types
from .._data.labels import Labels
from .._data.screening import listed_rows
from .._fitted.interface import scope_of
from .._typing import Array
from .._wrappers import Unwrapped

SUMMARIES = ("mean", "std", "lower", "upper")
"""The columns that summarise each group's draws, whose names no column of labels may take."""


@dataclass(frozen=True)
class GivenRows:
    """A user's X, which may have more columns than the model, and may lack its exposure."""

    model: Unwrapped
    data: Any
    """A narwhals frame, or a matrix."""

    @classmethod
    def of(cls, model: Any, X: Any) -> "GivenRows":
        data = as_frame(X)
        data = data if isinstance(data, nw.DataFrame) else np.asanyarray(keeping_types(X))
        if len(data.shape) != 2 or not len(data):
            raise ValueError(f"X must be a table with at least one row; got shape {data.shape}.")
        return cls(Unwrapped.of(model), data)

    @property
    def names(self) -> list[Any]:
        return list(self.data.columns) if isinstance(self.data, nw.DataFrame) else []

    @property
    def lacks_exposure(self) -> bool:
        return bool(self._absent_exposure)

    @cached_property
    def unit(self) -> float:
        """The exposure that the rows get if X has none, and otherwise one."""
        return scope_of(self.model.regressor).exposure_for_rates if self._absent_exposure else 1.0

    def as_given(self, rows: Array) -> Any:
        """Some rows of X, in X's own type and with all its columns."""
        return self.data[rows].to_native() if self.names else self.data[rows]

    def for_regressor(self, rows: Array) -> Any:
        """Some rows of X, with the model's columns alone and after any steps of a pipeline."""
        data, wanted = self.data[rows], self._wanted
        if not self.names:
            return self.model.transform(data[:, : self._first.n_features_in_])
        if self._absent_exposure:
            data = data.with_columns(nw.lit(self.unit).alias(self._absent_exposure))
        if missing := [name for name in wanted if name not in data.columns]:
            raise ValueError(f"The model needs the columns {missing}, but X has {self.names}.")
        return self.model.transform(
            (data[:, wanted] if wanted else data[:, : self._first.n_features_in_]).to_native()
        )

    def weights(self, given: Any) -> Array:
        """Each row's weight, from the argument `weights`."""
        if isinstance(given, Integral) and any(isinstance(name, str) for name in self.names):
            raise ValueError(
                f"weights={given} could be a column's position or every row's weight. Give the "
                f"column's name, or the weight as {float(given)}."
            )
        values = 1.0 if given is None else self._column(given, "weights")
        values = floats(values, "weights", "Give numbers, or the name of a column of them.")
        values = self._per_row(
            np.full(len(self.data), values) if values.ndim == 0 else values, "weights"
        )
        if len(rows := np.flatnonzero(~np.isfinite(values))):
            raise ValueError(
                f"weights has no finite value in {listed_rows(rows)}. Drop those rows."
            )
        return values

    def groups(self, by: Any, weights: Array) -> tuple[dict[str, Array], sparse.csr_array]:
        """Each group's label in each column of `by`, and the groups' weights on the rows."""
        is_several = isinstance(by, list | tuple) and (
            len(by) != len(self.data) or all(isinstance(x, str) and x in self.names for x in by)
        )
        keys = [] if by is None else list(by) if is_several else [by]
        labels: dict[str, Array] = {}
        combined = np.zeros(len(self.data), np.int64)
        for k, key in enumerate(keys):
            values = self._per_row(np.asanyarray(keeping_types(self._column(key, "by"))), "by")
            read = Labels.of(values, "by")
            if (codes := read.codes(read.levels())).min() < 0:
                rows = listed_rows(np.flatnonzero(codes < 0))
                raise ValueError(
                    f"by has no value in {rows}. Drop those rows, or give them a group."
                )
            name = key if isinstance(key, str) else getattr(key, "name", None)
            is_usable = isinstance(name, str) and name not in (*labels, *SUMMARIES, "output")
            labels[str(name) if is_usable else f"group {k}" if is_several else "group"] = values
            combined = combined * (codes.max() + 1) + codes
        order = np.argsort(combined, kind="stable")
        starts = np.flatnonzero(np.diff(combined[order], prepend=-1))
        matrix = sparse.csr_array(
            (weights[order], order, np.append(starts, len(order))), (len(starts), len(order))
        )
        return {name: np.asarray(x[order[starts]]) for name, x in labels.items()}, matrix

    @property
    def _first(self) -> Any:
        return [*self.model.steps, self.model.regressor][0]

    @property
    def _wanted(self) -> list[str]:
        return list(getattr(self._first, "feature_names_in_", ()))

    @property
    def _absent_exposure(self) -> str | None:
        """The name of the model's exposure if X lacks it. A pipeline hides which column that is."""
        position = scope_of(self.model.regressor).exposure
        if position is None or self.model.steps or not (self._wanted and self.names):
            return None
        return None if (name := self._wanted[position]) in self.names else name

    def _column(self, given: Any, argument: str) -> Any:
        """The values of the column that is `given` by name or position, or else `given` itself."""
        if isinstance(given, str) and given not in self.names:
            raise ValueError(
                f"{argument} names the column {given!r}, but X has {self.names or 'no names'}."
            )
        if (
            isinstance(given, Integral)
            and not -self.data.shape[1] <= int(given) < self.data.shape[1]
        ):
            raise ValueError(
                f"{argument} is the position {given}, but X has {self.data.shape[1]} columns."
            )
        found = self.data[:, given] if isinstance(given, str | Integral) else as_frame(given)
        if not isinstance(found, nw.Series):
            return found
        own, of_X = nw.maybe_get_index(found), nw.maybe_get_index(self.data) if self.names else None
        if not (own is None or of_X is None or own.equals(of_X)) and set(own) == set(of_X):
            raise ValueError(
                f"{argument} has the index of X in another order. Align the two with `reindex`, or "
                "give an array to match them by position."
            )
        return column_of(found)

    def _per_row(self, values: Array, argument: str) -> Array:
        if values.shape != (len(self.data),):
            raise ValueError(
                f"{argument} must be a column, or have a value for each of the {len(self.data):,} "
                f"rows of X; got shape {values.shape}."
            )
        return values
