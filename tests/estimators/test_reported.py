"""The coefficients, tests, bands and forecasts that a paper would quote, against known truth."""

import pickle
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import reference
from fields import coverage, surface
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from scipy.spatial.distance import cdist
from sklearn.base import clone

import sklearn_typeg as st
from sklearn_typeg._inference.censored import censored_site
from sklearn_typeg._inference.shrinkage import PriorGroup, Shrinkage
from sklearn_typeg.plotting import plot_effects

STORED = Path(__file__).parents[1] / "stored"


def survey(seed, n=200):
    """A generator, the sites as a table, and a field there."""
    rng = np.random.default_rng(seed)
    sites = rng.random((n, 2))
    return rng, pd.DataFrame(sites, columns=["x", "y"]), surface(100 + seed, [0.2, 0.2])(sites)


def tables(model):
    summary = model.summary(standard_errors=False)
    return [pd.DataFrame(x).set_index("term") for x in (summary.coefficients, summary.tests)]


def network(rng, n_stations, times):
    X = pd.DataFrame(np.tile(rng.random((n_stations, 2)), (len(times), 1)), columns=["x", "y"])
    waves = [surface(rng.integers(1e6), [0.3, 0.3])(X[:n_stations].to_numpy()) for _ in times]
    return X.assign(t=np.repeat(times, n_stations)), np.ravel(waves) + rng.normal(0, 0.3, len(X))


@pytest.mark.parametrize("seed", range(3))
def test_a_prior_variance_maximises_the_marginal_likelihood_times_its_weak_prior(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(60, 8))
    y = design @ rng.normal(0, 0.15 * seed, 8) + rng.normal(size=60)
    group = PriorGroup(
        key=0, columns=np.arange(8), centre=np.zeros(8), unit=np.ones(8), std=1.0, widest=10.0
    )
    found = Shrinkage([group]).estimated(design.T @ design, y @ design, np.zeros((2, 8)))

    def loss(log_std):
        covariance = np.eye(60) + np.exp(2 * log_std) * design @ design.T
        return -stats.multivariate_normal(cov=covariance).logpdf(y) - log_std / 2

    best = optimize.minimize_scalar(loss, bounds=(-6, 2))
    assert loss(np.log(found.groups[0].std)) - best.fun < 1e-3


@pytest.mark.parametrize("depth", [-2.0, 0.0, 1.5])
def test_a_censored_site_gives_the_moments_of_the_truncated_normal(depth):
    density, variance = stats.norm(depth, 0.7).pdf, 0.49
    mass, first, second = (
        integrate.quad(lambda x, k=k: x**k * density(x), 0, 12, epsabs=0)[0] for k in range(3)
    )
    value, error = censored_site(np.array(depth), np.array(variance))
    left = 1 / (1 / variance + 1 / error)
    assert_allclose(left * (depth / variance + value / error), first / mass, rtol=1e-6)
    assert_allclose(left, second / mass - (first / mass) ** 2, rtol=1e-6)


def test_with_a_negligible_field_the_tables_are_those_of_least_squares():
    rng, X, _ = survey(0, 40)
    X = X.assign(dose=rng.normal(size=40), arm=rng.choice(["a", "b", "c"], 40))
    y = (0.4 * X.dose + 0.7 * (X.arm == "c") + rng.normal(size=40)).to_numpy()
    model = st.MaternSPDERegressor(effects={"dose": "linear", "arm": "fixed"}, nu=1)
    model.set_params(fixed={"sigma": 1e-4, "kappa": 5}, tol=1e-7).fit(X, y)
    design = np.c_[np.ones(40), X.dose, X.arm == "b", X.arm == "c"]
    beta, (squares,), *_ = np.linalg.lstsq(design, y)
    errors = np.sqrt(squares / 36 * np.diag(np.linalg.inv(design.T @ design)))[1:]
    coefficients, tests = tables(model)
    assert list(coefficients.index) == ["dose", "arm[b]", "arm[c]"]
    assert_allclose(coefficients.estimate, beta[1:], atol=1e-4)
    assert_allclose(coefficients.std_error, errors, rtol=2e-3)
    # Intervals and tests also allow for the estimated variance as predictions do.
    inflation = model._fitted.solution.inflation
    reach = stats.t.ppf(0.975, 36) * errors * np.sqrt(inflation)
    assert_allclose(coefficients.upper - coefficients.estimate, reach, rtol=5e-3)
    ratio = (np.linalg.lstsq(design[:, :2], y)[1][0] / squares - 1) * 36 / 2
    expected = stats.f.sf(np.array([(beta[1] / errors[0]) ** 2, ratio]) / inflation, [1, 2], 36)
    assert_allclose(tests.p_value, expected, rtol=0.03)
    assert_allclose(tests.edf, [1, 2], atol=1e-3)


def test_slopes_errors_and_curves_are_near_those_of_mgcv():
    data, curves = (pd.read_csv(STORED / f"mgcv_{name}.csv") for name in ("table", "curves"))
    theirs, X = pd.read_csv(STORED / "mgcv_coefficients.csv"), data.drop(columns="value")
    effects = {"a": "auto", "b": "auto", "soil": "fixed"}
    with pytest.warns(UserWarning, match="No spatial structure"):
        model = st.MaternSPDERegressor(effects=effects).fit(X, data.value)
    own, terms = tables(model)[0].drop(index=["a", "b"]), model.predict_terms(X)
    assert (np.abs(own.estimate.to_numpy() - theirs.estimate) < 0.2 * theirs.std_error).all()
    assert_allclose(own.std_error, theirs.std_error, rtol=0.05)
    assert "kappa" not in model.summary(standard_errors=False)
    for name in "ab":
        mean, std = terms[name]
        assert np.std((mean - curves[name]) / curves[f"{name}_std"]) < 0.5
        assert std.mean() == pytest.approx(curves[f"{name}_std"].mean(), rel=0.15)


def test_too_many_fixed_levels_are_refused():
    _, X, y = survey(0, 1200)
    with pytest.raises(ValueError, match=r"600 levels.*'category'"):
        st.MaternSPDERegressor(effects={"plot": "fixed"}).fit(X.assign(plot=X.index // 2), y)


def test_collinear_slopes_get_no_interval_and_no_test():
    rng, X, field = survey(12, 100)
    X = X.assign(a=rng.normal(size=100), b=1e6 * rng.normal(size=100), twice=lambda x: 2 * x.a)
    model = st.MaternSPDERegressor().fit(X.assign(one=1.0), field + X.a + rng.normal(0, 0.3, 100))
    coefficients, tests = tables(model)
    assert coefficients.lower.dropna().index.tolist() == tests.dropna().index.tolist() == ["b"]
    assert "cannot be told apart" in model.summary(standard_errors=False)


def test_a_fixed_category_of_one_level_has_no_test():
    rng, X, field = survey(13, 60)
    model = st.MaternSPDERegressor(effects={"arm": "fixed"})
    assert (
        tables(model.fit(X.assign(arm="a"), field + rng.normal(0, 0.3, 60)))[1].p_value.isna().all()
    )


@pytest.mark.parametrize("count", [1, 3, 30])
def test_a_fixed_level_with_only_zero_counts_is_not_predicted_to_be_huge(count):
    rng, X, field = survey(14, 120)
    X["arm"] = np.where(X.index < count, "empty", rng.choice(["a", "b"], 120))
    y = rng.poisson(np.exp(1 + field)) * (X.index >= count)
    model = st.TypeGFieldRegressor(family="poisson", effects={"arm": "fixed"}, random_state=0)
    assert model.fit(X, y).predict(X[:count]).mean() < y.max() / count


def test_conditional_outputs_measure_levels_against_one_that_all_have():
    rng, X, field = survey(15, 150)
    X["arm"] = rng.choice(["a", "b", "c"], 150)
    first = field + X.arm.map({"a": 3.0, "b": 1.0, "c": 0.0}) + rng.normal(0, 0.3, 150)
    y = np.c_[first, np.where(X.arm == "a", np.nan, rng.normal(0, 0.3, 150) - first)]
    model = st.MaternSPDERegressor(effects={"arm": "fixed"}, dependence="conditional").fit(X, y)
    table = tables(model)[0]
    assert list(table.index) == ["arm[a]", "arm[c]"] * 2
    assert_allclose(table.estimate, [2, -1, np.nan, 1], atol=0.3)
    assert table.std_error.isna().tolist() == [False, False, True, False]


def test_type_g_gives_a_slope_the_gaussian_error_on_gaussian_data():
    rng, X, field = survey(1)
    X["a"] = rng.normal(size=200)
    y = field + 0.5 * X.a + rng.normal(0, 0.4, 200)
    model = st.TypeGFieldRegressor(effects="linear", random_state=0).fit(X, y)
    own, gaussian = (one.summary().standard_errors["coef"] for one in (model, model.gaussian_))
    assert_allclose(own, gaussian, rtol=0.08)


def test_outliers_leave_type_g_its_curves_and_a_smaller_error():
    """The ascent holds most of the weak curves' coefficients, and the peaks are sought after it."""
    rng, X, field = survey(2)
    X = X.assign(a=rng.normal(size=200), b=rng.normal(size=200))
    y = field + 0.5 * X.a + rng.normal(0, 0.15, 200) + 8 * (X.index % 40 == 0)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = st.TypeGFieldRegressor(random_state=0, warp=False).fit(X, y)
    own, gaussian = (tables(one)[0] for one in (model, model.gaussian_))
    assert (np.abs(own.estimate - [0.5, 0]) < 3 * own.std_error).all()
    assert (own.std_error < gaussian.std_error / 2).all()


def test_a_gap_gives_no_effect_to_a_correlated_covariate():
    rng, X, field = survey(3, 400)
    cause = rng.normal(size=400)
    X = X.assign(cause=np.where(X.index % 2, cause, np.nan), twin=cause + rng.normal(0, 0.6, 400))
    model = st.MaternSPDERegressor().fit(X, field + cause + rng.normal(0, 0.3, 400))
    coefficients, tests = tables(model)
    assert_allclose(coefficients.estimate, [1, 0], atol=0.15)
    assert tests.p_value["twin"] > 0.01


def test_the_band_is_wide_where_all_values_are_censored():
    rng, X, field = survey(4, 300)
    X["u"] = rng.uniform(-2, 2, 300)
    y = np.maximum(0.3 * field + np.where(X.u > 0, X.u, 3 * X.u) + rng.normal(0, 0.3, 300), -1)
    model = st.TypeGFieldRegressor(bounds=(-1, None), random_state=0).fit(X, y)
    mean, std = model.predict_terms(X[:3].assign(u=[-2, 1, 1.5]))["u"]
    assert abs(mean[0] - mean[1] + 7) < 3 * std[0]
    assert std[0] > 2 * std[2]


def test_leaving_a_row_out_estimates_its_level_without_it():
    rng, X, field = survey(5, 120)
    X["plot"] = pd.Categorical(X.index // 3)
    y = field + rng.normal(size=40)[X.index // 3] + rng.normal(0, 0.3, 120)
    mesh = reference.grid_mesh(11)
    X[["x", "y"]] = mesh.nodes[rng.permutation(121)[:120]]
    y += surface(0, [0.3, 0.3])(X[["x", "y"]].to_numpy()) - field
    model = st.MaternSPDERegressor(mesh=mesh, **reference.PLAIN).fit(X, y)
    A = reference.projector(mesh, X[["x", "y"]].to_numpy())
    weights = reference.weight_covariance(*reference.operator(mesh, [model.kappa_], [model.sigma_]))
    levels = model._fitted.encoding.effects[0][0].prior_std[0] ** 2 * np.kron(
        np.eye(40), np.ones((3, 3))
    )
    flat = 1e6  # The intercept's prior variance.
    precision = np.linalg.inv(
        A @ weights @ A.T + levels + flat + model.nugget_std_**2 * np.eye(120)
    )
    left_out = model.loo_distribution()
    assert_allclose(left_out.mean(), y - precision @ y / np.diag(precision), atol=1e-3)
    assert_allclose(left_out.std(), np.diag(precision) ** -0.5, rtol=1e-3)


def test_effects_are_drawn_in_the_units_of_y():
    rng, X, field = survey(6)
    X["u"] = rng.random(200)
    y = rng.poisson(np.exp(2 + 1.5 * X.u + 0.2 * (field - field.mean())))
    model = st.TypeGFieldRegressor(family="poisson", random_state=0).fit(X, y)
    u, drawn = plot_effects(model, scale="response")[0].lines[0].get_data()
    assert_allclose(drawn, np.exp(2 + 1.5 * u), rtol=0.15)
    plt.close("all")


@pytest.mark.parametrize("noise", [0.03, 0.6])
def test_one_gap_in_y_leaves_the_correlation_of_the_fields(noise):
    rng, X, field = survey(7, 250)
    fields = np.c_[field, field + 0.4 * surface(1, [0.2, 0.2])(X.to_numpy())]
    y = fields + rng.normal(0, noise, fields.shape)
    y[0, 0] = np.nan
    for dependence in (None, "conditional"):
        found = st.MaternSPDERegressor(dependence=dependence).fit(X, y).correlation_[0, 1]
        assert found == pytest.approx(np.corrcoef(fields.T)[0, 1], abs=0.15)


def test_half_a_year_leaves_the_other_half_uncertain():
    weeks = pd.date_range("2023-01-16", periods=52, freq="7D")
    X, y = network(np.random.default_rng(8), 6, weeks)
    y -= 10 * np.cos(2 * np.pi * X.t.dt.day_of_year.to_numpy() / 365.25)
    model = st.MaternSPDERegressor(time="t").fit(X[:156], y[:156])
    assert coverage(model.predict_distribution(X[234:]), y[234:]) > 0.8


def test_the_doubt_of_a_faint_drift_levels_off():
    X, y = network(np.random.default_rng(9), 10, np.arange(12))
    model = st.MaternSPDERegressor(time="t").fit(X, y)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        near, far, farther = model.predict(X[:3].assign(t=[12, 50, 100]), return_std=True)[1]
    assert near < far < farther < 1.2 * far


def test_levels_of_the_years_bring_no_drift():
    X, y = network(np.random.default_rng(11), 20, np.arange(8))
    y += 2 * np.cos(np.pi * (X.t.to_numpy() + 0.5) / 2)
    model = st.MaternSPDERegressor(time="t").fit(X.assign(year="y" + X.t.astype(str)), y)
    assert np.ptp(model.predict_terms(X.assign(year="y0"))["cycles"].mean) < 0.1


def test_the_gaussian_fit_and_a_refit_keep_fixed_levels():
    rng, X, field = survey(10, 100)
    X["arm"] = rng.integers(3, size=100)
    model = st.TypeGFieldRegressor(effects={"arm": "fixed"}, n_draws=10, tol=5, random_state=0)
    y = field + rng.normal(0, 0.3, 100)
    gaussian = model.fit(X, y).gaussian_
    again = st.MaternSPDERegressor(specification=gaussian.specification_).fit(X, y)
    assert_allclose([tables(one)[1].edf["arm"] for one in (gaussian, again)], 2, atol=1e-3)


def test_swings_that_all_stations_share_do_not_pass_for_interactions():
    rng, step = np.random.default_rng(15), np.repeat(np.arange(30), 10)
    X = np.c_[np.tile(rng.random((10, 2)), (30, 1)), step, rng.normal(size=(30, 4))[step]]
    y = rng.normal(size=30)[step] + np.sin(4 * X[:, 0] + 2 * step) / 2 + rng.normal(0, 0.3, 300)
    model = st.MaternSPDERegressor(time=2, effects="auto").fit(X, y)
    assert "interactions" not in model.specification_.names


@pytest.mark.slow
def test_useless_covariates_of_stations_are_seldom_significant():
    p_values = []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        X, y = network(rng, 25, np.arange(10))
        own, *covariates = np.tile(rng.normal(size=(5, 25)), 10)
        model = st.MaternSPDERegressor(time="t").fit(
            X.assign(**dict(zip("abcd", covariates))), y + own
        )
        p_values += [*tables(model)[1].p_value]
    assert np.mean(np.array(p_values) < 0.05) < 0.12


@pytest.mark.parametrize(
    "estimator", [st.MaternSPDERegressor(), st.TypeGFieldRegressor(random_state=0)]
)
def test_a_treatment_of_many_plots_has_the_error_of_the_plots_means(estimator):
    rng, X, field = survey(0, 600)
    plot, dose = np.arange(600) % 150, rng.normal(size=150)
    y = 0.3 * field + (0.3 * dose + rng.normal(size=150))[plot] + rng.normal(0, 0.5, 600)
    model = estimator.fit(X.assign(plot=pd.Categorical(plot), dose=dose[plot]), y)
    by_hand, row = stats.linregress(dose, np.bincount(plot, y) / 4), tables(model)[0].loc["dose"]
    assert row.estimate == pytest.approx(by_hand.slope, abs=0.3 * by_hand.stderr)
    assert row.std_error == pytest.approx(by_hand.stderr, rel=0.12)
    assert tables(pickle.loads(pickle.dumps(model)))[0].loc["dose"].std_error == pytest.approx(
        row.std_error
    )


def test_a_standard_deviation_near_zero_has_an_error_of_the_size_of_y():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X, y = network(rng, 12, np.arange(12))
        errors = st.MaternSPDERegressor(time="t").fit(X, y).summary().standard_errors
        assert not any(errors[name] > 3 * y.std() for name in errors if name.endswith("std"))


def test_the_interval_of_the_range_allows_for_the_mesh():
    """The truth is drawn from the exact covariance, and so precisely that the mesh shows."""
    rng, range_ = np.random.default_rng(0), 0.12
    X = rng.random((1500, 2))
    lags = np.sqrt(8) * cdist(X, X) / range_ + 1e-9
    y = np.linalg.cholesky(lags * special.k1(lags) + 0.01 * np.eye(1500)) @ rng.normal(size=1500)
    model = st.MaternSPDERegressor(nu=1).fit(X, y)
    error = model.summary().standard_errors["range"] / model.range_
    assert abs(np.log(model.range_ / range_)) < 1.96 * error < 0.5
    held = clone(model).set_params(fixed={"range": range_}).fit(X, y)
    assert np.isnan(held.summary().standard_errors["range"])
