import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from fields import coverage, rmse, surface
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor

import sklearn_typeg as st
from sklearn_typeg import diagnostics
from sklearn_typeg.metrics import crps_scorer
from sklearn_typeg.model_selection import SpatialBlockKFold

rng = np.random.default_rng(0)
ALL = rng.random((1400, 4))
TRUTH = surface(0, [0.1, 0.1])(ALL[:, :2]) + 2 * np.sin(9 * ALL[:, 2]) + rng.normal(0, 0.3, 1400)
X, y, NEW, NEW_Y = ALL[:400], TRUTH[:400], ALL[400:], TRUTH[400:]
FIELD = st.MaternSPDERegressor(nu=1, long_range=False)
TREES = ExtraTreesRegressor(30, random_state=0)


@pytest.fixture(scope="module")
def fitted():
    return st.RegressionKriging(TREES, FIELD).fit(X, y)


def test_a_trend_that_interpolates_still_gives_a_true_spread_and_beats_both_parts(fitted):
    trees = clone(TREES).fit(X, y)
    assert_allclose(trees.predict(X), y, atol=1e-9)
    assert 0.86 < coverage(fitted.predict_distribution(NEW), NEW_Y) < 0.95
    parts = (trees, clone(FIELD).fit(X, y))
    assert rmse(fitted.predict(NEW), NEW_Y) < 0.95 * min(rmse(m.predict(NEW), NEW_Y) for m in parts)


def test_it_is_the_field_on_out_of_fold_predictions():
    folds, errors = KFold(3), np.full(400, 0.1)
    model = st.RegressionKriging(TREES, FIELD, cv=folds).fit(X, y, y_err=errors)
    unseen = cross_val_predict(TREES, X, y, cv=folds)
    field = clone(FIELD).fit(np.column_stack([X[:, :2], unseen]), y, y_err=errors)
    trends = [clone(TREES).fit(X[a], y[a]).predict(NEW[:9]) for a, _ in folds.split(X)]
    new = np.column_stack([NEW[:9, :2], np.mean(trends, axis=0)])
    for method, arguments in [
        ("predict", {"return_std": True, "include_noise": False}),
        ("sample_y", {"n_samples": 2, "random_state": 0}),
        ("simulate", {"random_state": 0, "include_noise": False}),
    ]:
        assert_allclose(
            getattr(model, method)(NEW[:9], **arguments), getattr(field, method)(new, **arguments)
        )
    assert_allclose(model.predict(NEW[:9], return_cov=True)[1], field.predict(new, False, True)[1])
    assert_allclose(model.loo_distribution().mean(), field.loo_distribution().mean())
    assert_allclose(diagnostics.pit_values(model), diagnostics.pit_values(field))
    assert_allclose(model.covariance([0, 0.1]), field.covariance([0, 0.1]))
    assert str(model.summary()).endswith(str(field.summary()))
    assert str(model.summary()).startswith("The field of a RegressionKriging")
    assert np.isnan(model.summary(standard_errors=False).standard_errors["sigma"]).all()


@pytest.mark.filterwarnings("ignore:The mesh")
def test_a_regressor_cannot_learn_a_site_s_level_from_its_other_rows():
    rng = np.random.default_rng(1)
    sites, levels = rng.random((60, 2)), rng.standard_normal(60)
    rows = np.column_stack([np.tile(sites, (4, 1)), np.repeat(range(4), 60)])
    model = st.RegressionKriging(DecisionTreeRegressor(), clone(FIELD).set_params(replicate=2))
    model.fit(rows, np.tile(levels, 4) + rng.normal(0, 0.05, 240))
    assert model.predict(np.c_[NEW[:, :2], np.zeros(1000)], return_std=True)[1].mean() > 0.7


@pytest.mark.slow
def test_text_gaps_and_labels_in_any_frame():
    frame = pd.DataFrame(X, columns=["east", "north", "a", "b"])
    frame = frame.assign(day=["mon", "tue"] * 200, soil=np.where(X[:, 3] > 0.5, "clay", "sand"))
    frame.loc[::9, "b"] = np.nan
    columns = make_column_transformer((OneHotEncoder(), ["soil"]), remainder="passthrough")
    trend = make_pipeline(columns, HistGradientBoostingRegressor(max_iter=10))
    field = clone(FIELD).set_params(coords=["east", "north"], replicate="day")
    model, frame = st.RegressionKriging(trend, field), frame[frame.columns[::-1]]
    expected = model.fit(frame, y).predict(frame, return_std=True)
    assert "day" not in model.regressors_[0].feature_names_in_
    assert model.predict(frame.assign(day="wed"), return_std=True)[1].mean() > expected[1].mean()
    assert_allclose(model.fit(pl.from_pandas(frame), y).predict(frame, True), expected)


def test_outputs_with_gaps_have_a_regressor_each():
    Y = pd.DataFrame({"a": y, "b": 9 * X[:, 3] + 0.3 * y})[:150]
    Y.loc[::3, "a"] = np.nan
    model = st.RegressionKriging(LinearRegression(), FIELD).fit(X[:150], Y)
    assert_allclose([one.coef_[3] for one in model.regressors_[1]], 9, atol=0.5)
    assert rmse(model.predict(NEW)[:, 1], 9 * NEW[:, 3] + 0.3 * NEW_Y) < 0.6


def test_under_a_warp_the_trend_is_warped_too():
    skewed = np.exp(0.6 * TRUTH)
    model = st.RegressionKriging(TREES, clone(FIELD).set_params(warp="auto")).fit(X, skewed[:400])
    assert model.field_.coef_ == pytest.approx(1, abs=0.3)
    logarithmic = st.RegressionKriging(TREES, FIELD).fit(X, 0.6 * y)
    medians = np.log(model.predict_distribution(NEW).median()), logarithmic.predict(NEW)
    assert rmse(medians[0], 0.6 * NEW_Y) < 1.2 * rmse(medians[1], 0.6 * NEW_Y)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(NEW), model.predict(NEW))


@pytest.mark.slow
def test_nested_parameters_can_be_searched():
    grid = {"regressor__max_depth": [1, None], "field__nugget": ["independent"]}
    model, folds = st.RegressionKriging(TREES, FIELD), SpatialBlockKFold(2)
    search = GridSearchCV(model, grid, scoring=crps_scorer, cv=folds).fit(X, y)
    assert search.best_params_["regressor__max_depth"] is None


def test_windows_as_the_field():
    model = st.RegressionKriging(TREES, st.MovingWindowRegressor(FIELD)).fit(X, y)
    assert coverage(model.predict_distribution(NEW), NEW_Y) > 0.85
    assert not hasattr(model, "sample_y")
    with pytest.raises(ValueError, match="no joint distribution"):
        model.predict(NEW[:3], return_cov=True)


def test_a_pickle_is_whole(fitted):
    loaded = pickle.loads(pickle.dumps(fitted))
    assert_allclose(loaded.predict(NEW, True), fitted.predict(NEW, True), atol=1e-10)
    assert_array_equal(loaded.field_.coef_, fitted.field_.coef_)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"regressor": "trees"}, "must have fit and predict"),
        ({"field": Ridge()}, "one of this package's"),
        ({"field": st.MovingWindowRegressor(FIELD, trend=Ridge())}, "trend=None"),
        ({"cv": 1}, "at least 2"),
        ({"cv": ShuffleSplit(2)}, "every row exactly once"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        st.RegressionKriging(Ridge(), FIELD).set_params(**arguments).fit(X, y)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_clustered_plots_are_calibrated_between_the_plots_and_within_them(seed):
    rng = np.random.default_rng(seed)
    plots = np.tile(rng.random((40, 2)), (13, 1)) + 0.003 * rng.standard_normal((520, 2))
    sites = np.vstack([plots, rng.random((400, 2))])
    height = surface(9 + seed, [0.1, 0.1])(sites)
    values = surface(seed, [0.2, 0.2])(sites) + np.sin(2 * height) + rng.normal(0, 0.1, 920)
    table = np.column_stack([sites, height])
    model = st.RegressionKriging(TREES, st.MaternSPDERegressor()).fit(table[:320], values[:320])
    model = pickle.loads(pickle.dumps(model))
    for rows in (slice(320, 520), slice(520, None)):
        assert 0.8 < coverage(model.predict_distribution(table[rows]), values[rows]) < 0.98
    assert rmse(model.predict(table[320:520]), values[320:520]) < 0.16


def test_under_a_logarithm_the_trend_gets_that_logarithm():
    values, trend = 8 + 20 * ALL[:, 3] + 0.5 * TRUTH, LinearRegression()
    model = st.RegressionKriging(trend, clone(FIELD).set_params(warp="log")).fit(X, values[:400])
    assert model.field_.coef_ == pytest.approx(1, abs=0.1)
    assert rmse(model.predict(NEW), values[400:]) < rmse(
        trend.fit(X, values[:400]).predict(NEW), values[400:]
    )
    negative = NEW[:9] * [1, 1, 1, 0] - [0, 0, 0, 1]
    assert (trend.predict(negative) < 0).all()
    assert_allclose(model.predict(negative), values[:400].min(), rtol=0.2)


def test_points_whose_z_is_constant_and_longitudes_in_another_convention():
    lonlat = [200, 10] + 20 * X[:100, :2]
    flat, raised = (
        gpd.GeoDataFrame(geometry=gpd.points_from_xy(*(lonlat - [turn, 0]).T, z, crs=4326))
        for turn, z in ((360, None), (0, np.zeros(100)))
    )
    model = st.RegressionKriging(Ridge(), FIELD).fit(raised, y[:100] + lonlat[:, 0])
    assert rmse(model.predict(raised), lonlat[:, 0] + y[:100]) < y.std()
    assert_allclose(model.predict(flat), model.predict(raised))
