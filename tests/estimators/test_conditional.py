"""Conditional outputs, against dense algebra, the dense estimator, refits and the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import reference
import shapely
from fields import coverage, rmse, surface
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

import sklearn_typeg as st
from sklearn_typeg import diagnostics
from sklearn_typeg._fitted.conditional import cascade
from sklearn_typeg._inference.prediction.field import FittedField
from sklearn_typeg._inference.solution import Solution
from sklearn_typeg.maps import block_average, predict_grid

QUICK = {"n_draws": 20, "tol": 5, "mesh": 300, "nu": 1, "random_state": 0}
SLOPES = np.array([[0, 0, 0], [0.9, 0, 0], [-0.6, 0.8, 0]])
MESH = reference.grid_mesh(15, -0.2, 1.2)


def outputs_at(X, seed=0, noise=0.3):
    """Three outputs, of which each follows the measured values of those before it."""
    rng = np.random.default_rng(seed)
    own = np.transpose(
        [surface(seed + k, [size] * 2)(X) for k, size in enumerate([0.3, 0.15, 0.2])]
    )
    own = (own + noise * rng.standard_normal(own.shape)) * [1, 0.5, 0.4]
    return own @ np.linalg.inv(np.eye(3) - SLOPES).T + [1, 2, 3]


def gaps_of(pattern, n):
    row, random = np.arange(n)[:, None], np.random.default_rng(1).random((n, 3))
    return {
        "complete": random < 0,
        "nested": row >= [n, 0.8 * n, 0.5 * n],
        "scattered": random < 0.25,
        "no shared site": row % 3 != np.arange(3),
        "a chain of overlaps": (row < [0, 0.3 * n, 0.6 * n]) | (row >= [0.55 * n, 0.8 * n, n]),
    }[pattern]


def dense_law(model, sites, samples):
    """The mean and covariance of all outputs, by output, for these samples at nodes of the mesh."""
    estimates = model.summary(standard_errors=False).estimates
    A, blocks = reference.projector(MESH, sites), []
    for kappa, sigma, nugget in zip(
        model.kappa_, estimates["own_sigma"], estimates["own_nugget_std"]
    ):
        field = A @ reference.weight_covariance(*reference.operator(MESH, [kappa], [sigma])) @ A.T
        blocks.append(field + nugget**2 * (samples[:, None] == samples))
    mixing = np.kron(
        np.linalg.inv(np.eye(3) - np.nan_to_num(estimates["slope"])), np.eye(len(sites))
    )
    return np.repeat(model.intercept_, len(sites)), mixing @ linalg.block_diag(*blocks) @ mixing.T


@pytest.fixture
def known_parameters(monkeypatch):
    """No allowance for the errors of the estimates, and a sample that hides the gaps' own."""
    monkeypatch.setattr(Solution, "inflation", 1.0)
    monkeypatch.setattr(FittedField, "trend_root", property(lambda x: np.zeros((len(x.beta),) * 2)))
    monkeypatch.setattr(cascade, "_LEAST_SAMPLE", 3000)


def on_nodes(pattern):
    inner = MESH.nodes[(np.abs(MESH.nodes - 0.5) < 0.55).all(axis=1)]
    sites = np.random.default_rng(0).permutation(inner)
    Y = np.where(gaps_of(pattern, 110), np.nan, outputs_at(sites[:110]))
    model = st.MaternSPDERegressor(mesh=MESH, dependence="conditional", **reference.PLAIN)
    return sites, Y, model.fit(sites[:110], Y)


@pytest.mark.filterwarnings("ignore:.*No spatial structure")
@pytest.mark.parametrize(
    "pattern", ["complete", "nested", "scattered", "no shared site", "a chain of overlaps"]
)
def test_it_equals_dense_algebra_for_any_gaps(pattern, known_parameters):
    sites, Y, model = on_nodes(pattern)
    rows = np.r_[0:120:6, 110:121]  # Some repeat training rows, and the others are new.
    # The samples: the training rows, and then a new one at each of the rows.
    mean, covariance = dense_law(
        model, np.vstack([sites[:110], sites[rows]]), np.arange(110 + len(rows))
    )
    values = np.vstack([Y, np.full((len(rows), 3), np.nan)]).T.ravel()
    seen = ~np.isnan(values)
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    mean, covariance = mean + gain @ (values - mean)[seen], covariance - gain @ covariance[seen]

    lacking = np.isnan(Y) & ~np.isnan(Y).all(axis=1, keepdims=True)
    lacking = np.vstack([lacking, np.zeros((11, 3), bool)])[rows]
    index = np.where(lacking, rows[:, None], 110 + np.arange(len(rows))[:, None])
    index += np.arange(3) * (110 + len(rows))
    found, joint = model.predict(sites[rows], return_cov=True)
    assert_allclose(found, mean[index], atol=1e-4)
    error = 1e-5 if pattern in ("complete", "nested") else 0.06
    std, draws = np.sqrt(covariance.diagonal()[index]), model.sample_y(sites[rows], 3000, 0)
    assert_allclose(model.predict(sites[rows], return_std=True)[1], std, rtol=error)
    for k in range(3):
        exact, unit = covariance[np.ix_(index[:, k], index[:, k])], np.outer(std[:, k], std[:, k])
        assert_allclose(joint[..., k] / unit, exact / unit, atol=2 * error)
    # The draws also show the covariances between outputs, at rows that are one sample.
    whole = (lacking.all(axis=1) | ~lacking.any(axis=1)).repeat(3)
    flat, unit = index.ravel()[whole], np.outer(std.ravel()[whole], std.ravel()[whole])
    sampled = np.cov(draws.reshape(-1, 3000)[whole])
    assert_allclose(sampled / unit, covariance[np.ix_(flat, flat)] / unit, atol=0.13)


def test_a_gaussian_block_average_is_normal_and_allows_for_the_gaps():
    model, cells = (
        on_nodes("no shared site")[2],
        np.mgrid[0.31:0.7:0.02, 0.31:0.7:0.02].reshape(2, -1).T,
    )
    average = block_average(model, shapely.box(0.3, 0.3, 0.7, 0.7))
    mean, covariance = model.predict(cells, return_cov=True, include_noise=False)
    assert average.weights.shape == (1, 3, 1)
    assert_allclose(average.mean()[0], mean.mean(axis=0), atol=0.01)
    assert_allclose(average.std()[0], np.sqrt(covariance.mean(axis=(0, 1))), rtol=0.05)


@pytest.mark.parametrize("by", ["site", "value"])
def test_leave_one_out_equals_dense_algebra(by, known_parameters):
    sites, Y, model = on_nodes("nested")
    mean, covariance = dense_law(model, sites[:110], np.arange(110))
    seen = np.flatnonzero(~np.isnan(Y.T))
    precision = np.linalg.inv(covariance[np.ix_(seen, seen)])
    pull, expected = precision @ (Y.T.ravel() - mean)[seen], np.full((2, 330), np.nan)
    for group in np.unique(seen % 110 if by == "site" else seen):
        own = (seen % 110 if by == "site" else seen) == group
        block = np.linalg.inv(precision[np.ix_(own, own)])
        expected[:, seen[own]] = Y.T.ravel()[seen[own]] - block @ pull[own], np.sqrt(np.diag(block))
    found = model.loo_distribution(by)
    assert_allclose([found.mean().T.ravel(), found.std().T.ravel()], expected, atol=1e-6)


def test_the_likelihood_and_the_attributes_are_those_of_the_whole_model():
    sites, Y, model = on_nodes("nested")
    mean, covariance = dense_law(model, sites[:110], np.arange(110))
    seen = ~np.isnan(Y.T.ravel())
    law = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
    assert model.log_likelihood_ == pytest.approx(law.logpdf(Y.T.ravel()[seen]), abs=1e-5)
    field = model.covariance([0])[0]
    assert_allclose(np.diag(field), model.sigma_**2, atol=1e-9)
    one_site = dense_law(model, sites[[0, 0]], np.arange(2))[1]
    nugget = model.nugget_correlation_ * np.outer(model.nugget_std_, model.nugget_std_)
    assert_allclose(one_site[::2, ::2] - one_site[::2, 1::2], nugget, atol=1e-9)
    summary = model.summary()
    scores = (summary.estimates["slope"] - SLOPES) / summary.standard_errors["slope"]
    assert (np.abs(scores[np.tril_indices(3, -1)]) < 3).all()
    grid = np.linspace(-3, 3, 7)
    expected = stats.multivariate_normal(cov=field[1:, 1:]).pdf(np.dstack(np.meshgrid(grid, grid)))
    assert_allclose(
        diagnostics.joint_density(model, grid, grid, outputs=(1, 2)), expected.T, atol=1e-4
    )


def test_without_noise_it_is_the_dense_conditional_model():
    """There a child follows its parent's field, and here its parent's measurements."""
    X = np.random.default_rng(0).random((300, 2))
    Y = outputs_at(X, noise=0)[:, :2]
    blind = np.where(np.arange(200)[:, None] >= [200, 100], np.nan, Y[:200])
    exact = {"nu": 1, "fixed": {"nugget_std": 0.01}}
    dense = st.ConditionalMaternRegressor(**exact).fit(X[:200], blind)
    model = st.MaternSPDERegressor(dependence="conditional", mesh=8000, **exact, **reference.PLAIN)
    (mean, std), (theirs, their_std) = (
        x.predict(X[100:], True) for x in (model.fit(X[:200], blind), dense)
    )
    new = np.arange(100, 300)[:, None] >= [200, 100]
    assert rmse(((mean - theirs) / their_std)[new], 0) < 0.1
    assert np.median((std / their_std)[new]) == pytest.approx(1, abs=0.1)
    at_zero = model.covariance([0])[0] / np.outer(model.sigma_, model.sigma_)
    assert_allclose(at_zero, dense.correlation_, atol=0.03)
    assert_allclose(model.correlation_, np.corrcoef(Y[:100].T), atol=0.03)


def metals(seed=0, n=500):
    """Skewed outputs, of which the last is a curved function of the others."""
    X = np.random.default_rng(seed).random((n, 2))
    first, second, _ = outputs_at(X, seed).T
    noise = 0.15 * np.random.default_rng(seed).standard_normal(n) + 0.2 * surface(9, [0.3] * 2)(X)
    return X, np.column_stack([np.exp(first), second, 2 * np.tanh(first - 1) + second + noise])


X, Y = metals()
BLIND = np.where(gaps_of("scattered", 300) & (np.arange(300) % 2 == 0)[:, None], np.nan, Y[:300])


@pytest.fixture(scope="module")
def model():
    return st.TypeGFieldRegressor(dependence="conditional", **QUICK).fit(X[:300], BLIND)


@pytest.mark.slow
def test_type_g_fills_gaps_from_the_rest_of_the_row(model):
    gaps, predicted = np.isnan(BLIND), model.predict_distribution(X[:300])
    assert 0.8 < np.mean(np.abs(predicted.cdf(Y[:300]) - 0.5)[gaps] < 0.45) < 0.97
    for k, own in enumerate(gaps.T):
        alone = st.MaternSPDERegressor(warp="auto").fit(X[:300][~own], Y[:300][~own, k])
        crps = alone.predict_distribution(X[:300][own]).crps(Y[:300][own, k])
        assert predicted.crps(Y[:300])[own, k].mean() < 0.85 * crps.mean()
    assert 0.85 < coverage(model.predict_distribution(X[300:]), Y[300:]) < 0.95


@pytest.mark.parametrize("noisy", [True, False])
def test_its_means_spreads_covariances_and_draws_agree(model, noisy):
    rows = X[np.r_[0:12, 300:306]]
    mean, std = model.predict(rows, True, include_noise=noisy)
    joint, draws = model.predict(rows, False, True, noisy)[1], model.sample_y(rows, 4000, 0, noisy)
    assert_allclose(model.predict_distribution(rows, noisy).mean(), mean)
    assert_allclose(model.predict(rows[::-1][:5], include_noise=noisy), mean[::-1][:5], atol=1e-9)
    assert_allclose(draws.mean(axis=-1) / std, mean / std, atol=0.1)
    assert_allclose(draws.std(axis=-1), std, rtol=0.15)
    assert_allclose(joint.diagonal().T, std**2, rtol=1e-6)
    for k in range(3):
        assert_allclose(
            np.corrcoef(draws[:, k]), joint[..., k] / np.outer(std[:, k], std[:, k]), atol=0.15
        )


@pytest.mark.slow
def test_grids_and_averages_agree_with_predictions(model):
    grid = predict_grid(model, spacing=0.025, bounds=(0.2, 0.2, 0.6, 0.6))
    cells = np.column_stack([x.ravel() for x in np.meshgrid(grid.x, grid.y)])
    assert_allclose(grid["mean"].values.reshape(3, -1).T, model.predict(cells))
    average = block_average(model, shapely.box(0.2, 0.2, 0.6, 0.6), include_noise=True)
    draws = model.sample_y(cells, 500, 0, include_noise=False).mean(axis=0)
    assert_allclose(average.mean()[0], model.predict(cells).mean(axis=0), atol=0.03)
    assert_allclose(average.std()[0], draws.std(axis=1), rtol=0.3)


@pytest.mark.slow
def test_leave_one_out_is_calibrated_and_uses_the_row(model):
    by_site, by_value = (model.loo_distribution(by) for by in ("site", "value"))
    for one in (by_site, by_value):
        assert_array_equal(np.isnan(one.mean()), np.isnan(BLIND))
        assert 0.85 < np.mean(np.abs(one.cdf(BLIND) - 0.5)[~np.isnan(BLIND)] < 0.45) < 0.95
    assert (np.nanmean(by_value.crps(BLIND), 0) < 0.8 * np.nanmean(by_site.crps(BLIND), 0)).all()


def test_a_pickle_predicts_the_same_and_has_the_gaussian_fit(model):
    copy = pickle.loads(pickle.dumps(model))
    assert_allclose(copy.predict(X[:20], True), model.predict(X[:20], True), rtol=1e-6)
    plain = st.MaternSPDERegressor(dependence="conditional", mesh=300, nu=1).fit(X[:300], BLIND)
    assert_allclose(copy.gaussian_.predict(X[:20]), plain.predict(X[:20]), atol=1e-6)
    assert "The effect of the output y[" in copy.summary(standard_errors=False)


@pytest.mark.parametrize(
    "estimator",
    [
        st.MaternSPDERegressor(mesh=200, nu=1),
        pytest.param(st.TypeGFieldRegressor(**QUICK), marks=pytest.mark.slow),
    ],
    ids=["Gaussian", "type G"],
)
def test_the_order_of_the_columns_does_not_matter(estimator):
    columns = [2, 0, 1]
    expected = estimator.fit(X[:150], BLIND[:150]).predict(X[140:160], True)
    form, correlation = estimator.dependence_, estimator.correlation_
    found = estimator.fit(X[:150], BLIND[:150, columns]).predict(X[140:160], True)
    assert form == estimator.dependence_ == "conditional"
    assert_allclose(found, np.array(expected)[..., columns], rtol=1e-6)
    assert_allclose(estimator.correlation_, correlation[np.ix_(columns, columns)], atol=1e-9)


def form_for(seed, truth):
    rng = np.random.default_rng(seed)
    sites = rng.random((200, 2))
    first, second = (surface(2 * seed + k, [0.25, 0.25])(sites) for k in range(2))
    noisy = first + 0.5 * rng.standard_normal(200)
    parent = {"conditional": noisy, "triangular": first, "diagonal": 0}[truth]
    child = parent + 0.4 * second + 0.2 * rng.standard_normal(200)
    return st.MaternSPDERegressor(mesh=200).fit(sites, np.column_stack([noisy, child])).dependence_


@pytest.mark.parametrize("truth", ["conditional", "triangular", "diagonal"])
@pytest.mark.parametrize("n_seeds", [1, pytest.param(20, marks=pytest.mark.slow)])
def test_the_default_finds_the_form(truth, n_seeds):
    """The joint fit is costly, so the triangular form alone must win by a margin."""
    least = 0.7 if truth == "triangular" else 0.9
    assert np.mean([form_for(seed, truth) == truth for seed in range(n_seeds)]) >= least


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (reference.PLAIN, "the specification is plain"),
        ({"fixed": {"nugget_std": 0.3}}, "held"),
        ({"nugget": "correlated"}, "share their noise"),
    ],
)
def test_arguments_of_the_joint_model_keep_it(arguments, reason):
    model = st.MaternSPDERegressor(mesh=100, nu=1, **arguments).fit(X[:60], Y[:60, 1:])
    notes = model.summary(standard_errors=False).notes
    assert model.dependence_ == "triangular"
    assert any("(dependence='triangular')" in note and reason in note for note in notes)


@pytest.mark.slow
def test_the_attributes_have_the_same_shapes_in_every_form():
    rows = pd.DataFrame(X[:80], columns=["x", "y"]).assign(a=X[:80, 0] ** 2, kit=[*"pq"] * 40)
    fits = [
        st.TypeGFieldRegressor(dependence=form, **QUICK | {"mesh": 100}).fit(rows, Y[:80, 1:])
        for form in ("conditional", "triangular")
    ]
    shapes = [{x: np.shape(one) for x, one in vars(fit).items() if x[-1] == "_"} for fit in fits]
    assert shapes[0] == shapes[1]
    assert fits[0].trace_.keys() == fits[1].trace_.keys()
    terms = fits[0].predict_terms(rows)
    assert list(terms) == ["intercept", "a", "kit", "field"]
    latent = fits[0].predict_distribution(rows)
    latent = latent.latent if fits[0].warp_.bends.any() else latent
    assert_allclose(sum(one.mean for one in terms.values()), latent.mean(), atol=1e-8)


def test_a_covariate_acts_through_the_parents_too():
    a = np.random.default_rng(5).standard_normal(300)
    values = outputs_at(X[:300]) + np.outer(a, np.linalg.inv(np.eye(3) - SLOPES)[:, 0])
    model = st.MaternSPDERegressor(mesh=300, nu=1).fit(np.c_[X[:300], a], values)
    assert model.dependence_ == "conditional"
    assert_allclose(model.coef_[:, 0], [1, 0.9, 0.12], atol=0.07)
    effect = model.predict_terms(np.c_[X[:2], [0, 1]])[2].mean
    assert_allclose(effect[1] - effect[0], model.coef_[:, 0], atol=1e-6)


@pytest.mark.parametrize(
    "setting", [pytest.param("time", marks=pytest.mark.slow), "replicate", "domain"]
)
@pytest.mark.slow
def test_gaps_are_filled_in_time_in_replicates_and_within_a_shore(setting):
    rng = np.random.default_rng(0)
    sites, step = np.tile(rng.random((40, 2)), (6, 1)), np.repeat(np.arange(6), 40)
    arguments, rows = {setting: 2}, np.c_[sites, step]
    if setting == "domain":
        sites, step = rng.random((240, 2)), 0 * step
        arguments, rows = {"domain": shapely.box(0, 0, 1, 1), "mesh": 300}, sites
    values = outputs_at(sites + (0.05 if setting == "time" else 3) * step[:, None])
    gaps = gaps_of("scattered", 240)
    if setting == "replicate":  # One of them has never seen the first output.
        gaps[:40, 0], gaps[40:, 0] = True, False
    blind = np.where(gaps, np.nan, values)
    model, apart = (
        st.MaternSPDERegressor(dependence=form, nu=1, **arguments).fit(rows, blind)
        for form in ("conditional", "diagonal")
    )
    mean, std = model.predict(rows, return_std=True)
    assert 0.8 < rmse(((mean - values) / std)[gaps], 0) < 1.25
    assert rmse(mean[gaps], values[gaps]) < 0.9 * rmse(apart.predict(rows)[gaps], values[gaps])
    assert_allclose(model.sample_y(rows[:30], 1000, 0).std(axis=-1), std[:30], rtol=0.15)


@pytest.mark.slow
def test_censored_parents_and_children_keep_their_bounds():
    values = np.maximum(outputs_at(X)[:, :2] - [1, 2], 0)
    blind = np.where(gaps_of("scattered", 300)[:, :2], np.nan, values[:300])
    model = st.TypeGFieldRegressor(dependence="conditional", **QUICK).fit(X[:300], blind)
    assert_array_equal(model.bounds_[0], 0)
    predicted, gaps = (
        model.predict_distribution(X),
        np.isnan(np.vstack([blind, np.nan * values[300:]])),
    )
    assert model.sample_y(X[:50], 20, 0).min() == 0
    assert predicted.cdf(0)[gaps].mean() == pytest.approx((values == 0)[gaps].mean(), abs=0.06)


@pytest.mark.slow
def test_twenty_outputs_are_fitted_by_default_and_help_each_other():
    rng = np.random.default_rng(0)
    values = outputs_at(X[:200]) @ rng.standard_normal((3, 20)) + rng.normal(0, 0.1, (200, 20))
    gaps = rng.random(values.shape) < 0.05
    model = st.MaternSPDERegressor(mesh=200, nu=1).fit(X[:200], np.where(gaps, np.nan, values))
    mean, std = model.predict(X[:200], return_std=True)
    assert model.dependence_ == "conditional" and model.correlation_.shape == (20, 20)
    assert rmse(mean[gaps], values[gaps]) < 0.15
    assert 0.75 < rmse(((mean - values) / std)[gaps], 0) < 1.25
