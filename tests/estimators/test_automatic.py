"""Automatic models: near ideal kriging, with no trace of the mesh, and whole in every method."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
from fields import coverage, rmse, surface, survey
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import cdist
from sklearn.base import clone

import sklearn_typeg as st
from sklearn_typeg import diagnostics, plotting
from sklearn_typeg._mesh import build


def ideal(X, y, new, scales, nu, noise):
    """The mean and standard deviation of kriging with the true covariance."""
    cross, own = (
        reference.matern(cdist(x / scales, X / scales), np.sqrt(2 * nu), nu) for x in (new, X)
    )
    weights = np.linalg.solve(own + noise**2 * np.eye(len(X)), cross.T).T
    return weights @ y, np.sqrt(1 - (weights * cross).sum(axis=1))


@pytest.mark.parametrize(
    ("scales", "nu", "noise"),
    [
        ([0.2, 0.2], 2.5, 0.003),
        ([1.0, 0.05], 1.5, 0.05),
        ([1.0, 1.0, 0.1], 1.5, 0.1),
        ([0.05], 2.5, 0.01),
    ],
)
@pytest.mark.slow
def test_errors_are_near_those_of_ideal_kriging(scales, nu, noise):
    rng, truth = np.random.default_rng(0), surface(1, scales, nu, n_waves=3000)
    X, new = rng.random((400, len(scales))), rng.random((600, len(scales)))
    y, exact = truth(X) + noise * rng.standard_normal(400), truth(new)
    model = st.MaternSPDERegressor(coords=range(len(scales))).fit(X, y)
    assert rmse(model.predict(new), exact) < 1.15 * rmse(
        ideal(X, y, new, scales, nu, noise)[0], exact
    )
    assert (
        0.83
        < coverage(model.predict_distribution(new), exact + noise * rng.standard_normal(600))
        < 0.97
    )


@pytest.mark.slow
def test_the_mesh_follows_the_noise():
    sizes = [
        st.MaternSPDERegressor(nu=2).fit(*survey(n=600, noise=x)[:2]).mesh_.n_nodes
        for x in (1, 0.01)
    ]
    assert 2 * sizes[0] < sizes[1]


def test_a_mesh_that_stops_at_its_limit_says_so(monkeypatch):
    monkeypatch.setitem(build._SMOOTH_NODES, 2, 600)
    X = np.random.default_rng(0).random((600, 2))
    with pytest.warns(UserWarning, match="mesh stopped at its limit.*`mesh`"):
        st.MaternSPDERegressor().fit(X, np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1]))


def test_the_dense_model_takes_five_inputs_and_finds_those_that_matter():
    rng = np.random.default_rng(0)
    X = rng.random((350, 5))
    y = np.sin(4 * X[:, 0]) * X[:, 3] + X[:, 4] ** 2
    model = st.MultivariateMaternRegressor(coords=range(5)).fit(X[:150], y[:150])
    assert rmse(model.predict(X[150:]), y[150:]) < 0.03 * y.std()
    assert model.axis_ranges_[[1, 2]].min() > 3 * model.axis_ranges_[[0, 3]].max()


def test_very_few_points_keep_their_field():
    X = np.array([[1.0], [3.0], [5.0], [6.0], [8.0], [9.5]])
    y = X[:, 0] * np.sin(X[:, 0] / 2)
    mean, std = st.MaternSPDERegressor().fit(X, y).predict(np.vstack([X, [[12]]]), return_std=True)
    assert rmse(mean[:-1], y) < 0.3 * y.std()
    assert std[:-1].max() < 0.7 * std[-1]


@pytest.fixture(scope="module", params=[0.6, 1.0, 2.0])
def fit(request):
    X, y, _, _ = survey(n=60)
    return st.MaternSPDERegressor(nu=request.param, anisotropy=False).fit(X, y), X, y


@pytest.mark.filterwarnings("ignore:.*far outside")
def test_the_spread_is_that_of_the_exact_field_inside_the_mesh_and_across_its_edge(fit):
    model, X, y = fit
    line = np.linspace([0.5, 0.45], [4, 0.6], 1400)
    std = model.predict(line, return_std=True, include_noise=False)[1]
    own, cross = (model.covariance(cdist(x, X).ravel()).reshape(len(x), -1) for x in (X, line))
    own += model.nugget_std_**2 * np.eye(60)
    prior, ones = model.sigma_**2 * np.eye(1400), np.ones((1400, 1))
    exact = np.sqrt(np.diag(reference.krige(own, y, ones[:60], cross, prior, ones)[3]))
    assert np.abs(std - exact).max() < 0.15 * model.sigma_
    assert std.max() < 1.03 * std[-1]
    assert np.abs(np.diff(std[400:])).max() < np.abs(np.diff(exact)).max() / 2


@pytest.mark.filterwarnings("ignore:.*far outside")
def test_draws_are_continuous_and_agree_with_the_spread_and_the_covariance(fit):
    model, _, _ = fit
    points = np.array([[0.31, 0.52], [1.2, 0.4], [1.7, 1.0], [3.0, 2.0]])
    points = np.vstack([points, points + 1e-4])
    mean, std = model.predict(points, return_std=True, include_noise=False)
    joint = model.predict(points, return_cov=True, include_noise=False)[1]
    draws = model.sample_y(points, 4000, random_state=0, include_noise=False)
    assert_allclose(np.diag(joint), std**2, rtol=0.02)
    assert_allclose((draws.mean(axis=1) - mean) / std, 0, atol=0.07)
    assert_allclose((np.cov(draws) - joint) / np.outer(std, std), 0, atol=0.1)
    assert (draws[:4] - draws[4:]).std(axis=1).max() < 0.02 * model.sigma_


QUICK = {"mesh": 300, "n_draws": 8, "tol": 10, "random_state": 0}
VARIANTS = {
    "rough": st.MaternSPDERegressor(nu=0.5),
    "mixed": st.MaternSPDERegressor(nu=[0.7, 2.2], nugget="correlated"),
    "sphere": st.MaternSPDERegressor(nu=1.5, geometry="lonlat"),
    "space": st.MaternSPDERegressor(coords=[0, 1, 2], mesh=1200),
    "type G": st.TypeGFieldRegressor(nu=[0.7, 1.6], **QUICK),
    "dense": st.MultivariateMaternRegressor(coords=[0, 1, 2]),
}


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.slow
def test_every_method_works_on_the_new_fits(name):
    rng, model = np.random.default_rng(0), clone(VARIANTS[name])
    d = 3 if model.coords else 2
    X = rng.random((200, d))
    y = np.column_stack([surface(k, [0.8, 0.12, 0.8][:d])(X) for k in (0, 1)])
    y += 0.1 * rng.standard_normal(y.shape)
    model.fit(X[:140], y[:140])
    assert model.axis_ranges_.shape == (2, d)
    assert (model.axis_ranges_[:, 0] > 2 * model.axis_ranges_[:, 1]).all()
    mean, std = model.predict(X[140:], return_std=True)
    assert 0.7 < rmse((mean - y[140:]) / std, 0) < 1.4

    copy = pickle.loads(pickle.dumps(model))
    assert_allclose(copy.predict(X[140:], return_std=True), (mean, std), rtol=1e-6, atol=1e-9)
    assert_array_equal(copy.nu_, model.nu_)
    assert_allclose(copy.sample_y(X[140:], 2, 0), model.sample_y(X[140:], 2, 0), atol=1e-5)
    if name != "type G":
        assert str(copy.summary()) == str(model.summary())
        assert 0.8 < coverage(model.loo_distribution(), y[:140]) < 0.98


def test_plots_and_diagnostics_describe_the_fitted_field(fit):
    model, X, _ = fit
    for plot in (plotting.plot_mean, plotting.plot_std):
        assert plot(model, X, resolution=20).has_data()
    assert plotting.plot_mesh(model.mesh_, X).has_data()
    with pytest.raises(ValueError, match="Give a model's mesh_"):
        plotting.plot_mesh(model)
    lags, values = plotting.plot_covariance(model).lines[-1].get_data()
    assert plotting.plot_qq(model, n_simulations=4, random_state=0).has_data()
    plt.close("all")
    exact = reference.matern(np.abs(lags), model.kappa_, model.nu_)
    assert_allclose(values / model.sigma_**2, exact, atol=0.03)
    x = np.linspace(-2, 2, 5) * model.sigma_
    assert_allclose(
        diagnostics.marginal_density(model, x), stats.norm(0, model.sigma_).pdf(x), 1e-3
    )


@pytest.mark.slow
def test_the_residual_nugget_is_that_of_the_model_that_was_chosen():
    rng = np.random.default_rng(0)
    X = rng.random((300, 2))
    y = surface(0, [0.3, 0.3], nu=3)(X) + 0.02 * rng.standard_normal(300)
    X *= [1, 100]
    assert abs(diagnostics.residual_nugget(st.MaternSPDERegressor(), X, y) / 0.02 - 1) < 0.3


@pytest.mark.parametrize("nu", [0.6, 1.8])
def test_the_marginal_law_of_a_type_g_field_has_its_variance(nu):
    X, y, _, _ = survey(n=60)
    fixed = {"range": 0.4, "sigma": 1.5, "eta": 10, "mu": 0}
    model = st.TypeGFieldRegressor(nu=nu, fixed=fixed, **QUICK | reference.PAPER).fit(X, y)
    curvature = -2 * np.log(diagnostics.characteristic_function(model, 1e-2).real) / 1e-4
    assert_allclose([curvature, model.covariance([0.0])[0]], 1.5**2, rtol=0.01)


@pytest.mark.slow
def test_a_smooth_type_g_field_predicts_the_rows_that_it_leaves_out():
    X, y, _, _ = survey(n=60)
    model = st.TypeGFieldRegressor(nu=1.6, **QUICK | {"mesh": 200}).fit(X, y)
    own, gaussian = (one.loo_distribution().crps(y).mean() for one in (model, model.gaussian_))
    assert abs(own / gaussian - 1) < 0.1


@pytest.mark.slow
def test_a_type_g_fit_does_not_take_a_section_s_steep_axis_for_outliers():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.repeat(rng.random(40), 12), 3000 * rng.random(480) ** 2])
    y = 20 * np.exp(-X[:, 1] / 500) + 3 * surface(0, [0.15, 900])(X) * np.exp(-X[:, 1] / 900)
    y += 0.05 * rng.standard_normal(480)
    model = st.TypeGFieldRegressor(**QUICK | {"mesh": 1000}).fit(X[:360], y[:360])
    own, gaussian = (rmse(one.predict(X[360:]), y[360:]) for one in (model, model.gaussian_))
    assert own < 1.3 * gaussian
    assert model.anisotropy_ratio_ > model.gaussian_.anisotropy_ratio_ / 2


@pytest.mark.filterwarnings("ignore:The mesh")
def test_a_field_too_fine_for_the_mesh_does_not_inflate_the_spread():
    """Along each line the sites resolve it. The mesh cannot, so its range stops at the bound."""
    rng = np.random.default_rng(0)
    X = np.array([[x, b] for b in np.linspace(0, 1, 5) for x in np.linspace(0, 1, 300)])
    y = surface(0, [0.012, 0.012])(X) + 0.05 * rng.standard_normal(len(X))
    model = st.MaternSPDERegressor(mesh=1200, nu=1, long_range=False).fit(X, y)
    _, std = model.predict(np.column_stack([rng.random(50), np.full(50, 0.375)]), return_std=True)
    assert_allclose(std, y.std(), rtol=0.15)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
def test_heavy_tails_do_not_break_the_factorisation_of_smooth_exact_data(seed):
    X = np.random.default_rng(seed).random((260, 2))
    y = np.sin(3 * X[:, 0]) + X[:, 1]
    model = st.TypeGFieldRegressor(n_draws=10, random_state=seed).fit(X[:60], y[:60])
    assert rmse(model.predict(X[60:]), y[60:]) < 0.01
