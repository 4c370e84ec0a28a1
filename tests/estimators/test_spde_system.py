import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from reference import PLAIN
from scipy import integrate, linalg, special, stats
from scipy.spatial.distance import cdist

from sklearn_typeg import MaternSPDERegressor, SPDESystemRegressor
from sklearn_typeg.datasets import make_field

NAN = np.nan


@pytest.mark.parametrize("order", [(0, 0), (1, 2), (3, 0)])
def test_likelihood_equals_dense_algebra(order):
    mesh, (X, y) = reference.grid_mesh(9), make_field(20, n_outputs=2, random_state=0)
    b, kappa, noise = np.array([[0.1, 0.2], [-0.05, 0.2]]), np.array([[2, NAN], [3, 2.5]]), [1.5, 4]
    fixed = {"b": b, "cell_kappa": kappa, "noise_kappa": noise, "nugget_std": 0.5, "intercept": 0}
    model = SPDESystemRegressor(
        mesh=mesh,
        structure="full",
        cell_order=[[2, 0], [2, 2]],
        noise_order=order,
        tie_noise=False,
        fixed=fixed,
    ).fit(X, y)
    h, G = reference.finite_elements(mesh.nodes, mesh.cells)
    C = np.diag(h)
    K = np.block(
        [[x * (C if np.isnan(k) else k**2 * C + G) for x, k in zip(*row)] for row in zip(b, kappa)]
    )
    noises = [
        C @ np.linalg.matrix_power((k**2 * C + G) / h[:, None], n) for k, n in zip(noise, order)
    ]
    f = K / np.tile(h, 2)[:, None]
    A = np.kron(np.eye(2), reference.projector(mesh, X))
    covariance = A @ np.linalg.solve(f.T @ linalg.block_diag(*noises) @ f, A.T) + 0.25 * np.eye(40)
    assert_allclose(
        model.log_likelihood_,
        stats.multivariate_normal(cov=covariance).logpdf(y.T.ravel()),
        rtol=1e-7,
    )
    assert_allclose(model.b_, b)
    draws = model.simulate(X, 5000, random_state=0)
    assert_allclose(draws.var(axis=-1).T.ravel(), np.diag(covariance), rtol=0.1)


def test_a_matern_spde_field_is_a_special_case(weather):
    matern = MaternSPDERegressor(**PLAIN).fit(*weather)
    (rho,), c = matern.rho_, 1 / (np.sqrt(4 * np.pi) * matern.kappa_ * matern.sigma_)
    fixed = {
        "b": np.array([[1, 0], [-rho, np.hypot(1, rho)]]) * c,
        "cell_kappa": np.tile(matern.kappa_, (2, 1)),
    }
    system = SPDESystemRegressor(
        mesh=matern.mesh_, fixed=fixed | {"nugget_std": matern.nugget_std_}
    ).fit(*weather)
    assert_allclose(system.log_likelihood_, matern.log_likelihood_, rtol=1e-9)
    assert_allclose(system.sigma_, matern.sigma_)
    assert_allclose(system.covariance([0, 1.5]), matern.covariance([0, 1.5]), rtol=1e-6)


def test_correlation_of_the_weather_data_and_its_spectrum(weather):
    model = SPDESystemRegressor().fit(*weather)
    assert model.correlation_[0, 1] == pytest.approx(-0.5, abs=0.1)
    k = np.geomspace(1e-4, 1e4, 2000)
    total = integrate.trapezoid(
        2 * np.pi * k[:, None, None] ** 2 * model.spectrum(k), np.log(k), axis=0
    )
    assert_allclose(total, model.covariance([0])[0], rtol=1e-4)


@pytest.mark.parametrize(
    ("b", "kappa", "order"),
    [
        ([[1, 0], [1, 1]], [[0.3, NAN], [0.5, 0.4]], [1, 0]),
        ([[1, 0], [-1, 1]], [[0.15, NAN], [0.5, 0.3]], 0),
        (
            [[1, 0, 0], [0.8, 1, 0], [1, 0.9, 1]],
            [[0.5, NAN, NAN], [0.6, 0.4, NAN], [0.5, 1, 0.3]],
            1,
        ),
    ],
)
@pytest.mark.slow
def test_the_published_simulations_are_recovered(b, kappa, order):
    mesh = reference.grid_mesh(49, -10, 70)
    X = np.random.default_rng(0).permutation(mesh.nodes[np.abs(mesh.nodes - 30).max(1) < 31])[:1000]
    model = SPDESystemRegressor(mesh=mesh, noise_order=order, fit_intercept=False)
    model.set_params(fixed={"b": b, "cell_kappa": kappa, "nugget_std": 0.01}).fit(
        X, np.ones((1000, len(b)))
    )
    y = model.simulate(X, random_state=0)[..., 0]
    z = reference.z_scores(
        model.set_params(fixed={"nugget_std": 0.01}).fit(X, y), {"b": b, "cell_kappa": kappa}
    )
    assert np.isfinite(z).sum() == len(b) * (len(b) + 1)
    assert np.nanmax(np.abs(z)) < 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cell_order": 1}, "0 or 2"),
        ({"cell_order": 0}, "too rough"),
        ({"noise_order": 0.5}, "whole"),
        ({"fixed": {"b": -1}}, "positive"),
    ],
)
def test_bad_systems_are_named(weather, arguments, message):
    with pytest.raises(ValueError, match=message):
        SPDESystemRegressor(**arguments).fit(*weather)


@pytest.mark.parametrize("fixed", [None, {"nugget_std": 0.01}])
def test_the_automatic_mesh_recovers_b_from_precise_data_of_the_continuous_field(fixed):
    rng, kappa = np.random.default_rng(0), 0.3
    X = rng.uniform(0, 40, (1000, 2))
    lags = np.maximum(kappa * cdist(X, X), 1e-12)
    covariance = lags * special.k1(lags) / (4 * np.pi * kappa**2)  # Whittle's, for b = 1.
    y = np.linalg.cholesky(covariance + 0.01**2 * np.eye(1000)) @ rng.normal(size=1000)
    model = SPDESystemRegressor(fixed=fixed).fit(X, y)
    assert abs(model.b_.item() - 1) < 3 * model.summary().standard_errors["b"].item() < 0.1
