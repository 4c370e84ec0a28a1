import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import PAPER, PLAIN, grid_mesh, matern
from scipy import special

from sklearn_typeg import MaternSPDERegressor, Mesh, TypeGFieldRegressor
from sklearn_typeg._mesh import Elements, Triangulation
from sklearn_typeg._mesh.frame import to_lonlat, to_vectors
from sklearn_typeg._model.dependence import correlation_matrix, dependence_matrix, rho_of
from sklearn_typeg._model.matern import matern_of_log
from sklearn_typeg._model.matern_block import MaternBlock
from sklearn_typeg._terms.matern import MaternOperator
from sklearn_typeg.datasets import make_field


def mesh_covariance(points, cells, kappa, node):
    operator = MaternOperator(
        [MaternBlock(Elements(Triangulation(points, cells)), np.zeros(1), "diagonal")]
    )
    values = {
        "kappa": np.array([kappa]),
        "sigma": np.ones(1),
        "rho": np.zeros(0),
        "anisotropy": np.zeros(2),
    }
    unit = (np.arange(len(points)) == node).astype(float)[:, None]
    return operator.prior(values).solve(unit, operator.h)[:, 0]


def test_mesh_covariance_converges_to_matern():
    errors = []
    for count in (21, 41, 81, 161):
        mesh = grid_mesh(count, -1, 1)
        distance = np.linalg.norm(mesh.nodes, axis=1)
        error = mesh_covariance(mesh.nodes, mesh.cells, 6.0, distance.argmin()) - matern(
            distance, 6, 1
        )
        errors.append(np.abs(error[distance < 0.5]).max())
    assert (np.diff(np.log2(errors)) < -1.2).all()
    assert errors[-1] < 0.005


def test_sphere_covariance_matches_spherical_harmonics():
    sites, kappa = to_lonlat(np.random.default_rng(0).normal(size=(200, 3))), 3.0

    def series(cosine):
        degree = np.arange(1500)[:, None]
        terms = (2 * degree + 1) * kappa**2 / (kappa**2 + degree * (degree + 1)) ** 2
        return (terms * special.eval_legendre(degree, cosine)).sum(axis=0)

    mesh = Mesh.from_points(sites, geometry="lonlat", n_nodes=15_000)
    points = to_vectors(mesh.nodes)
    expected = series(np.clip(points[::100] @ points[0], -1, 1))
    assert_allclose(mesh_covariance(points, mesh.cells, kappa, 0)[::100], expected, atol=0.015)
    fixed = {"kappa": kappa / 6371, "sigma": 1.0}
    model = MaternSPDERegressor(geometry="lonlat", fixed=fixed, **PLAIN).fit(
        sites, sites[:, 1] / 90
    )
    angles = np.linspace(0, np.pi, 7)
    assert_allclose(model.covariance(6371 * angles), series(np.cos(angles)), atol=1e-5)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("alpha", [2, 4])
def test_covariance_is_the_matern_formula(dimension, alpha):
    X, y = make_field(30, n_dimensions=dimension, kappa=3, random_state=0)
    nu, lags = alpha - dimension / 2, np.array([0, 1e-3, 0.1, 0.5, 2, 50])
    fixed = {"kappa": 4, "sigma": 2, "nugget_std": 0.3}
    model = MaternSPDERegressor(coords=range(dimension), nu=nu, fixed=fixed, **PLAIN).fit(X, y)
    assert_allclose(model.covariance(lags), 4 * matern(lags, 4, nu), atol=1e-6)
    assert_allclose(model.range_, np.sqrt(8 * nu) / 4)


@pytest.mark.slow
def test_theta_leaves_the_covariance_and_correlation_is_pearsons():
    X, y = make_field(30, n_outputs=2, random_state=0)
    fixed = {
        "kappa": [4, 9],
        "sigma": [1, 2],
        "rho": -0.7,
        "nugget_std": 0.2,
        "mu": 0,
        "eta": 5,
        "intercept": 0,
    }
    plain, turned = (
        TypeGFieldRegressor(
            dependence="general", fixed=fixed | {"theta": theta}, n_draws=2, **PAPER
        ).fit(X, y)
        for theta in (0, 1.1)
    )
    assert_allclose(turned.covariance([0, 0.1, 0.4]), plain.covariance([0, 0.1, 0.4]), atol=1e-10)
    pearson = -0.7 / np.sqrt(1.49) * 2 * 36 * np.log(4 / 9) / (16 - 81)
    assert_allclose(turned.correlation_, [[1, pearson], [pearson, 1]], rtol=1e-8)


def test_anisotropy_stretches_the_range_along_its_angle():
    X, y = make_field(30, random_state=0)
    fixed = {"kappa": 5, "sigma": 1, "anisotropy_ratio": 4, "anisotropy_angle": 30}
    model = MaternSPDERegressor(fixed=fixed, long_range=False).fit(X, y)
    along, across = np.array([[np.sqrt(0.75), 0.5], [-0.5, np.sqrt(0.75)]])
    assert_allclose(model.covariance([0.4 * along, 0.1 * across]), matern(0.2, 5, 1), rtol=1e-6)


@pytest.mark.parametrize("p", [2, 3, 5])
def test_dependence_matrix_rotates_a_correlation_root(p):
    rho, theta = np.random.default_rng(p).normal(size=(2, p * (p - 1) // 2))
    inverse = np.linalg.inv(dependence_matrix(rho, theta, p))
    assert_allclose(inverse @ inverse.T, correlation_matrix(rho, p), atol=1e-12)
    assert_allclose(np.diag(inverse @ inverse.T), 1)
    assert_allclose(rho_of(inverse @ inverse.T), rho)


@pytest.mark.parametrize("nu", [0.1, 0.5, 1.7, 20])
def test_tabulated_matern(nu):
    distance = np.geomspace(1e-9, 500, 999)
    assert_allclose(matern_of_log(np.log(distance), 2.0, nu), matern(distance, 2, nu), atol=1e-8)


@pytest.mark.slow
def test_g3_outputs_are_uncorrelated_but_dependent():
    def draws(construction):
        X, y = make_field(20, n_outputs=2, random_state=0)
        fixed = {
            "kappa": 4,
            "sigma": 1,
            "rho": 0,
            "nugget_std": 0.1,
            "mu": 0,
            "eta": 2,
            "intercept": 0,
        }
        model = TypeGFieldRegressor(construction=construction, fixed=fixed, n_draws=2, **PAPER).fit(
            X, y
        )
        return model.simulate(X[:1], 3000, random_state=0, include_noise=False)[0]

    shared, separate = draws("G3"), draws("G4")
    assert abs(np.corrcoef(shared)[0, 1]) < 0.1
    assert np.corrcoef(np.abs(shared))[0, 1] > 0.15
    assert abs(np.corrcoef(np.abs(separate))[0, 1]) < 0.06
