"""Categories, gaps and curved effects, against dense algebra, mgcv and the truth."""

import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import reference
import xarray as xr
from fields import coverage, rmse, surface
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

import sklearn_typeg as st
from sklearn_typeg.maps import predict_grid
from sklearn_typeg.plotting import plot_effects

STORED = Path(__file__).parents[1] / "stored"
QUICK = {"n_draws": 10, "tol": 5, "random_state": 0}
SOILS = {"clay": 0.0, "peat": 2.0, "sand": -1.0}


def table(n=500, seed=0):
    """X, noisy values, and the true effects with the field."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])
    X = X.assign(soil=rng.choice(list(SOILS), n), a=rng.normal(size=n), b=rng.normal(size=n))
    parts = {"soil": X.soil.map(SOILS), "a": np.sin(2 * X.a), "b": 0.8 * X.b}
    parts = pd.DataFrame(parts).assign(field=surface(seed, [0.2, 0.2])(X[["x", "y"]].to_numpy()))
    return X, parts.sum(axis=1).to_numpy(float) + 0.2 * rng.standard_normal(n), parts


X, y, PARTS = table()
TRAIN, NEW = slice(300), slice(300, None)


@pytest.fixture(scope="module", params=["Gaussian", "type G"])
def model(request):
    if request.param == "Gaussian":
        return st.MaternSPDERegressor(effects="auto").fit(X[TRAIN], y[TRAIN])
    return st.TypeGFieldRegressor(**QUICK).fit(X[TRAIN], y[TRAIN])


def test_each_effect_is_recovered_within_its_band(model):
    terms = model.predict_terms(X[NEW])
    assert list(terms) == ["intercept", "soil", "a", "b", "field"]
    assert_allclose(sum(one.mean for one in terms.values()), model.predict(X[NEW]), atol=1e-8)
    for name in ("soil", "a", "b"):
        error = terms[name].mean - PARTS[name][NEW].to_numpy(float)
        assert np.std(error) < 0.1
        assert np.mean(np.abs(error - error.mean()) < 2 * terms[name].std) > 0.8
    assert 0.83 < coverage(model.predict_distribution(X[NEW]), y[NEW]) < 0.97
    slope = np.polyfit(X.a[TRAIN], PARTS.a[TRAIN], 1)[0]
    assert_allclose(model.coef_, [np.nan, slope, 0.8], atol=0.05)
    summary = model.summary(standard_errors=False)
    assert "of a is curved" in summary and "of b is straight" in summary and "3 levels" in summary


def test_the_summary_has_tables_of_coefficients_and_tests(model):
    summary = model.summary()
    table, tests = (
        pd.DataFrame(x).set_index("term") for x in (summary.coefficients, summary.tests)
    )
    assert list(table) == ["estimate", "std_error", "lower", "upper"]
    assert list(table.index) == ["soil[peat]", "soil[sand]", "a", "b"]
    assert_allclose(table.estimate[["a", "b"]], model.coef_[1:])
    assert_allclose(table.std_error[["a", "b"]], summary.standard_errors["coef"][1:], rtol=0.02)
    truth, rows = [2, -1, 0.8], table.drop(index="a")
    assert (np.abs(rows.estimate - truth) < 1.5 * (rows.upper - rows.estimate)).all()
    assert list(tests.index) == ["soil", "a", "b"] and (tests.p_value < 1e-6).all()
    assert_allclose(tests.edf[["soil", "b"]], [2, 1.5], atol=0.5)
    assert tests.edf["a"] > 5
    assert "soil[clay]" in summary and "R-hat" not in summary and "long_sigma" not in summary


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_weak_curves_leave_the_slopes_of_a_polynomial_to_its_terms(seed):
    """A curve in a can stand in for a squared, so its own average slope is not the whole of it."""
    rows, _, parts = table(400, seed)
    rows = rows[["x", "y", "a"]].assign(a=np.tanh(rows.a) + 1, square=lambda x: x.a**2)
    noise = np.random.default_rng(seed).standard_normal(400)
    values = parts.field + 2 * rows.a - 1.5 * rows.square + 0.05 * np.cos(7 * rows.a) + 0.3 * noise
    model = st.MaternSPDERegressor(effects="auto").fit(rows, values)
    terms, design = model.predict_terms(rows), np.c_[np.ones(400), rows.a, rows.square]
    trend = sum(terms[name].mean for name in ("intercept", "a", "square"))
    nearest = design @ np.linalg.lstsq(design, trend)[0]
    assert "curved" not in model.summary()
    assert_allclose(design @ np.r_[model.intercept_, model.coef_], nearest, atol=0.01)


def test_it_equals_dense_algebra():
    """Given the variances, the effects are more of the covariance, and REML is the likelihood."""
    mesh, rng = reference.grid_mesh(11), np.random.default_rng(0)
    rows = (
        X[:150]
        .drop(columns="a")
        .assign(**dict(zip("xy", mesh.nodes[rng.integers(121, size=150)].T)))
    )
    values = (PARTS.soil + PARTS.b).to_numpy(float)[:150] + surface(0, [0.3, 0.3])(
        rows[["x", "y"]].values
    )
    values += 0.2 * rng.standard_normal(150)
    model = st.MaternSPDERegressor(mesh=mesh, **reference.PLAIN).fit(rows, values)
    soil = model._fitted.encoding.effects[0][0].prior_std[0]
    A, design = reference.projector(mesh, rows[["x", "y"]].values), np.c_[np.ones(150), rows.b]

    def covariances(kappa, sigma, nugget):
        latent = A @ reference.weight_covariance(*reference.operator(mesh, [kappa], [sigma])) @ A.T
        latent += soil**2 * (rows.soil.to_numpy()[:, None] == rows.soil.to_numpy())
        return latent, latent + nugget**2 * np.eye(150)

    def restricted(parameters):
        contrasts = linalg.null_space(design.T)
        law = stats.multivariate_normal(cov=contrasts.T @ covariances(*parameters)[1] @ contrasts)
        return law.logpdf(contrasts.T @ values)

    best = np.array([model.kappa_, model.sigma_, model.nugget_std_])
    for step in np.vstack([np.eye(3), -np.eye(3)]):
        assert restricted(best * (1 + 0.03 * step)) < restricted(best)
    latent, whole = covariances(*best)
    _, _, mean, covariance = reference.krige(whole, values, design, latent, latent, design)
    found, joint = model.predict(rows, return_cov=True, include_noise=False)
    assert_allclose(found, mean, atol=1e-7)
    assert_allclose(joint / model._fitted.solution.inflation, covariance, atol=1e-6)


def test_without_a_field_it_is_near_mgcv():
    data, theirs = pd.read_csv(STORED / "mgcv_table.csv"), pd.read_csv(STORED / "mgcv.csv")
    rows = data.drop(columns="value")
    with pytest.warns(UserWarning, match="No spatial structure"):
        model = st.MaternSPDERegressor(effects={"a": "smooth", "b": "smooth"}).fit(rows, data.value)
    mean, std = model.predict(rows, return_std=True, include_noise=False)
    assert rmse(mean, theirs["mean"]) < 0.4 * theirs["std"].mean()
    assert std.mean() == pytest.approx(theirs["std"].mean(), rel=0.1)
    assert model.nugget_std_ == pytest.approx(theirs.noise[0], rel=0.02)
    for name, (own, _) in list(model.predict_terms(rows).items())[1:-1]:
        assert np.std(own - theirs[name]) < 0.1 * theirs.noise[0]


def test_new_levels_gaps_and_extrapolation_widen_spreads_draws_and_covariances_alike(model):
    rows = X.iloc[[300] * 6].reset_index(drop=True)
    rows.loc[[1, 2], "soil"], rows.loc[3, "b"], rows.loc[4, "b"], rows.loc[5, "soil"] = (
        "loam",
        np.nan,
        9,
        None,
    )
    with pytest.warns(UserWarning, match="1 gap.*none in the fit"):
        std = model.predict(rows, return_std=True, include_noise=False)[1]
        joint = model.predict(rows, return_cov=True, include_noise=False)[1]
        draws = model.sample_y(rows, 4000, 0, include_noise=False)
    assert (std[1:] > 2 * std[0]).all()
    assert np.sqrt(std[3] ** 2 - std[0] ** 2) == pytest.approx(0.8, rel=0.15)
    assert_allclose(np.diag(joint), std**2, rtol=0.02)
    assert_allclose(np.corrcoef(draws), joint / np.outer(std, std), atol=0.08)
    assert joint[1, 2] == pytest.approx(joint[1, 1], rel=0.01)


@pytest.mark.parametrize("sign", [1, -1], ids=["hump", "trough"])
def test_beyond_its_range_a_curve_goes_on_at_its_end_slope_with_a_growing_band(sign):
    u, rest = np.linspace(0, 3, 300), y - PARTS[["soil", "a", "b"]].sum(axis=1).to_numpy(float)
    rows = X[TRAIN][["x", "y"]].assign(u=u)
    model = st.MaternSPDERegressor(effects="auto").fit(rows, rest[TRAIN] - sign * (u - 1.5) ** 2)
    for end, outward in ((0, -1), (3, 1)):
        mean, std = model.predict_terms(rows[:4].assign(u=end + outward * np.arange(4)))["u"]
        assert_allclose(np.diff(mean), -sign * 2.6, rtol=0.15)
        assert (np.diff(std) > 0).all()
    with pytest.warns(UserWarning, match="'u' of X has 1 value.* far beyond the fit's 0 to 3"):
        model.predict(rows[:1].assign(u=30))


def test_rows_with_gaps_are_calibrated_and_do_not_blur_the_others():
    gaps = np.random.default_rng(1).random(len(X)) < 0.3
    rows = X.drop(columns="a").assign(b=X.b.mask(gaps))
    values = y - PARTS.a.to_numpy()
    model = st.MaternSPDERegressor().fit(rows[TRAIN], values[TRAIN])
    mean, std = model.predict(rows[NEW], return_std=True)
    for own in (gaps[NEW], ~gaps[NEW]):
        assert 0.8 < rmse(((mean - values[NEW]) / std)[own], 0) < 1.25
    assert model.nugget_std_ < 0.3 and model.coef_[1] == pytest.approx(0.8, abs=0.06)


@pytest.mark.parametrize("n_levels", [400, 1500], ids=["a few rows to a level", "an identifier"])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Column .plot. of X has no level")
def test_very_many_levels_stay_sparse_and_calibrated(n_levels):
    rng = np.random.default_rng(0)
    rows, values, parts = table(1500)
    level = rng.integers(n_levels, size=1500) if n_levels < 1500 else np.arange(1500)
    values = values - parts[["soil", "a", "b"]].sum(axis=1).to_numpy(float)
    values += 0.5 * rng.standard_normal(n_levels)[level]
    rows = rows[["x", "y"]].assign(plot=pd.Categorical(level))
    model = st.MaternSPDERegressor().fit(rows[:1000], values[:1000])
    assert len(model._fitted.solution.beta) <= 2  # The intercept, and the mean of the levels.
    mean, std = model.predict(rows[1000:], return_std=True)
    assert 0.85 < rmse((mean - values[1000:]) / std, 0) < 1.15
    plain = st.MaternSPDERegressor().fit(rows[:1000][["x", "y"]], values[:1000])
    bound = 0.75 if n_levels < 1500 else 1.02
    assert rmse(mean, values[1000:]) < bound * rmse(
        plain.predict(rows[1000:][["x", "y"]]), values[1000:]
    )


@pytest.mark.slow
def test_many_weak_covariates_are_shrunk():
    """One data set's coverage can lie anywhere from 0.75 to 0.95, so six are averaged."""
    ratios, covered = [], []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        weak = rng.standard_normal((len(X), 60))
        rows = np.c_[X[["x", "y"]], weak]
        values = PARTS.field.to_numpy() + weak @ rng.normal(0, 0.03, 60) + rng.normal(0, 0.3, 500)
        models = [st.MaternSPDERegressor(effects=x) for x in ("auto", "linear")]
        auto, linear = (x.fit(rows[:150], values[:150]).predict(rows[150:]) for x in models)
        ratios.append(rmse(auto, values[150:]) / rmse(linear, values[150:]))
        covered.append(coverage(models[0].predict_distribution(rows[150:]), values[150:]))
    assert np.mean(ratios) < 0.9
    assert 0.85 < np.mean(covered) < 0.95


def test_a_varying_slope_is_recovered_and_mapped():
    slope = 1 + surface(7, [0.3, 0.3], nu=2.5)(X[["x", "y"]].to_numpy())
    values, rows = y - (PARTS.a + PARTS.b).to_numpy() + slope * X.b.to_numpy(), X.drop(columns="a")
    model = st.MaternSPDERegressor(effects={"b": "varying"}).fit(rows[TRAIN], values[TRAIN])
    found = model.predict_terms(rows[NEW].assign(b=X.b[TRAIN].mean() + 1))["b"]
    assert rmse(found.mean, slope[NEW]) < 0.25 * slope.std()
    assert np.mean(np.abs(found.mean - slope[NEW]) < 2 * found.std) > 0.8
    assert model.coef_[1] == pytest.approx(slope[TRAIN].mean(), abs=0.2)
    assert plot_effects(model)[1].collections[0].get_array().std() > 0.7 * slope.std()
    plt.close("all")


def test_any_container_gives_the_same_fit():
    expected = st.MaternSPDERegressor(nu=1).fit(X[:100], y[:100]).predict(X[NEW])
    codes = X.assign(soil=X.soil.map({"clay": 1, "peat": 2, "sand": 3}))
    for rows, effects in (
        (pl.from_pandas(X), "linear"),
        (X.astype({"soil": "category"}), "linear"),
        (X.to_numpy(), "linear"),
        (codes.astype({"soil": "category"}), "linear"),
        (codes.to_numpy(float), {2: "category"}),
    ):
        model = st.MaternSPDERegressor(nu=1, effects=effects).fit(rows[:100], y[:100])
        assert_allclose(model.predict(rows[NEW]), expected, atol=1e-6)


def test_pickles_plots_and_the_gaussian_fit_keep_the_effects(model):
    copy = pickle.loads(pickle.dumps(model))
    assert_allclose(copy.predict(X[NEW], True), model.predict(X[NEW], True), rtol=1e-6)
    axes = plot_effects(copy)
    assert [ax.get_xlabel() for ax in axes] == ["soil", "a", "b"]
    assert_allclose(np.polyfit(*axes[2].lines[0].get_data(), 1)[0], 0.8, atol=0.05)
    plt.close("all")
    if isinstance(model, st.TypeGFieldRegressor):
        plain = st.MaternSPDERegressor().fit(X[TRAIN], y[TRAIN])
        assert_allclose(copy.gaussian_.predict(X[NEW]), plain.predict(X[NEW]), atol=1e-4)


def test_rasters_of_text_are_mapped_and_cells_without_data_stay_empty(model):
    axis, soil = np.linspace(0.1, 0.9, 3), np.array([["clay", "peat", None]] * 3, object)
    layers = {"soil": soil, "a": np.zeros((3, 3)), "b": np.where(np.eye(3), np.nan, 1)}
    like = xr.Dataset({name: (("y", "x"), x) for name, x in layers.items()}, {"x": axis, "y": axis})
    mean = predict_grid(model, like=like)["mean"].values
    assert_array_equal(np.isnan(mean), pd.isna(soil) | np.eye(3, dtype=bool))
    row = pd.DataFrame({"x": [0.5], "y": 0.1, "soil": "peat", "a": 0.0, "b": 1.0})
    assert_allclose(mean[0, 1], model.predict(row)[0])


@pytest.mark.parametrize("n_outputs", [2, 9])
@pytest.mark.slow
def test_each_output_has_effects_of_its_own(n_outputs):
    signs, rng = np.resize([1, -1], n_outputs), np.random.default_rng(0)
    fields = np.transpose([surface(k, [0.3, 0.3])(X[["x", "y"]].values) for k in range(n_outputs)])
    Y = fields + np.outer(PARTS.soil.to_numpy(float), signs) + rng.normal(0, 0.2, fields.shape)
    Y[:20, 0], rows = np.nan, X[["x", "y", "soil"]]
    dependence = "triangular" if n_outputs == 2 else "diagonal"
    model = st.MaternSPDERegressor(dependence=dependence, mesh=300, nu=1).fit(rows[:120], Y[:120])
    found = model.predict_terms(rows[NEW])["soil"].mean
    assert (np.std(found - np.outer(PARTS.soil[NEW].to_numpy(float), signs), axis=0) < 0.15).all()


@pytest.mark.slow
def test_moving_windows_pass_on_categories_and_gaps():
    rows, inner = X.assign(b=X.b.mask(X.index % 10 == 0)), st.MaternSPDERegressor(nu=1, mesh=300)
    model = st.MovingWindowRegressor(inner.set_params(effects={"a": "smooth"}), window=0.6)
    found = pickle.loads(pickle.dumps(model.fit(rows[TRAIN], y[TRAIN]))).predict(rows[NEW])
    assert rmse(found, y[NEW]) < 0.5


@pytest.mark.parametrize(
    ("arguments", "rows", "message"),
    [
        ({"effects": "curved"}, X, "effects must be None"),
        ({"effects": {"a": "curved"}}, X, "effect of column 'a'"),
        ({"effects": {"x": "smooth"}}, X, "not a covariate"),
        ({"effects": {"soil": "linear"}}, X, "'soil' of X is not numeric"),
        ({"fixed": {"coef": 0}}, X, "cannot be held"),
        ({}, X.assign(a=np.nan), "'a' of X has no value"),
        ({}, X.assign(a=X.a.astype(str).mask(X.a < -2, "n/a")), "Mark any gaps as NaN"),
    ],
)
def test_bad_input_is_named(arguments, rows, message):
    with pytest.raises(ValueError, match=message):
        st.MaternSPDERegressor(**arguments).fit(rows, y)


@pytest.mark.slow
def test_limits_by_row_are_censored():
    """Each sample has its own limit, and a non-detect is written as that."""
    rng, sites = np.random.default_rng(0), X[["x", "y"]]
    truth = PARTS.field.to_numpy() + 0.2 * rng.standard_normal(len(X))
    limits = np.median(truth) + rng.normal(0, 0.7, len(X))
    values, sides = np.maximum(truth, limits)[TRAIN], -1 * (truth < limits)[TRAIN]
    model = st.TypeGFieldRegressor(**QUICK).fit(sites[TRAIN], values, censored=sides)
    error = model.predict(sites[NEW]) - truth[NEW]
    naive = st.MaternSPDERegressor().fit(sites[TRAIN], values).predict(sites[NEW]) - truth[NEW]
    assert abs(error.mean()) < 0.1 and rmse(error, 0) < 0.6 * rmse(naive, 0)
    assert f"{np.count_nonzero(sides)} censored at a limit" in model.summary(standard_errors=False)
    for wrong, message in (
        (sides < 0, "which side"),
        (2 * sides, "shaped like y"),
        (0 * sides + 1, "exact"),
    ):
        with pytest.raises(ValueError, match=message):
            model.fit(sites[TRAIN], values, censored=wrong)


@pytest.mark.filterwarnings("ignore:No spatial structure")
@pytest.mark.parametrize("slope", [0, 2], ids=["constant", "exactly linear"])
def test_values_without_any_noise_are_reproduced(slope):
    model = st.MaternSPDERegressor(effects="auto", mesh=200).fit(X[:80], 3 + slope * X.b[:80])
    assert_allclose(model.predict(X[NEW]), 3 + slope * X.b[NEW], atol=1e-3)
