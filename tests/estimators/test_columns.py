"""Columns whose names, codes or times say that they are not what they are taken for."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from fields import surface, survey
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.feature_selection import RFE
from sklearn.linear_model import LinearRegression

import sklearn_typeg as st
from sklearn_typeg._data.roles import axis_of
from sklearn_typeg.model_selection import SpatialBlockKFold

X, y, _, _ = survey(n=60)
RNG = np.random.default_rng(0)
pytestmark = pytest.mark.filterwarnings("ignore:.*(No spatial structure|too coarse)")


def wrappers(**roles):
    field = st.MaternSPDERegressor(nu=1, specification="plain", **roles)
    return pytest.mark.parametrize(
        "model",
        [field, st.MovingWindowRegressor(field), st.RegressionKriging(LinearRegression(), field)],
        ids=["field", "windows", "kriging"],
    )


@pytest.mark.parametrize(
    ("axis", "names"),
    [
        ("X", ["x", "X_km", "LONG_DD", "station_lon", "Easting", "remainder__x"]),
        ("Y", ["y", "decimalLatitude", "utm_north", "lat2"]),
        (None, ["x0", "x1", "north_slope", "long_term", "year", "xy", 3, "flat"]),
    ],
)
def test_the_axis_that_a_name_stands_for(axis, names):
    assert [axis_of(name) for name in names] == [axis] * len(names)


@wrappers()
def test_coordinates_that_do_not_come_first_are_known_by_their_names(model):
    frame = pd.DataFrame({"id": RNG.random(60), "y": X[:, 1], "x": X[:, 0]})
    expected = clone(model).fit(ordered := frame[["x", "y", "id"]], y).predict(ordered)
    with pytest.warns(UserWarning, match=r"'id' and 'y'.*coords=\['x', 'y'\]") as said:
        assert_allclose(clone(model).fit(frame, y).predict(frame), expected, atol=1e-6)
    assert len(said) == 1
    frame.columns = ["id", "Latitude", "Longitude"]
    assert_allclose(clone(model).fit(frame, y).predict(frame), expected, atol=1e-6)
    with pytest.raises(ValueError, match=r"any of.*'easting'.*coords"):
        clone(model).fit(frame.assign(easting=X[:, 0]), y)


def test_the_splitter_follows_the_names_too():
    lonlat = np.array([100, 55]) + X * [20, 5]
    frame = pd.DataFrame({"id": range(60), "lat": lonlat[:, 1], "lon": lonlat[:, 0]})
    expected = [test.tolist() for _, test in SpatialBlockKFold(geometry="lonlat").split(lonlat)]
    for coords in (None, [1, 2]):
        folds = SpatialBlockKFold(coords=coords, geometry="lonlat").split(frame)
        assert [test.tolist() for _, test in folds] == expected


@wrappers()
@pytest.mark.parametrize("values", [RNG.uniform(0, 900, 60), np.arange(60.0) % 2])
def test_a_no_data_code_in_a_covariate_is_named(model, values):
    frame = pd.DataFrame(X, columns=["x", "y"]).assign(height=np.r_[-9999, values[1:]])
    with pytest.warns(UserWarning, match="Column 'height' of X has the value -9999"):
        clone(model).fit(frame, y)


def test_non_detects_are_named_and_rounded_values_are_not():
    content, limit = 10 * np.exp(y - y.mean()), RNG.choice([5, 10], 60)
    with pytest.warns(UserWarning, match="repeats of -10 and -5.*non-detects"):
        st.SeasonalTrendRegressor().fit(X, np.where(content < limit, -limit, content))
    assert st.SeasonalTrendRegressor().fit(X, np.round(3 * y)).coef_.any()


@pytest.mark.parametrize(
    "values", [np.exp(y - y.mean()), 900 + 100 * y, y - y.mean(), np.round(y + 5)]
)
def test_a_small_negative_code_is_named_in_y_and_in_a_covariate(values):
    coded = np.where(np.arange(60) % 6 == 0, -9, values)
    with pytest.warns(UserWarning, match="-9.*no-data"):
        st.SeasonalTrendRegressor().fit(X, coded)
    with pytest.warns(UserWarning, match="Column 3 of X.*-9.*no-data"):
        st.SeasonalTrendRegressor().fit(np.c_[X, np.arange(60), coded], y)


STEP = np.arange(8).repeat(8)
STATIONS = pd.DataFrame(np.tile(X[:8], (8, 1)), columns=["x", "y"])
SERIES = surface(0, [0.4, 0.4, 6])(np.c_[STATIONS, STEP]) + RNG.normal(0, 0.1, 64)
HOURS = pd.Timestamp("2023-12-31 20:00", tz="Etc/GMT+8") + pd.to_timedelta(STEP, "h")


@wrappers(time="when", mesh=100)
@pytest.mark.parametrize(("layout", "unit"), [("%Y%m%d", "D"), ("%Y%m%d%H", "h")])
def test_dates_written_as_numbers_get_a_remedy_that_works(model, layout, unit):
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(STEP - 4, unit)
    numbers = pd.Series(dates.strftime(layout).astype(int))
    for rows in (slice(None), slice(32)):  # The second lies within one month or day.
        with pytest.raises(ValueError, match=f"'when'.*dates written as numbers.*'{layout}'"):
            clone(model).fit(STATIONS.assign(when=numbers)[rows], SERIES[rows])
    assert (pd.to_datetime(numbers.astype(str), format=layout) == dates).all()


@wrappers(time="when", mesh=100)
@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_a_zone_on_one_side_only_is_named(model, kind):
    local, naive, utc = (
        kind(STATIONS.assign(when=times))
        for times in (HOURS, HOURS.tz_localize(None), HOURS.tz_convert("UTC"))
    )
    model = pickle.loads(pickle.dumps(clone(model).fit(local, SERIES)))
    assert_allclose(model.predict(utc), model.predict(local))
    with pytest.warns(UserWarning, match="'when' has times without a zone"):
        model.predict(naive)
    with pytest.warns(UserWarning, match="'when' has times without a zone"):
        model.fit(naive, SERIES).predict(local)


def test_so_is_one_in_labels_or_in_part_of_a_column():
    text = [time.isoformat() for time in HOURS]
    model = st.MultivariateMaternRegressor(nu=1, replicate="when")
    with pytest.warns(UserWarning, match="without a zone"):
        model.fit(STATIONS.assign(when=text), SERIES).predict(STATIONS.assign(when=text[0][:19]))
    with pytest.warns(UserWarning, match="without a zone"):
        model.fit(STATIONS.assign(when=[one[:19] for one in text[:8]] + text[8:]), SERIES)


def test_a_period_is_a_duration_only_for_dates_and_is_checked_against_the_steps():
    months = STATIONS.assign(when=pd.date_range("2020", periods=64, freq="MS"))
    season = SERIES + 3 * np.cos(np.pi * np.arange(64) / 6)
    model = st.MaternSPDERegressor(time="when", nu=1, period=np.timedelta64(1, "Y"))
    assert "cycle of 365.243 (period)" in model.fit(months, season).summary(standard_errors=False)
    with pytest.raises(ValueError, match=r"period is the duration.*unknown unit"):
        model.fit(months.assign(when=np.arange(64)), season)
    with pytest.warns(
        UserWarning, match="cycle of 12.*(shorter than the usual step|too far apart)"
    ):
        model.set_params(period=12).fit(months, season)


@wrappers(time="when", mesh=100)
def test_times_in_other_units_are_named(model):
    seconds = 1_700_000_000 + 86_400 * STEP
    model = clone(model).fit(STATIONS.assign(when=seconds), SERIES)
    model.predict(STATIONS.assign(when=seconds + 365 * 86_400))
    with pytest.warns(UserWarning, match="'when', the time.*same units"):
        model.predict(STATIONS.assign(when=1000 * seconds))


def test_a_model_calendar_and_other_objects_name_their_column():
    dates = STATIONS.assign(when=[SimpleNamespace(calendar="noleap")] * 64)
    with pytest.raises(ValueError, match=r"'when'.*'noleap'.*date2num"):
        st.MaternSPDERegressor(time="when").fit(dates, SERIES)
    with pytest.raises(TypeError, match="'when' of X is not numeric"):
        st.MaternSPDERegressor().fit(dates, SERIES)


def test_feature_selectors_are_given_a_getter_that_works():
    extra, field = RNG.normal(size=(60, 3)), st.MultivariateMaternRegressor(nu=1)
    table, values = np.column_stack([X, extra]), y + extra @ [0, 1, 2]
    with pytest.warns(UserWarning, match=r"np.r_\[1e99, 1e99, model.coef_\]"):
        RFE(field, n_features_to_select=4).fit(table, values)
    selector = RFE(
        field,
        n_features_to_select=4,
        importance_getter=lambda model: np.r_[1e99, 1e99, model.coef_],
    )
    assert selector.fit(table, values).support_.tolist() == [True, True, False, True, True]
