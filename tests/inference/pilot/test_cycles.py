"""Cycles and the drift: forecasts against the truth, and the rule's false alarms."""

import pickle
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from drafts import piloted
from fields import coverage, rmse
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.linear_model import LinearRegression

import sklearn_typeg as st


def weather(n_sites, n_steps, seed=0, memory=0.5):
    """Stations that share half the variance of an autoregression, and have levels of their own."""
    rng = np.random.default_rng(seed)
    sites, shocks = rng.random((n_sites, 2)), rng.standard_normal((n_steps + 50, n_sites + 1))
    series = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)[50:]
    X = np.column_stack([np.tile(sites, (n_steps, 1)), np.repeat(np.arange(n_steps), n_sites)])
    return X, 0.3 * (series[:, :1] + series[:, 1:] + rng.standard_normal(n_sites)).ravel()


def seasons(X, period=12):
    """Its size grows to the north, and its shape changes to the east."""
    angle = 2 * np.pi * X[:, 2] / period
    return (2 + 2 * X[:, 1]) * np.cos(angle) + 1.5 * X[:, 0] * np.sin(2 * angle + 1)


def dated(X, unit="D"):
    times = pd.Timestamp("2010-01-01") + pd.to_timedelta(X[:, 2], unit)
    return pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "date": times})


def cycles_of(X, y, **arguments):
    draft = piloted(st.MaternSPDERegressor(time=2, nu=1, anisotropy=False, **arguments), X, y)
    return draft.training.encoding.cycles, " ".join(draft.specification.notes)


@pytest.fixture(scope="module")
def monthly():
    X, y = weather(16, 84)
    y, past = y + seasons(X) + 0.04 * X[:, 2], X[:, 2] < 72
    past &= (X[:, :2] != X[0, :2]).any(axis=1)
    return st.MaternSPDERegressor(time=2, period=12).fit(X[past], y[past]), X, y, past


def test_forecasts_follow_a_cycle_that_varies_and_a_drift(monthly):
    model, X, y, past = monthly
    assert "varying across the map, as requested" in model.summary()
    (line,) = (x for x in str(model.summary()).splitlines() if "drift per unit of time" in x)
    rate, error = map(float, line.split()[-2:])
    assert abs(rate - 0.04) < 3 * error < 0.04
    climate = seasons(X) + 0.04 * X[:, 2]
    levels = np.tile((y - climate).reshape(-1, 16)[:72].mean(axis=0), 84)
    ideal = climate + levels * (X[:, 0] != X[0, 0])
    assert rmse(model.predict(X[~past]), y[~past]) < 1.2 * rmse(ideal[~past], y[~past])
    assert 0.8 < coverage(model.predict_distribution(X[~past]), y[~past]) < 0.99
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X, True), model.predict(X, True))


def test_the_cycles_are_a_term_of_their_own(monthly):
    model, X, _, _ = monthly
    terms = model.predict_terms(X)
    assert_allclose(sum(term.mean for term in terms.values()), model.predict(X), atol=1e-9)
    assert np.std(terms["cycles"].mean - seasons(X) - 0.04 * X[:, 2]) < 0.25


def test_dates_try_the_year_and_the_day():
    X, y = weather(5, 900)
    _, notes = cycles_of(dated(X), y + seasons(X, 365.25))
    assert "year (period) was included" in notes
    assert "day (period) was left out: the times are too few" in notes
    _, notes = cycles_of(dated(X, "h"), y + seasons(X, 24))
    assert "day (period) was included" in notes
    assert "year (period) was included without a test" in notes
    assert not cycles_of(dated(X, "h"), y + seasons(X, 24), period=False)[0].frequencies.any()
    assert not cycles_of(X, y + seasons(X, 24))[0].frequencies.any()
    weekly = (
        cycles_of(dated(X), y + seasons(X, 7), period=x)[0] for x in (7, [timedelta(weeks=1)])
    )
    assert_allclose(*(one.shared for one in weekly))


def test_a_wrapper_hands_on_that_the_times_are_dates():
    X, y = weather(5, 200)
    frame, y, past = dated(X, "h"), y + seasons(X, 24), X[:, 2] < 170
    model = st.RegressionKriging(LinearRegression(), st.MaternSPDERegressor(time="date"), cv=2)
    assert rmse(model.fit(frame[past], y[past]).predict(frame[~past]), y[~past]) < 0.7


@pytest.mark.slow
def test_scattered_data_show_a_cycle_and_a_covariate_keeps_its_slope():
    rng = np.random.default_rng(0)
    X = rng.random((1200, 3)) * [1, 1, 60]
    heat = np.cos(2 * np.pi * X[:, 2] / 12) + rng.normal(0, 0.5, len(X))
    y, past = seasons(X) + 2 * heat + rng.normal(0, 0.3, len(X)), X[:, 2] < 48
    X = np.c_[X, heat]
    model = st.MaternSPDERegressor(time=2, period=12).fit(X[past], y[past])
    assert model.coef_[0] == pytest.approx(2, abs=0.06)
    assert rmse(model.predict(X[~past]), y[~past]) < 0.45


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0, 0.9])
def test_weather_alone_is_rarely_taken_for_a_cycle_or_a_drift(memory):
    each = (weather(8, 240, seed, memory) for seed in range(30))
    notes = [cycles_of(dated(X * [1, 1, 5], "h"), y)[1] for X, y in each]
    assert all("BIC" in note for note in notes)
    assert np.mean(["exceeds the BIC's penalty" in note for note in notes]) <= 0.2


def test_a_plain_model_has_a_cycle_only_if_asked():
    X, y = weather(6, 60)
    frame, y = dated(X, "h"), y + seasons(X, 24)
    model = st.MaternSPDERegressor(time="date", specification="plain")
    assert piloted(model, frame, y).training.encoding.cycles is None
    assert piloted(model.set_params(period=1), frame, y).training.encoding.cycles is not None


def test_bad_periods():
    X, y = weather(6, 20)
    for period in (True, 0, -12, np.inf, "year", [12, None]):
        with pytest.raises(ValueError, match="period must be None, False, or one or more positive"):
            st.MaternSPDERegressor(time=2, period=period).fit(X, y)
    with pytest.raises(ValueError, match="period needs a column of times"):
        st.TypeGFieldRegressor(period=12).fit(X, y)
    with pytest.warns(UserWarning, match="no cycle of 1: .* Check that period"):
        st.MaternSPDERegressor(time=2, period=1).fit(X, y)
