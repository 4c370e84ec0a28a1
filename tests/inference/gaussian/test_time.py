"""The field in time, mostly on a mesh, against dense algebra and known parameters."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import reference
from fields import coverage, rmse
from in_time import TRUTH, covariance, network
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag
from sklearn.base import clone

import sklearn_typeg as st
from sklearn_typeg._fitting.gaussian import in_time
from sklearn_typeg._inference.likelihood import GaussianLikelihood
from sklearn_typeg._model.parameters import Space

EXACT = {"specification": "plain"}
UNEVEN = np.array([0, 1, 1.5, 4, 5, 9])
X, y = network(14, UNEVEN)
# At a station and away from any: on a knot, between two, before the first, and after the last.
NEW = np.array(
    [[*site, t] for site in (X[0, :2], [0.5, 0.5]) for t in (4, 6.5, 7, -1, 10, 12, 999)]
)


@pytest.fixture(scope="module")
def held():
    fixed = TRUTH | {"intercept": 0}
    return st.MaternSPDERegressor(time=2, mesh=1000, fixed=fixed, **EXACT).fit(X, y)


def assert_covariances_agree(found, expected):
    """Far from the stations the cells are wide, and the nodes' spread is a few percent high."""
    stds = [np.sqrt(np.diag(x)) for x in (found, expected)]
    assert_allclose(*stds, rtol=0.06)
    assert_allclose(
        found / np.outer(stds[0], stds[0]), expected / np.outer(stds[1], stds[1]), atol=0.05
    )


def test_it_is_kriging_with_the_separable_covariance(held):
    full, cross = covariance(X, X) + 0.3**2 * np.eye(len(X)), covariance(X, NEW)
    weights = np.linalg.solve(full, cross)
    expected = covariance(NEW, NEW) - cross.T @ weights
    mean, found = held.predict(NEW, return_cov=True, include_noise=False)
    stds = np.sqrt(np.diag(expected))
    assert np.abs((mean - weights.T @ y) / stds).max() < 0.1
    assert_covariances_agree(found, expected)
    assert_allclose(held.predict(NEW, True, include_noise=False)[1] ** 2, np.diag(found))
    assert_allclose(held.log_likelihood_, stats.multivariate_normal(cov=full).logpdf(y), atol=1)
    assert_allclose(held.covariance(0.2), covariance(*np.array([[[0, 0, 0]], [[0.2, 0, 0]]]))[0])


@pytest.mark.slow
def test_draws_are_joint_over_time(held):
    mean, expected = held.predict(NEW, return_cov=True)
    stds = np.sqrt(np.diag(expected))
    draws = held.sample_y(NEW, 3000, random_state=0)
    assert np.abs((draws.mean(axis=1) - mean) / stds).max() < 0.07
    assert np.abs((np.cov(draws) - expected) / np.outer(stds, stds)).max() < 0.1
    prior = np.cov(held.simulate(NEW, 3000, random_state=0, include_noise=False))
    assert_allclose(prior, covariance(NEW, NEW), atol=0.2)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize("nu", [1, 0.6, 2])
def test_two_outputs_equal_dense_algebra_on_the_mesh_and_have_the_right_gradient(nu):
    Y = np.column_stack([y, 0.5 * y + network(14, UNEVEN, 1)[1]])
    Y[::5, 0] = np.nan
    fixed = {"site_std": [0.5, np.nan], "lasting_sigma": [np.nan, 0.4]}
    model = st.MaternSPDERegressor(time=2, mesh=60, nu=nu, fixed=fixed, tol=1).fit(X, Y)
    fitted, solution = model._fitted.sparse_field, model._fitted.solution
    operator, values, (seen,) = fitted.field.model.operator, solution.values, fitted.replicates

    def prior(part):
        root = np.linalg.inv(part.matrix(part.coefficients(values)).toarray())
        return root * part.h @ root.T

    autoregression, lasting, _ = operator.parts
    series = np.exp(-2 * np.abs(UNEVEN - UNEVEN[:, None]) / model.time_range_)
    weights = block_diag(
        np.kron(series, prior(autoregression.main)),
        prior(lasting),
        np.diag(np.tile(values["site_std"] ** 2, 14)),
    )
    assert_allclose(fitted.field.prior.solve(np.eye(len(weights)), operator.h), weights, atol=1e-6)
    full = seen.projector @ weights @ seen.projector.T
    full += np.diag(values["nugget_std"][seen.output[:, 0]] ** 2)
    dense = stats.multivariate_normal(seen.design @ solution.beta, full).logpdf(seen.y)
    assert_allclose(solution.log_likelihood, dense, rtol=1e-6)

    space = Space(solution.space.parameters)
    at = np.clip(solution.x + 0.2, space.lower, space.upper)

    def likelihood(x):
        return GaussianLikelihood(
            fitted.field.model, [seen], space, x, replace(fitted.data, shrinkage=None)
        )

    slopes = [
        (likelihood(at + h).value - likelihood(at - h).value) / 2e-4 for h in 1e-4 * np.eye(len(at))
    ]
    assert_allclose(likelihood(at).derivatives()[0], slopes, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("mesh", ["auto", 220])
def test_known_parameters_are_recovered_when_the_parts_are_chosen_on_a_stretch(monkeypatch, mesh):
    monkeypatch.setattr(in_time, "_STRETCH", 10)
    monkeypatch.setattr(in_time, "_FOR_PARTS", (64, 700))
    truth = TRUTH | {"lasting_sigma": 1.5}
    model = st.MaternSPDERegressor(time=2, anisotropy=False, mesh=mesh)
    model.fit(*network(70, range(24), 1, truth))
    wanted = {name: truth[name] for name in ("sigma", "time_range", "lasting_sigma", "site_std")}
    assert np.abs(reference.z_scores(model, wanted)).max() < 3
    assert_allclose([model.range_, model.time_range_, model.nugget_std_], [0.6, 5, 0.3], rtol=0.2)


@pytest.mark.slow
def test_parts_that_the_data_lack_are_left_out():
    bare = TRUTH | {"lasting_sigma": 0, "site_std": 0}
    model = st.MaternSPDERegressor(time=2).fit(*network(30, range(20), 0, bare))
    assert model.lasting_sigma_ == model.site_std_ == model.local_std_ == 0
    assert model.shared_std_ < 0.3 * model.sigma_  # It stays, for the sake of the drift's error.
    assert "left out (site effects): its gain" in model.summary()
    assert model.set_params(warm_start=True).fit(*network(30, range(20), 0, bare)).site_std_ == 0


@pytest.mark.slow
def test_the_sites_own_effects_do_not_pass_for_anisotropy():
    truth = TRUTH | {"site_std": 1, "lasting_sigma": 0}
    for seed in range(3):
        model = st.MaternSPDERegressor(time=2, mesh=120, tol=1)
        assert not model.fit(*network(30, range(30), seed, truth)).anisotropy_
    X, y = network(30, range(30), 0, truth)
    assert model.fit(X * [1, 50, 1], y).anisotropy_ratio_ == pytest.approx(50, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("mesh", ["auto", 110])
def test_every_site_may_have_times_of_its_own(mesh):
    X, y = network(25, range(30), jitter=1)
    test = np.arange(len(y)) % 4 == 0
    model = st.MaternSPDERegressor(time=2, mesh=mesh).fit(X[~test], y[~test])
    full = covariance(X[~test], X[~test]) + 0.3**2 * np.eye((~test).sum())
    ideal = covariance(X[test], X[~test]) @ np.linalg.solve(full, y[~test])
    assert rmse(model.predict(X[test]), y[test]) < 1.05 * rmse(ideal, y[test])
    assert 0.85 < coverage(model.predict_distribution(X[test]), y[test]) < 0.95


@pytest.mark.slow
def test_the_spread_of_a_forecast_holds_when_all_sites_move_as_one():
    truth = TRUTH | {"range": 300, "lasting_sigma": 0, "site_std": 0}
    X, y = network(6, range(100), 0, truth)
    model = st.MaternSPDERegressor(time=2, mesh=60).fit(X, y)
    model.set_params(specification=model.specification_.without("drift")).fit(X, y)
    assert model.predict([[*X[0, :2], 999]], True)[1] == pytest.approx(y.std(), rel=0.15)


def test_a_covariate_may_be_constant_for_a_long_stretch(monkeypatch):
    monkeypatch.setattr(in_time, "_STRETCH", 5)
    monkeypatch.setattr(in_time, "_FOR_PARTS", (64, 60))
    X, y = network(12, range(15))
    late = (X[:, 2] > 11) & (X[:, 0] > 0.5)
    model = st.MaternSPDERegressor(time=2).fit(np.column_stack([X, late]), y + 9 * late)
    assert model.coef_ == pytest.approx(9, abs=1)


def test_dates_are_days_in_any_type_and_row_order():
    def frame(rows):
        days = pd.Timestamp("2020-02-27") + pd.to_timedelta(rows[:, 2], "D")
        return pd.DataFrame({"when": days, "x": rows[:, 0], "y": rows[:, 1]})

    hours = st.MaternSPDERegressor(time=2).fit(X * [1, 1, 24], y)
    dated = st.MaternSPDERegressor(time="when").fit(frame(X)[::-1], y[::-1])
    assert_allclose(24 * dated.time_range_, hours.time_range_, rtol=1e-4)
    text = frame(NEW).astype({"when": str})
    loaded = pickle.loads(pickle.dumps(dated))
    assert_allclose(loaded.predict(text, True), hours.predict(NEW * [1, 1, 24], True), atol=1e-4)
    with pytest.raises(ValueError, match="held dates in the fit, but here holds numbers"):
        dated.predict(frame(NEW).assign(when=3))


@pytest.mark.slow
def test_replicates_are_independent_series_and_a_new_one_gets_the_prior(held):
    rows = np.column_stack([np.tile(X, (2, 1)), np.repeat([0, 1], len(X))])
    both = clone(held).set_params(replicate=3, mesh=held.mesh_).fit(rows, np.append(y, -y))
    for label, sign in ((0, 1), (1, -1)):
        found = both.predict(np.column_stack([NEW, np.full(len(NEW), label)]))
        assert_allclose(found, sign * held.predict(NEW), atol=1e-6)
    _, found = both.predict(np.c_[NEW, np.full(len(NEW), 7)], return_cov=True, include_noise=False)
    assert_covariances_agree(found, covariance(NEW, NEW))


def test_leaving_one_out_is_a_refit(held):
    refit = clone(held).set_params(mesh=held.mesh_).fit(X[1:], y[1:]).predict(X[:1], True)
    left_out = held.loo_distribution()
    assert_allclose([left_out.mean()[0], left_out.std()[0]], np.ravel(refit), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("mesh", ["auto", 100])
def test_type_g_noise_withstands_spikes(mesh):
    X, clean = network(20, range(16))
    rng = np.random.default_rng(0)
    y, test = (
        clean + 15 * (rng.random(len(X)) < 0.03) * rng.choice([-1, 1], len(X)),
        rng.random(len(X)) < 0.25,
    )
    model = st.TypeGFieldRegressor(time=2, mesh=mesh, n_draws=20, random_state=0)
    with pytest.warns(UserWarning, match="of measurement"):
        model.fit(X[~test], y[~test])
    own, gaussian = (rmse(one.predict(X[test]), clean[test]) for one in (model, model.gaussian_))
    assert own < 0.8 * gaussian
    assert model.trace_["time_range"].shape == (model.n_iter_, 1)
    loaded, rows = pickle.loads(pickle.dumps(model)), X[test][:5] + np.array([0, 0, 14.5])
    assert_allclose(loaded.predict(rows, True), model.predict(rows, True), rtol=0.02)
    spread = np.sqrt(np.diag(model.predict(rows, return_cov=True, include_noise=False)[1]))
    assert_allclose(model.predict(rows, True, include_noise=False)[1], spread, rtol=1e-6)
    assert_allclose(
        model.sample_y(rows, 1000, 0, include_noise=False).std(axis=1), spread, rtol=0.15
    )


@pytest.mark.slow
def test_bad_times():
    for arguments, rows, message in [
        ({"time": 2}, X * [1, 1, 0], "the same in every row"),
        ({"time": 2, "coords": [0, 1, 2]}, X, "a column of its own"),
        ({"time": "day"}, X, "time refers to column 'day'"),
        ({"time": 2}, X * [1, 1, np.nan], "contains NaN"),
        ({"time": 2, "fixed": {"site_std": -1}}, X, "must not be negative"),
        ({"fixed": {"time_range": 1}}, X, "fixed cannot hold"),
    ]:
        with pytest.raises(ValueError, match=message):
            st.MaternSPDERegressor(**arguments).fit(rows, y)
    long = np.array([[*site, t] for t in range(20_000) for site in X[:18:6, :2]])
    with pytest.raises(ValueError, match=r"20,000 time steps.*Coarsen the times"):
        st.TypeGFieldRegressor(time=2, mesh=200).fit(long, np.sin(np.arange(len(long))))
