"""Fields of any smoothness against the Matérn correlation and dense algebra."""

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from reference import PLAIN
from scipy import integrate

from sklearn_typeg import MaternSPDERegressor, Mesh
from sklearn_typeg.datasets import make_field

FIXED = {"kappa": 5.0, "sigma": 1.5, "nugget_std": 0.2}


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("nugget", [0.002, 1.0])
@pytest.mark.slow
def test_the_correlation_is_within_three_hundredths_of_the_matern(dimension, nugget):
    rng, lags = np.random.default_rng(dimension), np.linspace(0, 1, 101)
    X, y = rng.random((60, dimension)), rng.normal(size=60)
    for nu in [0.5, 0.6, 0.8, 1.1, 1.3, 1.7, 2.0, 2.4, 2.7, 3.0]:
        if nu <= 4 - dimension / 2:
            fixed = {"range": 0.5, "sigma": 2, "nugget_std": nugget}
            model = MaternSPDERegressor(coords=range(dimension), nu=nu, fixed=fixed).fit(X, y)
            expected = reference.matern(lags, np.sqrt(8 * nu) / 0.5, nu)
            assert_allclose(model.covariance(lags) / 4, expected, atol=0.03)


def fitted(nu):
    X, y = make_field(40, random_state=0)
    mesh = reference.grid_mesh(17, -0.3, 1.3)
    model = MaternSPDERegressor(nu=nu, mesh=mesh, fixed=FIXED, **PLAIN).fit(X, y)
    return model, mesh, X, y, model._fitted.specification.field.smoothness


def assert_kriges_with(S, model, mesh, X, y):
    """S is the covariance at the nodes."""
    A, rows, ones = reference.projector(mesh, X), np.arange(140, 148), np.ones((len(X), 1))
    value, _, mean, spread = reference.krige(
        A @ S @ A.T + 0.04 * np.eye(len(X)), y, ones, S[rows] @ A.T, S[rows][:, rows], ones[:8]
    )
    assert_allclose(model.log_likelihood_, value, rtol=1e-6)
    predicted, joint = model.predict(mesh.nodes[rows], return_cov=True, include_noise=False)
    assert_allclose(predicted, mean, atol=1e-6)
    assert_allclose(joint, spread, atol=1e-6)


@pytest.mark.parametrize("nu", [1.3, 2.5])
def test_a_smooth_field_equals_dense_algebra(nu):
    model, mesh, X, y, part = fitted(nu)
    a = (FIXED["kappa"] * part.approximations[0].kappa) ** 2
    b = a / part.approximations[0].softness
    h, G = reference.finite_elements(mesh.nodes, mesh.cells)
    K = (a * np.diag(h) + G) / h @ (b * np.diag(h) + G)
    integral = integrate.quad(lambda s: (a * b / ((a + s) * (b + s))) ** 2, 0, np.inf)[0]
    variance = integral / (a * b) ** 2 / (4 * np.pi)
    S = FIXED["sigma"] ** 2 / variance * reference.weight_covariance(K, h)
    assert_kriges_with(S, model, mesh, X, y)


@pytest.mark.parametrize("nu", [0.5, 0.8])
def test_a_rough_field_equals_dense_algebra(nu):
    model, mesh, X, y, part = fitted(nu)
    (one,) = part.approximations
    coarse = Mesh(model._fitted.encoding.frame.outward(part.mesh.points), part.mesh.cells)
    P = reference.projector(coarse, mesh.nodes)
    first, second = (
        reference.weight_covariance(*reference.operator(own, 5 * kappa, 1.5 * sigma))
        for own, kappa, sigma in [
            (mesh, one.kappa, one.sigma),
            (coarse, one.second_kappa, one.second_sigma),
        ]
    )
    assert_kriges_with(first + P @ second @ P.T, model, mesh, X, y)
