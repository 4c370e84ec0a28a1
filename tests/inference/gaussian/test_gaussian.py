"""The sparse Gaussian computations against dense ones, and the estimates against the truth."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from reference import PLAIN, z_scores
from scipy import linalg, stats

from sklearn_typeg import MaternSPDERegressor, Mesh
from sklearn_typeg.datasets import make_field

FIXED = {"kappa": [2.5, 2.0], "sigma": [1.5, 20.0], "rho": -0.6, "nugget_std": [0.3, 2.0]}


@pytest.fixture
def problem():
    rng, mesh = np.random.default_rng(0), reference.grid_mesh(13)
    X = np.column_stack([rng.random((25, 2)), rng.normal(size=25)])
    y = rng.normal(size=(25, 2)) * [1, 15] + [3, -40]
    y[rng.random(y.shape) < 0.2] = np.nan
    return mesh, X, y, rng.random(y.shape) * [0.3, 3]


@pytest.mark.parametrize("variant", ["plain", "correlated", "smooth", "anisotropic"])
def test_likelihood_mean_and_covariance_equal_dense_algebra(problem, variant):
    mesh, X, y, y_err = problem
    arguments, fixed, dense, correlation = {}, FIXED, {}, np.eye(2)
    if variant == "correlated":
        correlation = np.array([[1, 0.7], [0.7, 1]])
        arguments, fixed = {"nugget": "correlated"}, FIXED | {"nugget_correlation": correlation}
    if variant == "smooth":
        arguments, dense = {"nu": [1, 3]}, {"alpha": (2, 4)}
    if variant == "anisotropic":
        turn = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
        fixed = FIXED | {"anisotropy_ratio": 3, "anisotropy_angle": np.degrees(0.5)}
        arguments, dense = {"anisotropy": True}, {"metric": turn @ np.diag([3, 1 / 3]) @ turn.T}
    model = MaternSPDERegressor(mesh=mesh, fixed=fixed, **PLAIN | arguments).fit(X, y, y_err)

    # Inner nodes. Near the edge the mesh's own variance exceeds the prior's, and is cut back.
    new = np.column_stack([mesh.nodes[[56, 57, 70, 84, 86, 97]], np.arange(6)])
    K, h = reference.operator(mesh, FIXED["kappa"], FIXED["sigma"], FIXED["rho"], **dense)
    S, seen = reference.weight_covariance(K, h), ~np.isnan(y.T.ravel())
    A, A_new = (np.kron(np.eye(2), reference.projector(mesh, x[:, :2])) for x in (X, new))
    B, B_new = (np.kron(np.eye(2), np.column_stack([np.ones(len(x)), x[:, 2]])) for x in (X, new))
    nugget = np.kron(correlation * np.outer(*[FIXED["nugget_std"]] * 2), np.eye(25))
    covariance = (A @ S @ A.T + nugget + np.diag(y_err.T.ravel() ** 2))[seen][:, seen]
    value, beta, mean, spread = reference.krige(
        covariance, y.T.ravel()[seen], B[seen], A_new @ S @ A[seen].T, A_new @ S @ A_new.T, B_new
    )

    assert_allclose(model.log_likelihood_, value, rtol=1e-8)
    assert_allclose(model.aic_, 8 - 2 * value, rtol=1e-8)
    assert_allclose(np.column_stack([model.intercept_, model.coef_]).ravel(), beta, rtol=1e-8)
    predicted, std = model.predict(new, return_std=True, include_noise=False)
    assert_allclose(predicted.T.ravel(), mean, rtol=1e-8)
    assert_allclose(std.T.ravel() ** 2, np.diag(spread), rtol=1e-8)
    assert_allclose(model.predict(new, True)[1] ** 2, std**2 + np.square(FIXED["nugget_std"]))
    joint = model.predict(new, return_cov=True, include_noise=False)[1]
    assert_allclose(joint.transpose(2, 0, 1), [spread[:6, :6], spread[6:, 6:]], rtol=1e-8)
    draws = (
        model.sample_y(new, 20_000, random_state=0, include_noise=False)
        .swapaxes(0, 1)
        .reshape(12, -1)
    )
    scale = np.sqrt(np.diag(spread))
    assert_allclose(
        np.cov(draws) / np.outer(scale, scale), spread / np.outer(scale, scale), atol=0.04
    )


def test_two_fields_equal_dense_algebra():
    X, y = make_field(40, random_state=0)
    mesh, fixed = reference.grid_mesh(17, -0.3, 1.3), {"kappa": 6, "sigma": 1, "nugget_std": 0.2}
    long = {"long_kappa": 1.5, "long_sigma": 2}
    model = MaternSPDERegressor(
        mesh=mesh, fixed=fixed | long, anisotropy=False, fit_intercept=False
    ).fit(X, y)
    inner = model._fitted.specification.used_terms[0].mesh
    coarse = Mesh(model._fitted.encoding.frame.outward(inner.points), inner.cells)
    P, A = reference.projector(coarse, mesh.nodes), reference.projector(mesh, X)
    S = reference.weight_covariance(*reference.operator(mesh, 6, 1))
    S += P @ reference.weight_covariance(*reference.operator(coarse, 1.5, 2)) @ P.T
    expected = stats.multivariate_normal(cov=A @ S @ A.T + 0.04 * np.eye(40)).logpdf(y)
    assert_allclose(model.log_likelihood_, expected, rtol=1e-8)
    lags = np.array([0, 0.3])
    assert_allclose(
        model.covariance(lags),
        reference.matern(lags, 6, 1) + 4 * reference.matern(lags, 1.5, 1),
        rtol=1e-6,
    )


def test_replicates_are_independent_and_share_the_trend():
    X, y = make_field(15, n_replicates=3, random_state=0)
    mesh, fixed = reference.grid_mesh(11), {"kappa": 3, "sigma": 1, "nugget_std": 0.2}
    labelled = np.column_stack([np.array(["c", "a", "b"], object)[X[:, 2].astype(int)], X[:, :2]])
    model = MaternSPDERegressor(replicate=0, mesh=mesh, fixed=fixed, n_jobs=2, **PLAIN).fit(
        labelled, y
    )
    S = reference.weight_covariance(*reference.operator(mesh, 3, 1))
    A = linalg.block_diag(*[reference.projector(mesh, own[:, :2]) for own in np.split(X, 3)])
    field, ones = A @ np.kron(np.eye(3), S) @ A.T, np.ones((45, 1))
    value, _, mean, _ = reference.krige(field + 0.04 * np.eye(45), y, ones, field, field, ones)
    assert_allclose(model.log_likelihood_, value, rtol=1e-8)
    assert_allclose(model.predict(labelled), mean, rtol=1e-8)


def test_spread_between_nodes_is_the_true_error_under_the_exact_field():
    mesh, rng = reference.grid_mesh(25, -0.5, 1.5), np.random.default_rng(0)
    X = mesh.nodes[(np.abs(mesh.nodes - 0.5) < 0.51).all(axis=1)]
    fixed, new = {"kappa": 5, "sigma": 1, "nugget_std": 0.001}, rng.random((50, 2))
    model = MaternSPDERegressor(mesh=mesh, fixed=fixed, fit_intercept=False, **PLAIN)
    model.fit(X, rng.normal(size=len(X)))
    A = reference.projector(mesh, new)  # Without noise, the prediction interpolates the nodes.
    cross, own = (
        reference.matern(np.linalg.norm(x[:, None] - mesh.nodes, axis=2), 5, 1)
        for x in (new, mesh.nodes)
    )
    exact = np.sqrt(1 + ((A @ own - 2 * cross) * A).sum(axis=1))
    assert_allclose(model.predict(new, True, include_noise=False)[1], exact, rtol=0.01)


def test_published_estimates_of_the_triangular_model(weather):
    model = MaternSPDERegressor(**PLAIN).fit(*weather)
    assert_allclose(
        [*model.sigma_, *model.kappa_, *model.rho_], [202, 2.48, 0.82, 1.26, -0.52], rtol=0.25
    )
    assert np.median(model.loo_distribution().crps(weather[1])[:, 0]) == pytest.approx(31, abs=1.5)


@pytest.mark.slow
def test_three_outputs_are_recovered():
    truth = {
        "kappa": [8, 12, 10],
        "sigma": [1, 2, 0.5],
        "rho": [0.7, -0.5, 0.3],
        "nugget_std": [0.2, 0.4, 0.1],
    }
    correlation = np.array([[1, 0.6, 0], [0.6, 1, -0.3], [0, -0.3, 1]])
    X, y = make_field(800, n_outputs=3, nugget_correlation=correlation, random_state=0, **truth)
    y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
    model = MaternSPDERegressor(nugget="correlated", **PLAIN).fit(X, y)
    assert np.abs(z_scores(model, truth)).max() < 3
    assert_allclose(model.nugget_correlation_, correlation, atol=0.25)


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_simulations():
    X, y = make_field(200, nugget_std=0.4, random_state=0)
    mesh, fixed = reference.grid_mesh(25, -0.25, 1.25), {"kappa": 8, "sigma": 1, "nugget_std": 0.4}
    draws = (
        MaternSPDERegressor(mesh=mesh, fixed=fixed, **PLAIN)
        .fit(X, y)
        .simulate(X, 80, random_state=0)
    )
    tables = [MaternSPDERegressor(mesh=mesh, **PLAIN).fit(X, draw).summary() for draw in draws.T]
    for name in ("kappa", "sigma", "nugget_std", "intercept"):
        spread = np.std([table.estimates[name] for table in tables])
        assert_allclose(
            np.mean([table.standard_errors[name] for table in tables]), spread, rtol=0.25
        )


@pytest.mark.slow
def test_automatic_choices_follow_the_data():
    X, y = make_field(800, kappa=12, random_state=0)
    plain = MaternSPDERegressor().fit(X, y)
    assert not (plain.anisotropy_ or plain.long_range_)
    assert "left out (anisotropy): its gain" in plain.summary()

    turn = np.array([[np.cos(0.6), np.sin(0.6)], [-np.sin(0.6), np.cos(0.6)]])
    stretched = MaternSPDERegressor().fit(X * [3, 1] @ turn, y)
    assert stretched.anisotropy_
    assert (
        np.abs(
            z_scores(stretched, {"anisotropy_ratio": 3, "anisotropy_angle": np.degrees(0.6)})
        ).max()
        < 3
    )

    fine, broad = (
        make_field(2000, kappa=kappa, nugget_std=0.05, random_state=1) for kappa in (50, 3)
    )
    assert MaternSPDERegressor(nu=1).fit(fine[0], fine[1] + 4 * broad[1]).long_range_


def test_mesh_is_refined_when_the_fitted_range_calls_for_it(monkeypatch):
    X, y = make_field(300, kappa=20, nugget_std=0.05, random_state=0)
    monkeypatch.setattr(
        "sklearn_typeg._inference.variogram._fit_variogram", lambda *_: (1.0, 1, 0.3, 0.01)
    )
    model = MaternSPDERegressor(**PLAIN).fit(X, y)
    coarse = MaternSPDERegressor(fixed={"range": 1.4}, **PLAIN).fit(X, y)
    assert model.mesh_.n_nodes > 1.5 * coarse.mesh_.n_nodes
    assert abs(z_scores(model, {"kappa": 20})[0]) < 3
