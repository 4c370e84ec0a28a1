"""The Tweedie, delta and beta families in the estimators, and means that keep their totals."""

import pickle
import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from fields import surface
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.base import clone

import sklearn_typeg as st
from sklearn_typeg import diagnostics, metrics
from sklearn_typeg._estimators import request
from sklearn_typeg.maps import aggregate, block_average, predict_grid
from sklearn_typeg.plotting import plot_effects

each_family = pytest.mark.parametrize("family", ["tweedie", "delta", "beta"])
TRUTH = {
    "tweedie": {"power": 1.5, "dispersion": 2.0},
    "delta": {"nugget_std": 0.5},
    "beta": {"nugget_std": 0.3, "lower_cut": -2.0, "upper_cut": 2.5},
}


def drawn(family, t, rng):
    """Values of a family with the parameters in `TRUTH`, and their expectations."""
    if family == "tweedie":
        root = np.exp(t / 2)
        return root * rng.standard_gamma(rng.poisson(root)), np.exp(t)
    if family == "delta":
        present = special.expit(0.5 + t)
        return (rng.random(len(t)) < present) * np.exp(t) * rng.gamma(
            4, 1 / 4, len(t)
        ), present * np.exp(t)
    zero, one, uniform = special.expit(-2 - t), special.expit(t - 2.5), rng.random(len(t))
    inner = rng.beta(special.expit(t) / 0.09, special.expit(-t) / 0.09)
    return np.select([uniform < zero, uniform > 1 - one], [0, 1], inner), one + (
        1 - zero - one
    ) * special.expit(t)


def table(family, n=400, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"]).assign(u=rng.normal(size=n))
    t = 0.7 * surface(3, [0.25, 0.25])(X[["x", "y"]].to_numpy()) + 0.5 * X["u"].to_numpy()
    return X, *drawn(family, t, rng)


@cache
def fitted(family):
    return st.MaternSPDERegressor(family=family).fit(*table(family)[:2])


def survey(family, seed=0, n=60):
    """Four years of hauls, their catches, a grid for each year, and each year's true mean."""
    rng, field = np.random.default_rng(seed), surface(seed, [0.25, 0.25])
    level, cells = (
        np.array([0.0, 1.0, -0.8, 0.4]),
        np.mgrid[0.05:1:0.1, 0.05:1:0.1].reshape(2, -1).T,
    )
    X = pd.DataFrame(rng.random((4 * n, 2)), columns=["x", "y"]).assign(
        year=2001 + np.arange(4 * n) % 4
    )
    y, _ = drawn(family, level[X["year"] - 2001] + 0.6 * field(X[["x", "y"]].to_numpy()) - 0.5, rng)
    grid = pd.DataFrame(cells, columns=["x", "y"]).merge(X[["year"]][:4], how="cross")
    return (
        X,
        y,
        grid,
        np.array([drawn(family, x + 0.6 * field(cells) - 0.5, rng)[1].mean() for x in level]),
    )


@each_family
def test_known_parameters_are_recovered(family):
    summary = fitted(family).summary()
    for name, truth in (TRUTH[family] | {"coef": 0.5}).items():
        assert (
            abs(summary.estimates[name] - truth)
            < 3 * summary.standard_errors[name]
            < 0.5 * abs(truth)
        ), name
    assert fitted(family).family_ == family and fitted(family).converged_


@each_family
def test_predictions_are_calibrated_and_keep_the_total(family):
    model, (X, y, mean) = fitted(family), table(family, 1500, seed=1)
    assert stats.kstest(diagnostics.pit_values(model, X, y), "uniform").statistic < 0.05
    assert stats.kstest(diagnostics.pit_values(model), "uniform").statistic < 0.06
    trained_on, measured, expected = table(family)
    by_hand = mean.sum() * measured.sum() / expected.sum()
    assert model.predict(X).sum() == pytest.approx(by_hand, rel=0.05)
    assert model.predict(trained_on).sum() == pytest.approx(measured.sum(), rel=0.03)
    for name in metrics.__all__:
        if not name.startswith("make"):
            assert np.isfinite(getattr(metrics, name)(model, X[:50], y[:50])), name


@pytest.mark.slow
@each_family
@pytest.mark.parametrize("noisy", [True, False])
def test_distributions_covariances_and_draws_agree(family, noisy):
    model, X = fitted(family), table(family, 4, seed=2)[0].assign(x=0.5, y=[0.5, 0.52, 0.6, 0.9])
    law, draws = model.predict_distribution(X, noisy), model.sample_y(X, 20_000, 0, noisy)
    mean, covariance = model.predict(X, return_cov=True, include_noise=noisy)
    assert_allclose([mean, law.mean()], [model.predict(X)] * 2, rtol=1e-5)
    assert_allclose([draws.mean(axis=1), draws.std(axis=1)], [mean, law.std()], rtol=0.06)
    assert_allclose(law.cdf(mean), (draws <= mean[:, None]).mean(axis=1), atol=0.012)
    assert_allclose(covariance / np.outer(law.std(), law.std()), np.corrcoef(draws), atol=0.03)


@each_family
def test_pickles_and_specifications_give_the_model_back(family):
    model, (X, y, _) = fitted(family), table(family)
    assert_allclose(
        pickle.loads(pickle.dumps(model)).predict(X, True), model.predict(X, True), rtol=1e-9
    )
    again = st.MaternSPDERegressor(
        specification=pickle.loads(pickle.dumps(model.specification_))
    ).fit(X, y)
    assert again.specification_ == model.specification_
    assert np.median(np.abs(again.predict(X) / model.predict(X) - 1)) < 0.02
    held = again.set_params(fixed=model.summary().estimates).fit(X, y)
    assert held.nugget_std_ == model.nugget_std_
    assert (
        "u"
        not in st.MaternSPDERegressor(specification=model.specification_.without("u"))
        .fit(X, y)
        .summary()
        .tests["term"]
    )


def test_a_delta_model_reports_both_parts():
    model, (X, y, _) = fitted("delta"), table("delta")
    with warnings.catch_warnings(action="ignore"):
        presence = st.MaternSPDEClassifier(effects="linear").fit(X, y > 0)
    assert_allclose(
        1 - model.predict_distribution(X).cdf(0), presence.predict_proba(X)[:, 1], rtol=1e-6
    )
    assert_allclose(model.presence_.coef, presence.coef_, rtol=1e-6)
    assert model.summary().coefficients["term"] == ["u", "presence: u"]
    assert {"u", "presence: u", "presence: field"} <= model.predict_terms(X).keys()
    assert [ax.get_ylabel() for ax in plot_effects(model, scale="response")] == [
        "y, if any",
        "probability of any y",
    ]
    plt.close("all")


def test_the_delta_family_needs_no_zeros():
    X, y, _ = table("delta")
    model = st.MaternSPDERegressor(family="delta").fit(X[y > 0], y[y > 0])
    assert not model.predict_distribution(X).cdf(0).any()
    assert_allclose(model.coef_, fitted("delta").coef_, atol=0.01)


@pytest.mark.parametrize("family", ["tweedie", "delta"])
def test_the_units_of_amounts_and_of_their_exposure_do_not_matter(family):
    X, y, _ = table(family, 200)
    X["effort"] = np.linspace(1, 2, 200)
    model = st.MaternSPDERegressor(family=family, exposure="effort")
    expected, scaled = clone(model).fit(X, y).predict(X), X.assign(effort=1e4 * X["effort"])
    assert_allclose(model.fit(scaled, 1e-6 * y).predict(scaled), 1e-6 * expected, rtol=1e-3)
    rates = aggregate(model, X.drop(columns="effort"), n_draws=400, random_state=0).mean()
    assert_allclose(rates, model.predict(X.assign(effort=1.0)).sum(), rtol=0.03)


@pytest.mark.parametrize(
    ("family", "y", "words"),
    [
        ("tweedie", [-1.0, 2, 0], "is negative in row"),
        ("delta", [0.0, 0, 0], "only zeros"),
        ("tweedie", [0.0, 0, 0], "only zeros"),
        ("beta", [0.0, 0, 0], "only zeros"),
        ("beta", [0.0, 1, 1], "MaternSPDEClassifier"),
        ("beta", [10.0, 35, 0], "percentages"),
    ],
)
def test_impossible_values_are_refused(family, y, words):
    with pytest.raises(ValueError, match=words):
        st.TypeGFieldRegressor(family=family).fit(table(family, 30)[0], np.tile(y, 10))


@pytest.mark.slow
@each_family
def test_outputs_shores_maps_and_windows(family):
    (X, y, mean), other = table(family, 300), table(family, 300, seed=0)[1][::-1]
    model, box = st.MaternSPDERegressor(family=family), shapely.box(0, 0, 1, 1)
    both = np.column_stack([y, np.where(np.arange(300) % 7, other, np.nan)])
    with warnings.catch_warnings(action="ignore"):
        several = pickle.loads(pickle.dumps(clone(model).fit(X, both)))
    alone = clone(model).fit(X, y)
    assert_allclose(
        several.predict_distribution(X).crps(both)[:, 0],
        alone.predict_distribution(X).crps(y),
        rtol=1e-5,
    )
    assert np.isfinite(several.loo_distribution().logpdf(both)[~np.isnan(both)]).all()
    assert "y[1]" in several.summary() and aggregate(several, X, n_draws=9).draws.shape == (1, 2, 9)

    lake = clone(model).set_params(domain=box.buffer(0.01)).fit(X[["x", "y"]], y)
    grid = predict_grid(lake, spacing=0.05, quantiles=[0.9], thresholds=[0])
    assert float(grid["mean"].mean()) == pytest.approx(block_average(lake, box).mean()[0], rel=0.03)
    assert 1 - float(grid["exceedance_0"].mean()) == pytest.approx((y == 0).mean(), abs=0.05)

    with warnings.catch_warnings(action="ignore"):
        windows = st.MovingWindowRegressor(model, window=0.6).fit(X, y)
        law = pickle.loads(pickle.dumps(windows)).predict_distribution(
            pd.concat([X[:40], X[:1] + 9])
        )
    assert (windows.windows_["status"] == "fitted").all()
    assert np.corrcoef(law.mean()[:40], mean[:40])[0, 1] > 0.7
    assert (law.ppf(0.001) >= 0).all() and np.isfinite(
        [law.crps(y[:41]), law.logpdf(0 * y[:41])]
    ).all()


@pytest.mark.slow
def test_shares_in_time():
    X, y, grid, truth = survey("beta")
    model = st.TypeGFieldRegressor(family="beta", time="year", effects={"year": "fixed"}).fit(X, y)
    assert_allclose(
        aggregate(model, grid, by="year", statistic="mean", random_state=0).mean(), truth, atol=0.07
    )


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [st.MaternSPDERegressor, st.TypeGFieldRegressor])
@pytest.mark.parametrize("truth", ["tweedie", "delta"])
def test_catches_in_time_give_a_right_index_by_default(estimator, truth):
    X, y, grid, expected = survey(truth, n=120)
    model = estimator(time="year").fit(X, y)
    index = aggregate(model, grid, by="year", statistic="mean", random_state=0)
    assert model.family_ == truth
    assert (np.abs(index.mean() - expected) < 3 * index.std()).all()
    assert np.polyfit(np.log(expected), np.log(index.mean()), 1)[0] == pytest.approx(1, abs=0.25)
    again = estimator(specification=model.specification_).fit(X, y)
    assert again.specification_ == model.specification_
    forecast = model.predict(pd.concat([grid.assign(year=2006), grid.assign(year=2007)]))
    assert expected.min() < forecast.mean() < 1.5 * expected.max()


@pytest.mark.parametrize(
    "arguments", [{"family": "normal"}, {"warp": "auto"}, {"specification": "plain"}]
)
def test_an_argument_of_the_normal_family_keeps_it_for_catches(arguments):
    X, y, *_ = survey("tweedie", n=30)
    with warnings.catch_warnings(action="ignore"):
        assert st.MaternSPDERegressor(time="year", **arguments).fit(X, y).family_ == "normal"


@pytest.mark.parametrize("family", ["tweedie", "delta"])
def test_a_year_without_any_catch_has_a_small_index(family):
    X, y, grid, truth = survey(family, n=40)
    with warnings.catch_warnings(action="ignore"):
        model = st.MaternSPDERegressor(family=family, time="year").fit(X, y * (X["year"] != 2002))
    assert model.predict(grid[grid["year"] == 2002]).mean() < 0.2 * truth.min()
    assert model.predict(grid.assign(year=2009)).mean() < 2 * truth.max()


@pytest.mark.filterwarnings("ignore")
def test_catches_of_a_single_year_leave_the_delta_family_out():
    X, y, *_ = survey("delta", n=40)
    y = np.where(X["year"] == 2002, y + 0.1, 0)
    assert st.MaternSPDERegressor(time="year").fit(X, y).family_ == "tweedie"
    with pytest.raises(ValueError, match="amounts above zero alone"):
        st.MaternSPDERegressor(family="delta", time="year").fit(X, y)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dated", [False, True])
def test_a_time_just_beside_a_step_has_its_level(dated):
    X, y, grid, _ = survey("tweedie", n=30)
    beside = 1e-4
    if dated:
        X, grid = (x.assign(year=pd.to_datetime(x["year"].astype(str))) for x in (X, grid))
        beside = pd.Timedelta(hours=1)
    model = st.MaternSPDERegressor(family="tweedie", time="year").fit(X, y)
    moved = grid.assign(year=grid["year"] + beside)
    assert_allclose(model.predict(moved), model.predict(grid), rtol=0.02)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("column", ["year", "warmth"])
def test_levels_of_the_years_give_way_to_a_slope_in_time(column):
    X, y, *_ = survey("tweedie", n=30)
    if column == "warmth":
        X["warmth"] = X["year"].map({2001: 0.0, 2002: 1.0, 2003: -0.8, 2004: 0.4})
    model = st.MaternSPDERegressor(family="tweedie", time="year", effects={column: "linear"})
    assert model.fit(X, y).summary().coefficients["term"] == [column]


@pytest.mark.slow
def test_default_catches_take_an_exposure_and_keep_their_family_in_the_gaussian_fit():
    X, y, grid, _ = survey("tweedie", n=60)
    X, grid = X.assign(swept=np.linspace(1, 2, len(X))), grid.assign(swept=1.0)
    model = st.TypeGFieldRegressor(time="year", exposure="swept").fit(X, y * X["swept"])
    assert model.gaussian_.family_ == model.family_ != "normal"
    assert_allclose(model.gaussian_.predict(grid), model.predict(grid), rtol=0.1)
    with pytest.raises(ValueError, match="exposure needs a family"):
        model.fit(X, y + np.linspace(1, 2, len(y)))


def test_the_time_can_have_an_effect_of_its_own():
    X, y, *_ = survey("beta", n=30)
    with warnings.catch_warnings(action="ignore"):
        model = st.MaternSPDERegressor(replicate="year", effects={"year": "fixed"}).fit(X, y)
    assert model.summary().coefficients["term"] == ["year[2002]", "year[2003]", "year[2004]"]


def counts(seed, rate_of, n=200):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])
    return rng, X, rate_of(np.exp(0.4 * surface(seed, [0.2, 0.2])(X.to_numpy())), rng)


def test_clumped_counts_keep_their_mean_under_a_lognormal_nugget():
    rng, X, rate = counts(0, lambda field, rng: 8 * field * rng.gamma(0.08, 1 / 0.08, 200))
    y = rng.poisson(rate)
    with warnings.catch_warnings(action="ignore"):
        model = st.MaternSPDERegressor(family="poisson").fit(X, y)
    assert model.predict(X).mean() == pytest.approx(y.mean(), rel=0.15)


def test_a_law_that_cannot_keep_its_total_says_so():
    rng, X, rate = counts(
        0, lambda field, rng: 40 * (rng.random(500) < field**8 / (1 + field**8)), 500
    )
    y = np.ceil(rate * rng.lognormal(0, 1, 500))
    with pytest.warns(UserWarning, match="predicted total.*family='count'"):
        model = st.MaternSPDERegressor(family="negative_binomial").fit(X, y)
    assert model.loo_distribution().mean().sum() == pytest.approx(y.sum(), rel=0.05)


@pytest.mark.slow
def test_so_does_a_chosen_law():
    rng, X, rate = counts(0, lambda field, rng: 2 * field)
    y = np.append([300, 600, 1200], rng.poisson(rate)[3:])
    with pytest.warns(UserWarning) as caught:
        model = st.MaternSPDERegressor(family="count").fit(X, y)
    share = model.loo_distribution().mean().sum() / y.sum()
    assert share < 0.7 and any("under the better of" in str(x.message) for x in caught)


@pytest.mark.parametrize("year", [2020, 2030])
def test_an_empty_year_does_not_inflate_a_forecast(year):
    rng = np.random.default_rng(5)
    X = pd.DataFrame(rng.uniform(size=(320, 2)), columns=["x", "y"])
    X["year"] = np.repeat(np.arange(2010, 2018), 40)
    y = pd.Series(rng.poisson(np.exp(1 + 0.7 * np.sin(5 * X.x)) * (X.year != 2012)))
    model = st.MaternSPDERegressor(family="negative_binomial", time="year").fit(X, y)
    assert (
        y.mean() / 2
        < model.predict(X.assign(year=year)).mean()
        < 2 * y.groupby(X.year).mean().max()
    )


def test_an_unknown_level_gap_or_far_value_gives_a_count_of_the_data_s_order():
    rng, X, rate = counts(1, lambda field, _: 30 * field, 300)
    X = X.assign(habitat=np.resize(list("abcd"), 300), distance=rng.exponential(1, 300))
    y = rng.poisson(rate * np.exp(-2 * X["distance"]) * (X["habitat"] != "a"))
    model = st.TypeGFieldRegressor(family="negative_binomial").fit(
        X.assign(distance=X["distance"].mask(X.index < 60)), y
    )
    assert model.predict(X.assign(distance=np.nan)).mean() == pytest.approx(y.mean(), rel=0.4)
    assert model.predict(X.assign(habitat="e")).mean() < y.max()
    with pytest.warns(UserWarning, match="far beyond"):
        assert model.predict(X.assign(distance=-12.0)).max() < 40 * y.max()


@pytest.mark.parametrize(
    "estimator",
    [
        st.MaternSPDERegressor(warp="auto"),
        st.TypeGFieldRegressor(random_state=0),
        st.MaternSPDERegressor(family="count"),
    ],
    ids=["warp", "bound", "count"],
)
def test_the_mean_is_the_same_without_the_noise(estimator):
    _, X, rate = counts(2, lambda field, rng: 3 * field**2 * rng.lognormal(0, 0.7, 200))
    model = estimator.fit(X, np.floor(rate) if estimator.family else np.maximum(rate - 1.5, 0))
    mean, law = model.predict(X[:9]), model.predict_distribution(X[:9], include_noise=False)
    draws = model.sample_y(X[:9], 4000, 0, include_noise=False)
    assert_allclose(
        [model.predict(X[:9], True, include_noise=False)[0], law.mean()], [mean] * 2, rtol=1e-4
    )
    assert_allclose(draws.mean(axis=1), mean, rtol=0.04)
    assert_allclose(
        [law.std(), law.ppf(0.9)], [draws.std(axis=1), np.quantile(draws, 0.9, axis=1)], rtol=0.1
    )
    assert (law.std() < 0.7 * model.predict(X[:9], True)[1]).all()


def test_catches_too_many_to_compare_families_get_the_delta_family(monkeypatch):
    monkeypatch.setattr(request, "_MOST_CATCHES", 100)
    X, y, _, _ = survey("tweedie", n=40)
    model = st.TypeGFieldRegressor(time="year").fit(X, y)
    assert model.family_ == model.gaussian_.family_ == "delta"
    assert model.predict(X).sum() == pytest.approx(y.sum(), rel=0.15)
