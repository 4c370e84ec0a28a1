"""Changes between the time steps of scattered rows, against dense algebra and known truth."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist

import sklearn_typeg as st
from sklearn_typeg.maps import aggregate

HELD = {"range": 0.4, "sigma": 0.5, "time_range": 50.0, "nugget_std": 1.5, "intercept": 0.0}
HELD |= {"shared_std": 1.0, "shared_time_range": 2.0}


def covariance(X):
    x, lags = np.sqrt(8) / 0.4 * cdist(X[:, :2], X[:, :2]) + 1e-9, np.abs(X[:, 2, None] - X[:, 2])
    return 0.25 * x * special.k1(x) * np.exp(-2 * lags / 50) + np.exp(-lags)


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    X = np.c_[rng.random((400, 2)), np.resize([0.0, 1, 2, 4], 400)]
    new = np.c_[rng.random((8, 2)), [-1, 0, 1, 1.3, 3, 4, 5, 5.5]]
    whole = covariance(np.vstack([X, new]))
    law = stats.multivariate_normal(cov=whole[:400, :400] + 2.25 * np.eye(400))
    y = law.rvs(random_state=rng)
    gain = np.linalg.solve(law.cov, whole[:400, 400:]).T
    model = st.MaternSPDERegressor(time=2, nu=1, fixed=HELD).fit(X, y)
    return model, new, gain @ y, whole[400:, 400:] - gain @ whole[:400, 400:], law.logpdf(y)


def test_it_pools_all_the_rows_of_a_step(case):
    model, new, mean, expected, log_likelihood = case
    found, joint = pickle.loads(pickle.dumps(model)).predict(
        new, return_cov=True, include_noise=False
    )
    assert_allclose(found, mean, atol=0.06)
    assert_allclose(joint, expected, atol=0.02)
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=0.5)


def test_its_draws_have_the_predictive_covariance(case):
    model, new, _, expected, _ = case
    assert_allclose(np.cov(model.sample_y(new, 8000, 0, include_noise=False)), expected, atol=0.06)


@pytest.mark.slow
def test_slight_changes_between_few_steps_are_not_taken_for_none():
    errors = []
    for rng in map(np.random.default_rng, range(6)):
        step, levels = np.repeat(np.arange(5), 60), rng.normal(0, 0.15, 5)
        X = np.c_[rng.random((300, 2)), step]
        y = 2 * np.sin(6 * X[:, 0]) + levels[step] + rng.normal(size=300)
        grid = np.mgrid[0.1:1:0.2, 0.1:1:0.2, :5].reshape(3, -1).T
        model = st.MaternSPDERegressor(time=2).fit(X, y)
        assert 0.15 / 4 < model.shared_std_ < 0.15 * 4
        means = aggregate(model, grid, by=2, statistic="mean", n_draws=200, random_state=0)
        changes = np.diff(means.draws, axis=0)
        errors.append((changes.mean(axis=1) - np.diff(levels)) / changes.std(axis=1))
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.6


@pytest.mark.parametrize(("n_steps", "effects"), [(2, "linear"), (5, {2: "fixed"})])
def test_a_series_that_the_trend_leaves_no_room_for_stays_small(n_steps, effects):
    rng, step = np.random.default_rng(0), np.arange(300) % n_steps
    X = np.c_[rng.random((300, 2)), step]
    y = 2 * np.sin(6 * X[:, 0]) + rng.normal(0, 0.3, n_steps)[step] + rng.normal(size=300)
    model = st.MaternSPDERegressor(time=2, effects=effects).fit(X, y)
    assert model.predict([[0.5, 0.5, n_steps]], return_std=True)[1] < 2 * y.std()


@pytest.mark.slow
def test_the_centre_of_gravity_follows_a_moving_stock():
    def density(rows):
        return 35 * np.exp(
            -((rows[:, 0] - 40 - 5 * rows[:, 2]) ** 2 + (rows[:, 1] - 50) ** 2) / 800
        )

    def easting(draws, rows, weights):
        return rows[:, 0] @ draws / draws.sum(axis=0)

    grid, moved = np.mgrid[3:100:6, 3:100:6, 0:5:4].reshape(3, -1).T.astype(float), []
    for rng in map(np.random.default_rng, range(4)):
        X = np.column_stack([rng.uniform(0, 100, (600, 2)), np.repeat(np.arange(5), 120)])
        root = np.sqrt(density(X))
        catch = 2.5 * root * rng.standard_gamma(rng.poisson(root / 2.5))
        model = st.MaternSPDERegressor(time=2, family="tweedie").fit(X, catch)
        centre = aggregate(model, grid, by=2, statistic=easting, n_draws=100, random_state=0)
        moved.append(np.diff(centre.mean()))
    assert 2 / 3 < np.mean(moved) / 18 < 1.1  # It truly moves by 18, and a posterior mean shrinks.
