"""`family` and `exposure`, against known parameters and the models' own draws."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import z_scores
from scipy import special, stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, PoissonRegressor

import sklearn_typeg as st
from sklearn_typeg import diagnostics, metrics, plotting
from sklearn_typeg.datasets import make_field

LAWS = ["poisson", "negative_binomial", "binomial"]


def simulated(family, n, seed=0, level=0.0, sigma=1.0):
    """X has the sites, a covariate and the exposure. Also gives the expected counts."""
    sites, field = make_field(n, kappa=10, sigma=sigma, nugget_std=0, random_state=seed)
    rng = np.random.default_rng(seed + 1)
    x, exposure = rng.standard_normal(n), rng.integers(1, 9, n)
    m, X = level + 0.6 * x + field, np.column_stack([sites, x, exposure])
    if family == "binomial":
        return X, rng.binomial(exposure, special.expit(m)), exposure * special.expit(m)
    if family == "rounded":  # Far less variable than any Poisson count.
        mean = exposure * (20 + 4 * m)
        return X, np.rint(mean + exposure * rng.normal(0, 0.3, n)).clip(0), mean
    mean = exposure * np.exp(m)
    return X, rng.poisson(mean * (1 if family == "poisson" else rng.gamma(4, 1 / 4, n))), mean


@cache
def fitted(family):
    X, y, _ = simulated(family, 700)
    model = st.MaternSPDERegressor(family="count" if family == "rounded" else family, exposure=3)
    return model.fit(X[:300], y[:300]), X, y


@pytest.mark.parametrize("family", LAWS)
def test_known_parameters_are_recovered(family):
    truth = {"kappa": 10, "sigma": 1, "intercept": 0, "coef": [0.6]}
    truth |= {"nugget_std": 0.5} if family == "negative_binomial" else {}
    assert np.abs(z_scores(fitted(family)[0], truth)).max() < 3
    assert fitted(family)[0].family_ == family


@pytest.mark.parametrize("family", [*LAWS, "rounded"])
def test_predictions_are_discrete_and_calibrated(family):
    model, X, y = fitted(family)
    predicted = model.predict_distribution(X[300:])
    assert not (np.array(predicted.interval(0.9)) % 1).any()
    assert_allclose(model.predict(X[300:], return_std=True), [predicted.mean(), predicted.std()])
    assert_allclose(
        metrics.log_score_scorer(model, X[300:], y[300:]), predicted.logpdf(y[300:]).mean()
    )
    for pit in (diagnostics.pit_values(model, X[300:], y[300:]), diagnostics.pit_values(model)):
        assert stats.kstest(pit, "uniform").statistic < 0.09


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [True, False])
@pytest.mark.parametrize("family", [*LAWS, "rounded"])
def test_draws_have_the_predicted_means_covariances_and_scores(family, noisy):
    model = fitted(family)[0]
    new = np.array([[0.5, 0.5, 0, 3], [0.51, 0.5, 0.5, 8], [0.2, 0.7, -1, 1]])
    draws = model.sample_y(new, 40_000, random_state=0, include_noise=noisy)
    mean, covariance = model.predict(new, return_cov=True, include_noise=noisy)
    std = model.predict(new, return_std=True, include_noise=noisy)[1]
    assert (draws % 1).any() != noisy
    assert_allclose(covariance.diagonal(), std**2)
    assert_allclose(draws.mean(axis=1) / std, mean / std, atol=0.04)
    assert_allclose(np.cov(draws) / np.outer(std, std), covariance / np.outer(std, std), atol=0.08)
    crps = np.abs(draws - 2).mean(axis=1) - np.abs(draws - draws[:, ::-1]).mean(axis=1) / 2
    assert_allclose(model.predict_distribution(new, noisy).crps(2), crps, rtol=0.06)


@pytest.mark.parametrize("family", [*LAWS, "rounded"])
def test_a_pickle_predicts_the_same_and_the_checks_run(family):
    model, X, y = fitted(family)
    again = pickle.loads(pickle.dumps(model))
    assert_allclose(again.predict(X, return_std=True), model.predict(X, return_std=True), rtol=1e-7)
    assert_allclose(
        again.loo_distribution().logpdf(y[:300]), model.loo_distribution().logpdf(y[:300])
    )
    envelope = diagnostics.qq_envelope(model, random_state=0)
    assert ((envelope.lower < 0) & (envelope.upper > 0)).mean() > 0.8
    assert plotting.plot_variogram(model).get_ylabel().startswith("semivariance of")
    plotting.plot_mean(model, X[:300], resolution=5)
    plt.close("all")


def test_leave_one_out_is_a_refit_with_the_parameters_held():
    model, X, y = fitted("negative_binomial")
    names = ["kappa", "sigma", "nugget_std", "intercept", "coef"]
    held = clone(model).set_params(
        fixed={x: getattr(model, x + "_") for x in names}, mesh=model.mesh_
    )
    found = model.loo_distribution().logpdf(y[:300])
    for row in (0, 1, y[:300].argmax()):
        others = np.delete(np.arange(300), row)
        refit = held.fit(X[others], y[others]).predict_distribution(X[[row]])
        assert_allclose(refit.logpdf(y[row]), found[row], rtol=0.02)


def test_without_a_field_it_is_poisson_regression():
    X, y, _ = simulated("poisson", 400, sigma=1e-6)
    with pytest.warns(UserWarning, match="No spatial structure"):
        model = st.MaternSPDERegressor(family="poisson", exposure=3, fixed={"nugget_std": 0}).fit(
            X, y
        )
    glm = PoissonRegressor(alpha=0).fit(X[:, [2]], y / X[:, 3], X[:, 3])
    assert_allclose([model.intercept_, *model.coef_], [glm.intercept_, *glm.coef_], atol=2e-3)


def test_the_unit_of_exposure_and_the_order_of_rows_change_nothing():
    model, X, y = fitted("poisson")
    order, unit = np.random.default_rng(0).permutation(300), [1, 1, 1, 1e6]
    other = clone(model).fit(X[order] * unit, y[order])
    assert_allclose(other.predict(X * unit), model.predict(X), rtol=1e-3)
    assert_allclose(other.intercept_, model.intercept_ - np.log(1e6), atol=1e-3)


def test_count_takes_the_likelier_model():
    assert fitted("rounded")[0].family_ == "rounded"
    summary = fitted("rounded")[0].summary(standard_errors=False)
    assert "(family) is 'rounded': compared with 'negative_binomial'" in summary
    model, X, y = fitted("negative_binomial")
    chosen = clone(model).set_params(family="count").fit(X[:300], y[:300])
    assert chosen.family_ == "negative_binomial"
    assert_allclose(chosen.predict(X), model.predict(X))


@pytest.mark.slow
def test_count_does_not_take_a_likelier_model_that_misses_the_total():
    """Most counts vary less than any Poisson law allows, and five swarms hold a third of all."""
    X, y, _ = simulated("rounded", 500)
    y[::100] *= 60
    model = st.MaternSPDERegressor(family="count", exposure=3).fit(X, y)
    assert "it keeps the total better" in model.summary(standard_errors=False)
    assert model.family_ == "negative_binomial"
    assert np.delete(y, np.s_[::100]).sum() < model.predict(X).sum() < y.sum()


def test_type_g_has_gaussian_noise_under_a_law_and_bends_its_effects():
    X, _, _ = simulated("poisson", 400)
    mean = X[:, 3] * np.exp(np.sin(2 * X[:, 2]) + np.cos(6 * X[:, 0]))
    y = np.random.default_rng(0).poisson(mean)
    model = st.TypeGFieldRegressor(family="poisson", exposure=3).fit(X, y)
    assert (model.mu_, model.eta_, model.nugget_eta_) == (0, np.inf, np.inf)
    assert model.trace_["sigma"].tolist() == [[model.sigma_]]
    assert np.corrcoef(model.predict_terms(X)[2].mean, np.sin(2 * X[:, 2]))[0, 1] > 0.98
    straight = pickle.loads(pickle.dumps(model)).gaussian_
    assert straight.family_ == "poisson"
    assert np.abs(model.predict(X) - mean).mean() < 0.7 * np.abs(straight.predict(X) - mean).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("regressor", "arguments"),
    [
        (st.MaternSPDERegressor, {"family": "poisson", "dependence": "triangular"}),
        (st.TypeGFieldRegressor, {"family": "count", "random_state": 0}),
    ],
)
def test_several_outputs_with_gaps(regressor, arguments):
    X, first, _ = simulated("poisson", 400, seed=1)
    y = np.column_stack([first, simulated("rounded", 400, seed=1)[1]])
    train = np.where(np.arange(400).reshape(200, 2) % 7, y[:200], np.nan)
    model = regressor(exposure=3, **arguments).fit(X[:200], train)
    assert model.sigma_.shape == (2,)
    assert model.sample_y(X[:3], 4).shape == (3, 2, 4)
    assert_array_equal(np.isnan(diagnostics.pit_values(model)), np.isnan(train))
    lower, upper = model.predict_distribution(X[200:]).interval(0.9)
    assert (((lower <= y[200:]) & (y[200:] <= upper)).mean(axis=0) > 0.85).all()
    if arguments["family"] == "count":
        assert model.family_.tolist() == ["negative_binomial", "rounded"]
        assert model.eta_[0] == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("revisited", [True, False])
def test_counts_in_time_follow_a_moving_field_and_a_cycle(revisited):
    rng, time = np.random.default_rng(0), np.repeat(np.arange(48), 25)
    sites = np.tile(rng.random((25, 2)), (48, 1)) if revisited else rng.random((1200, 2))
    mean = np.exp(np.sin(5 * sites[:, 0] + time / 5) + np.cos(2 * np.pi * time / 12))
    X, y, test = np.column_stack([sites, time]), rng.poisson(mean), rng.random(1200) < 0.2
    model = st.MaternSPDERegressor(family="poisson", time=2, period=12).fit(X[~test], y[~test])
    best = stats.poisson(mean[test]).logpmf(y[test]).mean()
    flat = stats.poisson(y.mean()).logpmf(y[test]).mean()
    assert metrics.log_score_scorer(model, X[test], y[test]) > best - (best - flat) / 5
    cycle = model.predict_terms(X)["cycles"].mean
    assert np.abs(cycle - np.cos(2 * np.pi * time / 12)).mean() < 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No spatial structure")
def test_totals_of_sparse_counts_are_unbiased():
    ratios = []
    for seed in range(30):
        X, y, mean = simulated("poisson", 1500, seed, level=-3.5)
        model = st.MaternSPDERegressor(family="poisson", exposure=3).fit(X[:700], y[:700])
        ratios.append(model.predict(X[700:]).sum() / mean[700:].sum())
    assert abs(np.mean(ratios) - 1) < 0.05


@pytest.mark.filterwarnings("ignore:No spatial structure")
@pytest.mark.parametrize("family", [*LAWS, "count"])
@pytest.mark.parametrize("value", [0, 3])
def test_constant_counts(family, value):
    X = np.column_stack([np.random.default_rng(0).random((60, 2)), np.full(60, 3)])
    model = st.TypeGFieldRegressor(family=family, exposure=2).fit(X, np.full(60, value))
    assert_allclose(model.predict(X), value, atol=0.1)


@pytest.mark.parametrize("regressor", [st.MaternSPDERegressor, st.TypeGFieldRegressor])
@pytest.mark.parametrize(
    ("arguments", "count", "effort", "message"),
    [
        ({"family": "poisson"}, -1, 2, "y is negative in row 4"),
        ({"family": "count"}, 0.5, 2, "not a whole number in row 4"),
        ({"family": "binomial"}, 3, 2, "more successes than trials in row 4"),
        ({"family": "binomial", "exposure": None}, 2, 2, "Name the column of trials"),
        ({"family": "binomial"}, 1, 2.5, "'effort' of X is the exposure, but is not a whole"),
        ({"family": "negative_binomial"}, 0, 0, "not positive in row 4"),
        ({"family": "poisson"}, 0, np.nan, "'effort' of X contains NaN"),
        ({"family": "normal"}, 1, 2, "exposure needs a family of counts"),
        ({"family": "gamma"}, 1, 2, "family must be one of"),
        ({"family": "poisson", "exposure": "x", "coords": ["x", "y"]}, 1, 2, "a column of its own"),
        ({"family": "poisson", "warp": "log"}, 1, 2, "warp must be one of"),
        ({"family": "poisson", "dependence": "conditional"}, 1, 2, "dependence must be one of"),
        ({"family": "count", "fixed": {"sigma": 1}}, 1, 2, "different scales"),
    ],
)
def test_bad_input_is_named(regressor, arguments, count, effort, message):
    X = pd.DataFrame(np.random.default_rng(0).random((9, 2)), columns=["x", "y"]).assign(effort=2.0)
    y = np.ones(9)
    y[4], X.loc[4, "effort"] = count, effort
    with pytest.raises(ValueError, match=message):
        regressor(**{"exposure": "effort"} | arguments).fit(X, y)


@pytest.mark.parametrize("family", [*LAWS, "rounded"])
@pytest.mark.slow
def test_moving_windows_predict_counts_about_as_well_as_one_model(family):
    model, X, y = fitted(family)
    windows = st.MovingWindowRegressor(clone(model), window=0.6).fit(X[:300], y[:300])
    predicted, whole = (one.predict_distribution(X[300:]) for one in (windows, model))
    assert not (np.array(predicted.interval(0.9)) % 1).any()
    assert predicted.crps(y[300:]).mean() < 1.05 * whole.crps(y[300:]).mean()


def test_so_is_a_use_that_counts_do_not_have():
    model, X, y = fitted("binomial")
    with pytest.raises(ValueError, match="not positive"):
        model.predict(X * [1, 1, 1, 0])
    with pytest.raises(ValueError, match="neither y_err nor censored"):
        clone(model).fit(X, y, y_err=np.ones(len(y)))
    for use in (
        st.MovingWindowRegressor(model, trend=LinearRegression()).fit,
        st.RegressionKriging(LinearRegression(), model).fit,
        lambda X, y: diagnostics.residual_nugget(model, X, y),
    ):
        with pytest.raises(ValueError, match="needs measurements"):
            use(X, y)
