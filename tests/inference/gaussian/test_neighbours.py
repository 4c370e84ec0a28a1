"""The field in time at the data's own sites, against dense algebra and known parameters."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import reference
from fields import coverage, rmse
from in_time import TRUTH, covariance, drawn, kriged, network, with_nugget
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats
from scipy.spatial.distance import cdist
from sklearn.base import clone

import sklearn_typeg as st
from sklearn_typeg._fitting.gaussian import in_time
from sklearn_typeg._inference.likelihood import GaussianLikelihood
from sklearn_typeg._mesh import Elements
from sklearn_typeg._mesh.earlier import nearest_earlier
from sklearn_typeg._model.parameters import Space

ONE_RANGE = TRUTH | {
    "local_std": 0.5,
    "local_time_range": 5,
    "shared_std": 0.6,
    "shared_time_range": 5,
}
SERIES = ONE_RANGE | {"time_range": 2, "local_time_range": 12, "shared_time_range": 8}
NO_SITES = TRUTH | {"site_std": 0, "local_std": 0}
UNEVEN = np.array([0, 1, 1.5, 4, 5, 9])


def held(truth, **arguments):
    return st.MaternSPDERegressor(time=2, fixed=truth | {"intercept": 0}, **arguments)


def errors_of(model, X, y, new, truth):
    """Of the means and the covariances, in the exact standard deviations."""
    (mean, found), (ideal, expected) = (
        model.predict(new, return_cov=True, include_noise=False),
        kriged(X, y, new, truth),
    )
    stds = np.sqrt(np.diag(expected))
    return np.abs(mean - ideal) / stds, np.abs(found - expected) / np.outer(stds, stds)


def track(n, seed=0):
    """A path that crosses itself, over 20 units of time."""
    t = np.linspace(0, 20, n)
    X = np.column_stack([0.5 + 0.5 * np.sin(2.9 * t), 0.5 + 0.5 * np.sin(1.7 * t + 1), t])
    return X, drawn(X, np.random.default_rng(seed), NO_SITES)


def survey(n, seed=0):
    """New places in each of eight years."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.random((n, 2)), rng.integers(8, size=n)])
    return X, drawn(X, rng, NO_SITES)


def test_the_nearest_earlier_points_are_those_of_a_full_search():
    points = np.random.default_rng(0).random((700, 3))
    distances = np.where(np.tri(700, k=-1, dtype=bool), cdist(points, points), np.inf)
    expected = np.where(np.arange(5) < np.arange(700)[:, None], distances.argsort()[:, :5], -1)
    assert_array_equal(nearest_earlier(points, 5), expected)


def test_a_small_network_with_one_range_in_time_is_exact():
    X, y = network(12, UNEVEN, truth=ONE_RANGE)
    X, y, gap = X[1:], y[1:], X[:1]
    new = np.array([[*site, t] for site in (X[9, :2], [0.5, 0.5]) for t in (4, 6.5, -1, 10, 999)])
    new, model = np.vstack([gap, new]), held(ONE_RANGE).fit(X, y)
    assert "a network of 12 sites and 6 steps" in model.summary()
    means, covariances = errors_of(model, X, y, new, ONE_RANGE)
    assert means.max() < 1e-5 and covariances.diagonal().max() < 1e-5
    assert covariances.max() < 0.1  # A new site's rows at distant steps share few nodes.
    assert_allclose(
        model.predict(new, True)[1] ** 2, model.predict(new, return_cov=True)[1].diagonal()
    )
    exact = stats.multivariate_normal(cov=with_nugget(X, ONE_RANGE)).logpdf(y)
    assert_allclose(model.log_likelihood_, exact, atol=1e-4)
    lag = np.array([[[0, 0, 0]], [[0.2, 0, 0]]])
    assert_allclose(model.covariance(0.2), covariance(*lag, ONE_RANGE)[0])

    refit, left_out = clone(model).fit(X[1:], y[1:]).predict(X[:1], True), model.loo_distribution()
    assert_allclose([left_out.mean()[0], left_out.std()[0]], np.ravel(refit), rtol=1e-5)


@pytest.mark.parametrize(
    ("data", "truth"),
    [
        (network(40, range(20), truth=SERIES), SERIES),
        (track(800), NO_SITES),
        (survey(800), NO_SITES),
    ],
    ids=["network", "track", "survey"],
)
@pytest.mark.slow
def test_larger_data_are_close_to_dense_kriging(data, truth):
    (X, y), rng = data, np.random.default_rng(1)
    out = (rng.random(len(y)) < 0.05) | (X[:, 2] > 0.9 * X[:, 2].max())
    new = np.vstack([X[out], rng.random((30, 3)) * [1, 1, X[:, 2].max()]])
    model = held(truth).fit(X[~out], y[~out])
    means, covariances = errors_of(model, X[~out], y[~out], new, truth)
    assert np.sqrt(np.mean(means**2)) < 0.25 and np.sqrt(np.mean(covariances**2)) < 0.08
    exact = np.sqrt(kriged(X[~out], y[~out], new, truth)[1].diagonal())
    assert_allclose(model.predict(new, True, include_noise=False)[1], exact, rtol=0.15)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(new, True), model.predict(new, True))


def test_draws_follow_the_covariance_and_a_new_replicate_gets_the_prior():
    X, y = network(12, UNEVEN, truth=SERIES)
    new = np.array([[*site, t, 0] for site in (X[0, :2], [0.5, 0.5]) for t in (4, 7, 7, 10, 12)])
    model = held(SERIES, replicate=3).fit(np.c_[X, 0 * y], y)
    mean, expected = model.predict(new, return_cov=True, include_noise=False)
    stds, draws = np.sqrt(expected.diagonal()), model.sample_y(new, 4000, 0, include_noise=False)
    assert np.abs((draws.mean(axis=1) - mean) / stds).max() < 0.07
    assert np.abs((np.cov(draws) - expected) / np.outer(stds, stds)).max() < 0.1
    unseen = model.predict(
        np.c_[new[:, :3], np.ones(len(new))], return_cov=True, include_noise=False
    )
    assert_allclose(unseen[1], covariance(new, new, SERIES), atol=1e-5)


@pytest.mark.parametrize("data", [network(20, UNEVEN), survey(120)], ids=["network", "survey"])
def test_two_outputs_equal_dense_algebra_and_have_the_right_gradient(data):
    X, y = data
    Y = np.column_stack([y, 0.5 * y + drawn(X, np.random.default_rng(5))])
    Y[::5, 0] = np.nan
    fixed = {
        name: [0.5, np.nan] for name in ("site_std", "lasting_sigma", "local_std", "shared_std")
    }
    arguments = {"nu": [0.6, 2], "dependence": "triangular", "long_range": True, "tol": 10}
    model = st.MaternSPDERegressor(time=2, fixed=fixed, local_scale=True, **arguments).fit(X, Y)
    fitted, solution = model._fitted.sparse_field, model._fitted.solution
    operator, (seen,) = fitted.field.model.operator, fitted.replicates

    root = np.linalg.inv(fitted.field.matrix.toarray())
    weights = root * operator.h @ root.T
    assert_allclose(fitted.field.prior.solve(np.eye(len(root)), operator.h), weights, atol=1e-6)
    full = seen.projector @ weights @ seen.projector.T
    full += np.diag(seen.entries(solution.values["nugget_std"]).ravel() ** 2)
    dense = stats.multivariate_normal(seen.design @ solution.beta, full).logpdf(seen.y)
    assert_allclose(solution.log_likelihood, dense, rtol=1e-6)

    space = Space(solution.space.parameters)
    at = np.clip(solution.x + 0.2, space.lower, space.upper)

    def likelihood(x):
        return GaussianLikelihood(
            fitted.field.model, [seen], space, x, replace(fitted.data, shrinkage=None)
        )

    steps = 1e-4 * np.eye(len(at))
    slopes = [(likelihood(at + h).value - likelihood(at - h).value) / 2e-4 for h in steps]
    assert_allclose(likelihood(at).derivatives()[0], slopes, rtol=1e-3, atol=1e-3)


def test_independent_outputs_are_each_kriged_with_their_own_range():
    X, y = network(12, UNEVEN, truth=ONE_RANGE)
    new, ranges = np.random.default_rng(0).random((8, 3)) * [1, 1, 12], [0.6, 0.15]
    both = held(ONE_RANGE | {"range": ranges}, dependence="diagonal").fit(X, np.c_[y, y])
    mean, std = both.predict(new, True, include_noise=False)
    for k, range_ in enumerate(ranges):
        ideal, expected = kriged(X, y, new, ONE_RANGE | {"range": range_})
        assert_allclose([mean[:, k], std[:, k] ** 2], [ideal, expected.diagonal()], atol=1e-5)
    assert_allclose(both.predict(new, return_cov=True, include_noise=False)[1].diagonal().T, std**2)


@pytest.mark.parametrize(
    ("data", "estimator"),
    [(network(10, UNEVEN), st.TypeGFieldRegressor), (survey(100), st.MaternSPDERegressor)],
    ids=["network", "survey"],
)
def test_conditional_outputs_may_each_lack_whole_sites_and_times(data, estimator):
    X, y = data
    Y = np.c_[y, 2 * y + np.random.default_rng(0).normal(0, 0.1, len(y))]
    lacking = (X[:, 0] == X[0, 0]) | (X[:, 2] == 0)
    Y[lacking, 0], Y[~lacking & (np.arange(len(y)) % 2 == 0), 1] = np.nan, np.nan
    model = estimator(time=2, dependence="conditional", random_state=0).fit(X, Y)
    assert rmse(model.predict(X[lacking])[:, 0], y[lacking]) < 0.15


@pytest.mark.slow
def test_the_series_are_found_with_their_parameters():
    truth = SERIES | {"time_range": 20, "local_time_range": 6, "shared_time_range": 2}
    model = st.MaternSPDERegressor(time=2).fit(*network(30, range(100), 0, truth))
    names = [
        "sigma",
        "time_range",
        "local_std",
        "local_time_range",
        "shared_std",
        "shared_time_range",
    ]
    assert np.abs(reference.z_scores(model, {name: truth[name] for name in names})).max() < 3


@pytest.mark.slow
@pytest.mark.parametrize("data", [track, survey])
@pytest.mark.parametrize("time_range", [5, 1e9], ids=["moving", "static"])
def test_giving_the_time_is_no_worse_than_leaving_it_out(data, time_range):
    X, out = data(1500)[0], np.arange(1500) % 4 == 0
    y = drawn(X, np.random.default_rng(1), NO_SITES | {"time_range": time_range})
    timed = st.MaternSPDERegressor(time=2).fit(X[~out], y[~out]).predict_distribution(X[out])
    plain = st.MaternSPDERegressor().fit(X[~out, :2], y[~out]).predict_distribution(X[out, :2])
    assert timed.crps(y[out]).mean() < 1.03 * plain.crps(y[out]).mean()
    assert 0.85 < coverage(timed, y[out]) < 0.95


@pytest.mark.slow
def test_steps_that_are_unrelated_are_predicted_as_replicates_are():
    truth = NO_SITES | {"time_range": 1e-3, "lasting_sigma": 0}
    X, y = network(40, range(30), truth=truth)
    out = np.random.default_rng(0).random(len(y)) < 0.2
    timed, apart = (
        st.MaternSPDERegressor(**{role: 2}).fit(X[~out], y[~out]).predict_distribution(X[out])
        for role in ("time", "replicate")
    )
    assert timed.crps(y[out]).mean() < 1.01 * apart.crps(y[out]).mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These data are too many")
@pytest.mark.parametrize("data", [network(10, range(80), truth=ONE_RANGE), track(800)])
def test_stretches_agree_with_one_factorisation(data, monkeypatch):
    X, y = data
    X, y = np.c_[X, np.cos(7 * X[:, 0] + 3 * X[:, 2])], y + 2 * np.cos(7 * X[:, 0] + 3 * X[:, 2])
    fixed = ONE_RANGE | {"lasting_sigma": 0, "site_std": 0, "local_std": 0, "time_range": 1}
    model, new = st.MaternSPDERegressor(time=2, fixed=fixed), X[::-7] + np.array([0, 0, 0.3, 0])
    whole = clone(model).fit(X, y)
    monkeypatch.setattr(in_time, "_FOR_PARAMETERS", (4, 300))
    monkeypatch.setattr(in_time, "_UNCUT", 100_000)
    monkeypatch.setattr(in_time, "_PER_STRETCH", 400_000)
    cut = model.fit(X, y)
    assert "stretches" in cut.summary() and "stretches" not in whole.summary()
    (mean, std), expected = cut.predict(new, True), whole.predict(new, True)
    assert rmse(mean / std, expected[0] / std) < 0.1
    assert_allclose(std, expected[1], rtol=0.03)
    assert_allclose(
        [cut.coef_[0], cut.log_likelihood_], [whole.coef_[0], whole.log_likelihood_], 0.03
    )
    assert rmse(cut.loo_distribution().mean(), whole.loo_distribution().mean()) < 0.05
    assert_allclose(cut.predict(new, return_cov=True)[1].diagonal(), std**2, rtol=0.03)
    assert_allclose(cut.sample_y(new, 1000, 0).std(axis=1), std, rtol=0.15)
    assert_allclose(pickle.loads(pickle.dumps(cut)).predict(new, True), (mean, std), atol=1e-6)


def test_stretches_that_are_short_for_the_field_are_warned_of(monkeypatch):
    monkeypatch.setattr(in_time, "_FOR_PARAMETERS", (4, 300))
    monkeypatch.setattr(in_time, "_UNCUT", 100_000)
    monkeypatch.setattr(in_time, "_PER_STRETCH", 100_000)
    with pytest.warns(UserWarning, match="although the field changes slowly"):
        held(ONE_RANGE | {"time_range": 50}).fit(*network(10, range(40), truth=ONE_RANGE))


def test_the_parameters_of_large_data_come_from_a_sample_but_all_rows_are_used(monkeypatch):
    monkeypatch.setattr(in_time, "_FOR_PARAMETERS", (5, 10_000))
    X, y = network(12, range(30), truth=ONE_RANGE)
    fixed = {name: x for name, x in ONE_RANGE.items() if name != "nugget_std"} | {"intercept": 0}
    model = st.MaternSPDERegressor(time=2, fixed=fixed).fit(X, y)
    assert "parameters are estimated from 150 of the values" in model.summary()
    truth = ONE_RANGE | {"nugget_std": model.nugget_std_}
    assert_allclose(model.predict(X), kriged(X, y, X, truth)[0], atol=1e-5)


def test_a_model_that_is_too_large_and_cannot_be_cut_is_refused(monkeypatch):
    monkeypatch.setattr(in_time, "_MOST", 1000)
    X, y = network(8, UNEVEN)
    with pytest.raises(ValueError, match="cannot be cut into stretches"):
        st.MaternSPDERegressor(time=2, replicate=3).fit(np.c_[X, np.arange(len(y)) % 2], y)


@pytest.mark.slow
def test_a_mesh_that_is_too_small_for_a_track_is_warned_of():
    t, box = np.linspace(0, 20, 1500), [[(-1, -1), (2, -1), (2, 2), (-1, 2)]]
    X = np.column_stack([0.5 + 0.5 * np.sin(2.9 * t), 0.5 + 0.5 * np.sin(1.7 * t + 1), t.round()])
    y = np.sin(40 * X[:, 0]) * np.cos(35 * X[:, 1]) + np.random.default_rng(0).normal(0, 0.02, 1500)
    with pytest.warns(UserWarning) as caught:
        st.MaternSPDERegressor(time=2, domain=box, tol=10).fit(X, y)
    assert any("The mesh stopped at its limit" in str(one.message) for one in caught)
    with pytest.raises(ValueError, match="Within a domain there is no local series"):
        st.MaternSPDERegressor(time=2, domain=box, fixed={"local_std": 1}).fit(X, y)


@pytest.mark.slow
def test_type_g_forecasts_keep_their_tails():
    rng, sites = np.random.default_rng(0), np.random.default_rng(1).random((8, 2))
    root = np.linalg.cholesky(reference.matern(cdist(sites, sites), 8, 1))
    shocks = np.sqrt(rng.wald(1, 0.3, (300, 8))) * rng.standard_normal((300, 8)) @ root.T
    y = signal.lfilter([1], [1, -0.7], shocks, axis=0).ravel() + rng.normal(0, 0.1, 2400)
    X = np.column_stack([np.tile(sites, (300, 1)), np.repeat(np.arange(300), 8)])
    model = st.TypeGFieldRegressor(time=2, random_state=0).fit(X, y)

    def tails(quantiles):
        """A normal has 3.8."""
        return np.mean((quantiles[3] - quantiles[0]) / (quantiles[2] - quantiles[1]))

    levels, (soon, late) = [0.005, 0.25, 0.75, 0.995], (np.c_[sites, [t] * 8] for t in (300, 400))
    found = [tails(list(map(model.predict_distribution(x).ppf, levels))) for x in (soon, late)]
    assert found[0] == pytest.approx(tails(np.quantile(shocks, levels, axis=0)), rel=0.25)
    assert found[0] > found[1] > 4
    assert tails(np.quantile(model.sample_y(soon, 4000, 0), levels, axis=1)) > 5
    assert_allclose(model.predict_distribution(soon).std(), model.predict(soon, True)[1])


def test_a_field_in_time_is_fitted_and_predicted_without_any_finite_elements(monkeypatch):
    monkeypatch.setattr(Elements, "__init__", lambda *_: pytest.fail("A mesh was assembled."))
    X, y = network(15, np.arange(12))
    model = st.MaternSPDERegressor(time=2, nu=0.6, long_range=True).fit(X, y)
    assert "no mesh" in model.summary()
    assert (pickle.loads(pickle.dumps(model)).predict(X + 0.01, return_std=True)[1] > 0).all()
    with pytest.warns(UserWarning, match="far outside"):
        model.predict(X[:1] + np.array([5, 0, 0]))
