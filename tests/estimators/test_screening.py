"""Data that are legal but not what was meant."""

import numpy as np
import pandas as pd
import pytest
from fields import rmse, survey
from numpy.testing import assert_allclose
from reference import PLAIN
from sklearn.base import clone

import sklearn_typeg as st
from sklearn_typeg._inference.data import Data, Sites
from sklearn_typeg._inference.outliers import Outliers
from sklearn_typeg.datasets import load_sic2004

X, y, NEW, TRUTH = survey()
TYPE_G = st.TypeGFieldRegressor(random_state=0, n_draws=20, mesh=600, **PLAIN)
QUICK = [
    st.MaternSPDERegressor(**PLAIN),
    st.SPDESystemRegressor(),
    st.MultivariateMaternRegressor(nu=1.5),
    st.ConditionalMaternRegressor(nu=1.5),
    st.MovingWindowRegressor(st.MaternSPDERegressor(**PLAIN)),
    st.SeasonalTrendRegressor(),
]
each = pytest.mark.parametrize("model", QUICK, ids=lambda model: type(model).__name__)


@pytest.mark.slow
@pytest.mark.parametrize(("code", "count"), [(-9999, 1), (-3.4e38, 3), (-99, 90), (123456, 2)])
@pytest.mark.parametrize("model", [TYPE_G, st.MovingWindowRegressor(TYPE_G)], ids=["one", "many"])
def test_type_g_goes_without_no_data_codes(model, code, count):
    spoiled = np.where(np.arange(150) >= 150 - count, code, 20 + 3 * y)
    with pytest.warns(UserWarning, match=rf"rows? {150 - count}\b.*left out") as caught:
        predicted = clone(model).fit(X, spoiled).predict(NEW, return_std=True)
    assert f"{code:g}" in str(caught[0].message)
    without = clone(model).fit(X[:-count], spoiled[:-count]).predict(NEW, return_std=True)
    assert_allclose(predicted, without, rtol=1e-6)


@each
@pytest.mark.filterwarnings("ignore:.*No spatial structure")
def test_other_models_name_the_code_and_go_without_it(model):
    both = pd.DataFrame({"a": y, "b": np.where(np.arange(150) == 7, -9999, -y)})
    with pytest.warns(UserWarning, match="-9999 in row 7 of column 'b'.*left out"):
        found = clone(model).fit(X[:60], both[:60]).predict(X[60:70])
    without = clone(model).fit(X[:60], both[:60].replace(-9999, np.nan)).predict(X[60:70])
    assert_allclose(found, without)


@pytest.mark.parametrize("errors", [[30], [-150], [120, -120, 90]])
def test_lone_errors_too_small_to_be_codes_do_not_move_a_type_g_map(errors):
    spoiled = y + np.pad(errors, (0, 150 - len(errors)))
    with pytest.warns(UserWarning, match=rf"rows? (\d(, )?){{{len(errors)}}} of y for an error"):
        model = clone(TYPE_G).fit(X, spoiled)
    assert rmse(model.predict(NEW), TRUTH) < 0.3


@pytest.mark.parametrize("window", [None, 0.7])
@pytest.mark.slow
def test_a_peak_that_is_taken_for_an_error_is_named_with_a_remedy_that_works(window):
    content = np.exp(y) * np.where(np.arange(150) == 7, 50, 1)
    model = st.TypeGFieldRegressor(warp="log", n_draws=10, mesh=400, random_state=0)
    whole = st.MovingWindowRegressor(model, window=window) if window else model
    with pytest.warns(UserWarning, match="row 7 of y.*nugget_noise='normal'") as said:
        whole.fit(X, content)
    assert len(said) == 1 and whole.predict(X)[7] < content[7] / 4
    if not window:
        assert "the largest first: row 7" in model.summary(standard_errors=False)
        model.set_params(nugget_noise="normal", mesh="auto").fit(X, content)
        assert model.predict(X)[7] > content[7] / 2


def test_a_lone_outlier_is_found_at_a_repeated_site():
    points, values = X[:40].repeat(5, axis=0), y[:40].repeat(5) + np.tile(np.arange(5), 40) / 50
    for row in range(5):
        spoiled = (values + 40 * (np.arange(200) == row))[:, None]
        data = Data(Sites(points, np.ones((200, 1, 1)), np.zeros(200, int)), spoiled, 0 * spoiled)
        assert np.flatnonzero(Outliers.of(data).lone).tolist() == [row]


def test_real_peaks_and_dry_days_are_no_codes():
    data, rng = load_sic2004(), np.random.default_rng(0)
    st.SeasonalTrendRegressor().fit(data.data[data.train], data.target[data.train])
    for values in (np.exp(2.5 * rng.normal(size=150)), np.maximum(y - 1, 0), 99.0 * (y > 1)):
        assert st.SeasonalTrendRegressor().fit(X, values).coef_.any()


@each
def test_a_stray_site_is_named_and_the_rest_resolved(model):
    corner = np.array([5e4, 7e5])
    sites = np.vstack([X[:-1] + corner, [0, 0]])
    with pytest.warns(UserWarning, match=r"row 149, at \(0.0, 0.0\).*without row 149"):
        predicted = clone(model).fit(sites, y).predict(NEW + corner)
    assert_allclose(predicted, clone(model).fit(X[:-1], y[:-1]).predict(NEW), atol=1e-3)


def test_a_remote_site_within_reach_is_named_and_kept():
    with pytest.warns(UserWarning, match="row 0.*others. Check"):
        model = st.MaternSPDERegressor().fit(np.vstack([[50, 50], X[1:]]), y)
    spread = model.loo_distribution().std()
    assert spread.argmax() == 0
    assert spread[0] >= 0.9 * model.sigma_  # Nothing is known there but the prior.
    assert rmse(model.predict(NEW), TRUTH) < 0.25


@each
@pytest.mark.parametrize("names", [["lat", "lon"], ["decimalLatitude", "x"], ["y", "LONG_DD"]])
def test_a_latitude_that_comes_first_is_known_by_its_name(model, names):
    model = clone(model).set_params(geometry="lonlat")
    lonlat = np.array([100, 55]) + X[:60] * [20, 5]
    frame = pd.DataFrame(lonlat[:, ::-1], columns=names)
    found = clone(model).fit(frame, y[:60]).predict(frame)
    assert_allclose(found, model.fit(lonlat, y[:60]).predict(lonlat))


@each
@pytest.mark.parametrize("kind", ["constant", "collinear"])
def test_a_covariate_that_never_varied_on_its_own_is_named_when_it_does(model, kind):
    z = np.random.default_rng(0).normal(size=150)
    frame = pd.DataFrame(X, columns=["e", "n"]).assign(t=0.0, z=z)
    frame["depth"] = 0.1 if kind == "constant" else 3 * z + 1e6
    if not isinstance(model, st.SeasonalTrendRegressor):
        frame = frame.drop(columns="t")
    model = clone(model).fit(frame[:100], y[:100])
    model.predict(frame[100:])
    with pytest.warns(UserWarning, match="^Column 'depth' of X was constant"):
        model.predict(frame[100:].assign(depth=frame.depth + 0.1))


def test_a_held_coefficient_is_not_unknown():
    model = st.MaternSPDERegressor(fixed={"coef": 2.0}).fit(np.c_[X, np.ones(150)], y)
    assert_allclose(np.diff(model.predict([[0.5, 0.5, 1], [0.5, 0.5, 4]])), 6)


@pytest.mark.parametrize("estimator", [st.MaternSPDERegressor, st.TypeGFieldRegressor])
def test_a_held_range_and_sigma_are_the_model(estimator):
    stretched = y + 3 * np.sin(2 * X[:, 0]) + np.sin(25 * X[:, 1])
    fixed = {"range": 0.4, "sigma": 1.0, "nugget_std": 0.1}
    model = estimator(fixed=fixed, mesh=500, random_state=0).fit(X, stretched)
    assert not (model.long_range_ or model.anisotropy_)
    gaussian = getattr(model, "gaussian_", model)
    assert_allclose(gaussian.covariance([0]), 1, rtol=1e-6)
    assert "left out (long_range): range and sigma are held" in gaussian.summary()
    assert gaussian.set_params(long_range=True).fit(X, stretched).long_range_
