"""The likelihood given neighbours, and the smoothness and anisotropy that it finds."""

import numpy as np
import pytest
import reference
from fields import surface
from numpy.testing import assert_allclose
from reference import PLAIN
from scipy import linalg, stats
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from sklearn_typeg import MaternSPDERegressor, MultivariateMaternRegressor
from sklearn_typeg._inference.pilot.neighbours import Neighbourhoods, VecchiaLikelihood
from sklearn_typeg._model.matern import spline, spline_and_slope
from sklearn_typeg._model.parameters import Parameter, Space


def exact_field(points, nu, range_, seed, nugget=0.01):
    covariance = reference.matern(cdist(points, points), np.sqrt(8 * nu) / range_, nu)
    root = linalg.cholesky(covariance + nugget**2 * np.eye(len(points)), lower=True)
    return root @ np.random.default_rng(seed).standard_normal(len(points))


def local(n, dimension, uneven=0.0):
    """The likelihood as a function, its starting point, and the one output's data."""
    rng = np.random.default_rng(0)
    points, y, known = rng.random((n, dimension)), rng.normal(size=n), 0.05 * rng.random(n)
    sets = np.array([[*range(max(i - 11, 0), i), *[-1] * (11 - i), i] for i in range(n)])
    starts = {"kappa": 4, "sigma": 1.3, "nugget_std": 0.3, "nu": 1.2}
    parameters = {name: Parameter(np.array([x], float), 1e-3, 1e3) for name, x in starts.items()}
    parameters["nu"] = Parameter(np.array([1.2]), 0.5, 3.0)
    stretch = Parameter(np.zeros([0, 2, 5][dimension - 1]), -2, 2, scale=1.0)
    space = Space(parameters | {"stretch": stretch})
    one, base = (
        Neighbourhoods(points, y, known, np.ones(n), sets, np.arange(n)),
        np.diag([2, 0.5, 1][:dimension]),
    )
    scale = np.exp(uneven * rng.normal(size=(n, 1)))
    return lambda x: VecchiaLikelihood([one], base, scale, space, x), space.start, one, base


@pytest.mark.parametrize("dimension", [2, 3])
def test_given_all_earlier_rows_it_is_the_exact_likelihood(dimension):
    likelihood, x, one, base = local(12, dimension)
    field = 1.3**2 * reference.matern(cdist(one.points @ base, one.points @ base), 4, 1.2)
    expected = stats.multivariate_normal(cov=field + np.diag(0.09 + one.known)).logpdf(one.y)
    assert_allclose(likelihood(x).value - 6 * np.log(2 * np.pi), expected, rtol=1e-8)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_its_gradient_equals_finite_differences(dimension):
    likelihood, x, _, _ = local(40, dimension, uneven=0.5)
    x = x + 0.3 * np.random.default_rng(1).normal(size=len(x))
    changes = [likelihood(x + e).value - likelihood(x - e).value for e in 1e-4 * np.eye(len(x))]
    assert_allclose(likelihood(x).derivatives()[0], np.array(changes) / 2e-4, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("nu", [0.6, 1.0, 1.5, 2.3])
@pytest.mark.slow
def test_the_smoothness_is_recovered(nu):
    X = np.random.default_rng(1).random((1200, 2))
    model = MaternSPDERegressor().fit(X, exact_field(X, nu, 0.2, seed=2))
    assert model.nu_ == 1 if nu == 1 else abs(model.nu_ / nu - 1) < 0.2
    assert abs(np.log(model.range_ / 0.2)) < 0.3
    assert not model.anisotropy_
    assert f"(nu) is {model.nu_:.3g}: compared with the usual" in model.summary()


def test_a_plain_model_estimates_the_smoothness_only_if_asked():
    X = np.random.default_rng(1).random((400, 2))
    y = exact_field(X, 2.0, 0.4, seed=3)
    assert MaternSPDERegressor(**PLAIN).fit(X, y).nu_ == 1
    assert MaternSPDERegressor(fixed={"range": 0.4, "sigma": 1}).fit(X, y).nu_ == 1
    assert abs(MaternSPDERegressor(nu="auto", **PLAIN).fit(X, y).nu_ - 2) < 0.4


@pytest.mark.parametrize("estimator", [MaternSPDERegressor, MultivariateMaternRegressor])
@pytest.mark.slow
def test_a_tilted_anisotropy_is_recovered_in_three_dimensions(estimator):
    turn = Rotation.from_euler("zx", [30, 8], degrees=True).as_matrix()
    metric = np.diag(1 / np.array([2.0, 0.8, 0.3])) @ turn
    X = np.random.default_rng(0).random((500, 3))
    y = exact_field(X @ metric.T, 1.5, 1.0, seed=0, nugget=0.1)
    model = estimator(coords=[0, 1, 2]).fit(X, y)
    ratios = np.log(model.axis_ranges_ * np.linalg.norm(metric, axis=0))
    assert np.ptp(ratios) < 0.25
    assert abs(ratios.mean()) < 0.4
    # The tilt shows in the covariance along the true axes, each at a third of its own range.
    along = model.covariance(np.linalg.inv(metric).T / 3)
    assert np.ptp(along) < 0.15 * model.sigma_**2


@pytest.mark.parametrize("estimator", [MaternSPDERegressor, MultivariateMaternRegressor])
def test_the_units_of_an_axis_do_not_matter(estimator):
    rng = np.random.default_rng(0)
    X, new = rng.random((200, 2)), rng.random((100, 2))
    y = surface(0, [0.5, 0.1])(X) + 0.1 * rng.standard_normal(200)
    plain = estimator().fit(X, y)
    mean, std = plain.predict(new, return_std=True)
    for units in ([1e4, 1], [1, 300]):
        model = estimator().fit(X * units, y)
        assert_allclose(model.axis_ranges_, plain.axis_ranges_ * units, rtol=0.15)
        assert np.sqrt(np.mean(((model.predict(new * units) - mean) / std) ** 2)) < 0.2


@pytest.mark.parametrize("nu", [0.5, 0.77, 1.9, 3.5])
def test_the_table_over_nu_is_as_exact_as_the_spline(nu):
    pieces, slopes = spline_and_slope(nu, 0.5, 3.5)
    assert_allclose(pieces, spline(nu), atol=1e-11)
    assert_allclose(
        slopes, (spline(nu * np.exp(1e-5)) - spline(nu * np.exp(-1e-5))) / 2e-5, atol=1e-7
    )
