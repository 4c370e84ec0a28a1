"""Every kind of frame, mask and date gives the same result."""

import datetime
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from fields import survey
from numpy.testing import assert_allclose
from reference import PLAIN
from sklearn.utils.validation import validate_data

import sklearn_typeg as st
from sklearn_typeg._data import table as table_module
from sklearn_typeg._data.labels import canonical
from sklearn_typeg.metrics import crps_scorer
from sklearn_typeg.plotting import plot_mean

X, y, NEW, _ = survey(n=60)
GAPS = np.where(np.arange(120).reshape(60, 2) % 7 == 0, np.nan, np.c_[y, y**2])
FRAMES = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
DAYS = np.datetime64("2020-01-01") + 6 * np.arange(60)


def model(**arguments):
    return st.MaternSPDERegressor(**PLAIN, **arguments)


def nullable(values):
    return [None if np.isnan(value) else value for value in values.tolist()]


@FRAMES
def test_frames_equal_arrays(frame):
    table = frame({"n": X[:, 1], "group": ["a", "b"] * 30, "e": X[:, 0]})
    outputs = frame({"zinc": nullable(GAPS[:, 0]), "lead": nullable(GAPS[:, 1])})
    fitted = model(coords=["e", "n"], replicate="group").fit(table, outputs)
    array = np.c_[X, np.arange(60) % 2]
    expected = model(replicate=2).fit(array, GAPS)
    assert_allclose(fitted.predict(table, True), expected.predict(array, True))
    assert crps_scorer(fitted, table, outputs) == pytest.approx(crps_scorer(expected, array, GAPS))
    ax = plot_mean(fitted, table, output=1, resolution=5)
    assert ax.child_axes[0].get_ylabel() == "mean of lead"
    assert_allclose(
        ax.collections[0].get_array(),
        plot_mean(expected, array, output=1, resolution=5).collections[0].get_array(),
    )
    plt.close("all")


@FRAMES
@pytest.mark.parametrize(
    ("column", "arguments", "message"),
    [
        ([1, None] * 30, {"coords": ["e", "z"]}, "'z' of X contains NaN"),
        ([True, None] * 30, {"coords": ["e", "z"]}, "'z' of X contains NaN"),
        (["a", None] * 30, {"replicate": "z"}, "missing labels"),
        (DAYS.astype("M8[us]"), {}, "dates or durations"),
        (DAYS.tolist(), {}, "dates or durations.*name it as `time`"),
        (["1/2/2020", "2/2/2020"] * 30, {"time": "z"}, "text written as 2020-12-31"),
        ((DAYS - DAYS[0]).astype("m8[us]"), {"time": "z"}, "Give the time as numbers"),
        ((DAYS - DAYS[0]).astype("m8[us]"), {}, "dates or durations"),
    ],
)
def test_nulls_and_dates_are_never_read_as_numbers(frame, column, arguments, message):
    with pytest.raises(ValueError, match=message):
        model(**arguments).fit(frame({"e": X[:, 0], "n": X[:, 1], "z": column}), y)


def test_lazy_frames_are_refused():
    with pytest.raises(ValueError, match="Collect"):
        model().fit(pl.DataFrame(X).lazy(), y)


def test_masks_are_gaps():
    fitted = model().fit(np.ma.array(X), np.ma.masked_equal(np.nan_to_num(GAPS, nan=-1), -1))
    assert_allclose(fitted.predict(NEW), model().fit(X, GAPS).predict(NEW))
    masked = np.ma.masked_equal([[0.5, 0.5], [0.5, -9999]], -9999)
    for rows in (masked, list(masked), masked.astype(int)):
        with pytest.raises(ValueError, match="Column 1 of X contains NaN"):
            fitted.predict(rows)
    assert np.isnan(fitted.predict_distribution(NEW[:2]).crps(masked)).sum() == 1
    with pytest.raises(ValueError, match="missing labels"):
        model(replicate=1).fit(masked, y[:2])


TYPINGS = {
    "datetime64": lambda days: pd.DataFrame({"t": days.astype("M8[ns]")}),
    "date": lambda days: pd.DataFrame({"t": days.tolist()}),
    "period": lambda days: pd.DataFrame({"t": pd.PeriodIndex(days, freq="D")}),
    "text": lambda days: pd.DataFrame({"t": days.astype(str)}),
    "zoned": lambda days: pd.DataFrame({"t": pd.to_datetime(days, utc=True).tz_convert("-05:00")}),
    "polars datetime": lambda days: pl.DataFrame({"t": days.astype("M8[us]")}),
    "polars date": lambda days: pl.DataFrame({"t": days}),
    "polars text": lambda days: pl.DataFrame({"t": [f"{day}T01:00+01:00" for day in days]}),
    "arrow date": lambda days: pa.table({"t": days}),
    "arrow zoned": lambda days: pa.table(
        {"t": pd.to_datetime(days, utc=True).tz_convert("-05:00")}
    ),
}


def dated(typing, days):
    table = TYPINGS[typing](days)
    if isinstance(table, pa.Table):
        return table.append_column("e", [X[:, 0]]).append_column("n", [X[:, 1]])
    add = table.assign if isinstance(table, pd.DataFrame) else table.with_columns
    return add(e=X[:, 0], n=X[:, 1])


@pytest.mark.parametrize("typing", TYPINGS)
def test_a_date_is_the_same_however_it_is_typed(typing):
    days = DAYS[np.arange(60) % 2]
    fitted = model(replicate="t").fit(dated("datetime64", days), y)
    assert_allclose(fitted.predict(dated(typing, days)), fitted.predict(dated("datetime64", days)))
    assert fitted.score(dated(typing, days), y) > 0.8
    trend = st.SeasonalTrendRegressor(time="t", n_harmonics=1)
    trend.fit(dated(typing, DAYS), 3 * np.sin(2 * np.pi * DAYS.astype(float) / 365.25))
    assert_allclose(trend.coef_[-2:], [3, 0], atol=1e-9)


def test_labels_match_by_meaning():
    for same in (
        [2020, 2020.0, "2020", np.int16(2020), b"2020"],
        [0.1, np.float32(0.1), "0.1"],
        [pd.Period("2020-03"), "2020-03", datetime.datetime(2020, 3, 1), np.datetime64("2020-03")],
    ):
        assert len({canonical(label) for label in same}) == 1
    different = ["1", "01", "1.10", "1.1", "2019-20", "nan", "2020-03-01 12:00", "2020-03-01"]
    assert len({canonical(label) for label in different}) == len(different)


def test_labels_stored_as_they_printed_still_match():
    table = pd.DataFrame({"t": pd.PeriodIndex(["2020Q1", "2020Q2"] * 30, freq="Q")})
    table = table.assign(e=X[:, 0], n=X[:, 1])
    fitted = model(replicate="t").fit(table, y)
    old = pickle.loads(pickle.dumps(fitted))
    old._fitted.encoding.labels[:] = ["2020Q1", "2020Q2"]
    assert_allclose(old.predict(table), fitted.predict(table))


def test_names_are_kept_even_if_scikit_learn_does_not_see_them(monkeypatch):
    """Its releases before 1.9 take a frame of polars 2 for a plain array."""

    def without_names(estimator, frame, **arguments):
        with warnings.catch_warnings(action="ignore"):
            validate_data(estimator, frame.to_numpy(), **arguments)

    monkeypatch.setattr(table_module, "validate_data", without_names)
    frame = pl.DataFrame({"a": X[:, 0], "b": X[:, 1]})
    fitted = model().fit(frame, y)
    assert fitted.feature_names_in_.tolist() == ["a", "b"]
    with pytest.raises(ValueError, match="feature names should match"):
        fitted.predict(frame.select("b", "a"))
