"""Reading X. Every estimator's input enters here."""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from .._arrays import TEXT, as_frame, column_of, floats, keeping_types
from .._typing import Array
from .labels import Label, Labels, canonical, content_of, moment, zone_of
from .points import PointColumns, check_same_kind, crs_name, framed, geometry_name, read_points
from .polygons import RowPolygons

Column = int | str

_DAY = np.timedelta64(1, "D")
_AS_NUMBERS = (
    "Encode it as numbers, drop it, or name it as `time` or `replicate` if it is one. Only "
    "MaternSPDERegressor, TypeGFieldRegressor and MaternSPDEClassifier take categories."
)
_AS_COORDINATE = "It is taken as a coordinate. If it is none, name those that are in `coords`."


@dataclass(frozen=True)
class Roles:
    """The positions of the columns of X, by their role in the model."""

    coords: list[int]
    covariates: list[int]
    replicate: int | None
    time: int | None = None
    in_days: bool = False
    """Whether the time column holds day numbers that a wrapper made from dates."""
    exposure: int | None = None


class ExtraCovariate(NamedTuple):
    """An extra covariate that a wrapper supplies beside X, and that public attributes leave out."""

    table: "Table"
    column: int
    kind: str
    """The kind of the covariate's effect, such as "category"."""
    is_parent: bool = False
    """Whether the covariate is another output, whose effect must stay additive."""
    doubt: Array | float = 0.0
    """The error variance of each of the covariate's values, as a share of the column's variance."""


@dataclass(frozen=True)
class Columns:
    """A list of 1-D arrays, each with its own dtype, that is indexed like a matrix's columns."""

    arrays: list[Array]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.arrays[0]), len(self.arrays)

    def __getitem__(self, index: tuple[slice, int]) -> Array:
        return self.arrays[index[1]][index[0]]


class Table:
    """The columns of X, each in its own type, from a 2-D array or a narwhals frame."""

    def __init__(
        self,
        data: Any,
        names: Sequence[str] = (),
        points: PointColumns | None = None,
        roles: Roles | None = None,
        polygons: RowPolygons | None = None,
    ) -> None:
        """Wrap the data. Only a wrapper passes `roles`, for columns that it has checked itself."""
        self.data, self.names, self.points, self.roles = data, list(names), points, roles
        self.polygons, (self.n_rows, self.n_columns) = polygons, data.shape
        self.further: tuple[ExtraCovariate, ...] = ()
        self.identity: Array | None = None
        """Numbers that tell samples at one site apart, if a wrapper derived the covariates."""

    def identified_by(self, identity: Array | None) -> "Table":
        """A shallow copy of the table with this `identity`, which tells samples apart."""
        table = copy(self)
        table.identity = identity
        return table

    def with_roles(self, roles: Roles) -> "Table":
        """A shallow copy of the table, whose columns are known to suit these `roles`."""
        table = copy(self)
        table.roles = roles
        return table

    def with_further(self, further: Iterable[ExtraCovariate]) -> "Table":
        """A shallow copy of the table with these extra covariates before any that it has."""
        table = copy(self)
        table.further = (*further, *self.further)
        return table

    def __getitem__(self, rows: Array | slice) -> "Table":
        """A table of the selected rows, for a fitted model, which knows how to read each column."""
        columns = Columns([self.column(k)[rows] for k in range(self.n_columns)])
        parts = {table: table[rows] for table in {covariate.table for covariate in self.further}}
        further = (covariate._replace(table=parts[covariate.table]) for covariate in self.further)
        polygons = self.polygons and self.polygons[rows]
        subset = Table(columns, self.names, self.points, self.roles, polygons).with_further(further)
        return subset.identified_by(None if self.identity is None else self.identity[rows])

    def plain_copy(self) -> "Table":
        """A copy of X's columns as plain arrays for storage, without any extra covariates.

        Categorical columns become text, so that they are still read as categories.
        """
        arrays = []
        for k in range(self.n_columns):
            column = self.column(k).copy()
            if column.dtype.kind == "O" or self.is_categorical(k):
                labels, as_text = self.labels(k), self.is_categorical(k)
                plain = [str(x) if as_text else x for x in map(canonical, labels.values)]
                column = np.array([*plain, None], object)[labels.index]
            arrays.append(column)
        return Table(Columns(arrays), self.names, self.points, self.roles, self.polygons)

    @classmethod
    def of(cls, X: Any, estimator: BaseEstimator | None = None, fitted: bool = False) -> "Table":
        """Make a table from any X, without comparing its columns with those of a fit.

        A GeoDataFrame's points become coordinate columns, in the estimator's CRS if it is `fitted`.
        """
        if isinstance(X, Table):
            return X
        X, points, polygons = framed(X), None, None
        if geometry_name(X) is not None:
            X, points, polygons = read_points(X, estimator if fitted else None)
        data: Any = as_frame(X)
        is_frame = isinstance(data, nw.DataFrame) and min(data.shape) > 0
        data = data if is_frame else _as_matrix(estimator, X)
        names = [name for name in getattr(data, "columns", []) if isinstance(name, str)]
        return cls(data, names if len(names) == data.shape[1] else [], points, polygons=polygons)

    @classmethod
    def read(cls, estimator: BaseEstimator, X: Any, reset: bool) -> "Table":
        """Make a table from X, and check its columns against those the estimator was fitted on.

        With `reset`, record the columns and any CRS on the estimator instead.
        """
        X = framed(X)
        if not reset:
            check_same_kind(X, estimator)
        table = cls.of(X, estimator, fitted=not reset)
        named = X if hasattr(X, "columns") else table.data
        _check_columns(estimator, named, [] if table.points else table.names, reset)
        if table.points is None:
            table.names = list(getattr(estimator, "feature_names_in_", table.names))
        elif reset:
            estimator.crs_ = table.points.crs
        return table

    def geometry(self, argument: str) -> str:
        """The coordinates' geometry: "lonlat" under a geographic CRS, or else the `argument`."""
        if self.points is None or self.points.crs is None:
            return argument
        if argument == "lonlat" and not self.points.geographic:
            raise ValueError(
                f"geometry='lonlat' contradicts the projected CRS {crs_name(self.points.crs)}. "
                "Leave geometry unset, or convert X with to_crs(4326)."
            )
        return "lonlat" if self.points.geographic else argument

    def native(self, rows: Array | slice, without: Sequence[int | None]) -> Any:
        """The selected rows, without the columns at the positions `without`, in X's own type."""
        columns = [k for k in range(self.n_columns) if k not in without]
        if isinstance(self.data, nw.DataFrame):
            return self.data[rows, columns].to_native()
        part = self.data[rows][:, columns]
        return floats(part, "X", "Give numbers.") if np.ma.isMaskedArray(part) else part

    def with_numbers(self, position: int, numbers: Array) -> "Table":
        """A copy of the table in which `numbers` replace the column at `position`."""
        if isinstance(self.data, nw.DataFrame):
            name, backend = self.data.columns[position], nw.get_native_namespace(self.data)
            column = nw.new_series(name, numbers, backend=backend)
            data = nw.maybe_reset_index(self.data).with_columns(column)
        else:
            data = self.data.astype(object if self.data.dtype.kind in "O" + TEXT else float)
            data[:, position] = numbers
        return Table(data, self.names, self.points, polygons=self.polygons)

    def position(self, column: Any, argument: str) -> int:
        """The position of a column given by name or index. Errors name the `argument`."""
        if isinstance(column, str) and column in self.names:
            return self.names.index(column)
        given = self.n_columns - (len(self.points.columns) - 1 if self.points else 0)
        if isinstance(column, Integral) and not isinstance(column, bool):  # noqa: SIM102
            if -given <= int(column) < given:
                return int(column) % given
        known = f"columns {self.names}" if self.names else f"{self.n_columns} unnamed feature(s)"
        raise ValueError(
            f"{argument} refers to column {column!r}, but X has {known}. Give a position, or a "
            "name if X is a DataFrame."
        )

    def describe(self, position: int) -> str:
        return f"Column {self.names[position]!r}" if self.names else f"Column {position}"

    def column(self, position: int) -> Array:
        """The column at `position` as a 1-D array, with any missing values masked."""
        column = self.data[:, position]
        return column_of(column) if isinstance(column, nw.Series) else column

    def numbers(
        self, positions: Sequence[int], remedy: str = _AS_NUMBERS, gaps: bool = False
    ) -> Array:
        """The columns at `positions` as a float64 matrix of finite numbers.

        NaN is allowed if `gaps` is true. `remedy` ends the error message for a non-numeric column.
        """
        numbers = np.empty((self.n_rows, len(positions)))
        for out, position in enumerate(positions):
            name = f"{self.describe(position)} of X"
            numbers[:, out] = floats(self.column(position), name, remedy)
            if not (np.isfinite(numbers[:, out]) | (gaps & np.isnan(numbers[:, out]))).all():
                raise ValueError(f"{name} contains NaN or inf. Drop those rows or fill them in.")
        return numbers

    def coordinates(self, positions: Sequence[int]) -> Array:
        return self.numbers(positions, _AS_COORDINATE)

    def regressors(self, covariates: Sequence[int], gaps: bool = False) -> Array:
        """The design matrix: a column of ones, and then the columns at `covariates`."""
        return np.column_stack([np.ones(self.n_rows), self.numbers(covariates, gaps=gaps)])

    def is_categorical(self, position: int) -> bool:
        """Whether a column has a categorical dtype, or holds text that is mostly labels."""
        column = self.data[:, position]
        if isinstance(column, nw.Series) and column.dtype in (nw.Categorical, nw.Enum):
            return True
        return self._content(position) == "labels"

    def declared_levels(self, position: int) -> list[Label]:
        """The levels of a pandas categorical or a polars enum, in their order; otherwise none."""
        column = self.data[:, position]
        if not isinstance(column, nw.Series) or column.dtype not in (nw.Categorical, nw.Enum):
            return []
        is_declared = column.dtype == nw.Enum or column.implementation.is_pandas_like()
        return list(map(canonical, column.cat.get_categories().to_list())) if is_declared else []

    def refuse_text(self, positions: Iterable[int]) -> None:
        """Refuse text in columns that would get a slope, even if Python could parse it."""
        all_is_text = isinstance(self.data, np.ndarray) and self.data.dtype.kind in TEXT
        for position in positions:
            content, name = self._content(position), f"{self.describe(position)} of X"
            if content == "labels":
                raise ValueError(f"{name} is not numeric, but text. {_AS_NUMBERS}")
            if content == "amounts" and not all_is_text:  # In a text array, numbers are text too.
                values = self.labels(position).values
                example = next((x for x in values if not str(x).isdecimal()), values[0])
                raise ValueError(
                    f"{name} is not numeric, but text that looks like amounts, such as "
                    f"{str(example)!r}. Convert it to numbers. Mark any gaps as NaN. If it holds "
                    "labels, give it the effect 'category'."
                )

    def _content(self, position: int) -> str:
        """Whether a column holds text "labels", "amounts" written as text, or "other" values."""
        column = self.column(position)
        may_be_text = column.dtype.kind in "O" + TEXT
        may_be_text = may_be_text and any(isinstance(x, str | bytes) for x in np.asarray(column))
        return content_of(self.labels(position)) if may_be_text else "other"

    def complete(self, positions: Sequence[int]) -> list[int]:
        """The `positions` of the columns that are not categorical and have no missing value."""
        numeric = [k for k in positions if not self.is_categorical(k)]
        return [k for k in numeric if not np.isnan(self.numbers([k], gaps=True)).any()]

    def labels(self, position: int) -> Labels:
        return Labels.of(self.column(position), f"{self.describe(position)} of X")

    def places(self, position: int, levels: list[Label]) -> Array:
        """Each row's index into a categorical column's `levels`, or NaN where it is missing.

        New levels are numbered from ``len(levels)`` on.
        """
        labels = self.labels(position)
        codes = labels.codes(levels)
        present = codes[codes >= 0]
        if levels and self.roles is None and len(present) and present.min() >= len(levels):
            labels.refuse_strangers(levels)
        return np.where(codes < 0, np.nan, codes)

    def is_dated(self, position: int) -> bool:
        """Whether a column holds dates, by its dtype or its first value that is not masked."""
        column = self.column(position)
        kind, first = column.dtype.kind, np.ma.getmaskarray(column).argmin()
        return kind == "M" or (kind not in "fiub" and moment(column[first]) is not None)

    def holds_only_dates(self, position: int) -> bool:
        """Whether every value of a column is a date. Labels may mix dates with other text."""
        if not self.is_dated(position) or self.column(position).dtype.kind == "M":
            return self.is_dated(position)
        return all(moment(value) is not None for value in self._gapless(position, "dates").values)

    def zones(self, position: int) -> list[str]:
        """The kinds of time zone in a column of dates; see `zone_of`."""
        column = self.data[:, position]
        if isinstance(column, nw.Series) and column.dtype == nw.Datetime:
            return sorted(set(map(zone_of, column.drop_nulls().unique().to_list())))
        return sorted(set(map(zone_of, self._gapless(position, "dates").values)))

    def days(self, position: int) -> Array:
        """A time column as numbers: dates become days since 1970 in UTC, and numbers stay."""
        if not self.is_dated(position):
            remedy = "Give the time as numbers, or as dates, with any text written as 2020-12-31."
            if calendar := getattr(self.column(position)[0], "calendar", None):
                raise ValueError(
                    f"{self.describe(position)} has dates of the calendar {calendar!r}. Give them "
                    "as numbers of days, which cftime.date2num makes."
                )
            return self.numbers([position], remedy)[:, 0]
        dates = self.column(position)
        if dates.dtype.kind != "M":
            labels = self._gapless(position, "dates")
            dates = np.array(list(map(moment, labels.values)), "datetime64[us]")[labels.index]
        days = (np.ma.filled(dates, np.datetime64("NaT")) - np.datetime64(0, "ms")) / _DAY
        if np.isnan(days).any():
            raise ValueError(
                f"{self.describe(position)} has missing dates, or values that are not dates. Drop "
                "those rows, and write any text as 2020-12-31."
            )
        return days

    def codes(self, position: int | None, known: list[Label]) -> Array:
        """Each row's index into the `known` labels; all zero if `position` is None.

        New labels are numbered from ``len(known)`` on, and a missing label is an error.
        """
        if position is None:
            return np.zeros(self.n_rows, np.int64)
        return self._gapless(position, "labels").codes(known)

    def distinct_labels(self, position: int | None, rows: Array) -> list[Label]:
        """The sorted distinct labels of a column in these `rows`; ``[0]`` if `position` is None."""
        return [0] if position is None else self._gapless(position, "labels").levels(rows)

    def _gapless(self, position: int, noun: str) -> Labels:
        """A column's labels. A missing label is an error, whose message names the `noun`."""
        labels = self.labels(position)
        if labels.gaps.any():
            raise ValueError(f"{self.describe(position)} has missing {noun}. Give every row one.")
        return labels


def _check_columns(estimator: BaseEstimator, X: Any, names: list[str], reset: bool) -> None:
    """Record or check the columns of X. Before 1.9, scikit-learn misses some frames' `names`."""
    known = list(getattr(estimator, "feature_names_in_", []))
    if reset or not names or names != known:
        validate_data(estimator, X, reset=reset, skip_check_array=True)
    if reset and names:
        estimator.feature_names_in_ = np.array(names, object)
    elif names and known and names != known:
        raise ValueError(
            f"The feature names should match those that were passed during fit, which are {known}."
        )


def _as_matrix(estimator: BaseEstimator | None, X: Any) -> Array:
    """X as a 2-D array that keeps any mask."""
    if isinstance(X, list | tuple) and any(map(np.ma.isMaskedArray, X)):
        X = np.ma.array(X)
    X = keeping_types(X)
    if type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind == "f":
        return X  # Moving windows call this in threads, where check_array disturbs warnings.
    matrix = check_array(
        X, dtype=None, ensure_all_finite=False, estimator=estimator, input_name="X"
    )
    return np.ma.array(matrix, mask=X.mask) if np.ma.is_masked(X) else matrix
