"""Compositions of components against dense algebra, in a combination that no estimator builds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from sklearn_typeg import MaternSPDERegressor
from sklearn_typeg._model.parameters import Parameter, Space
from sklearn_typeg._terms.autoregression import AR1
from sklearn_typeg._terms.composite import Sum
from sklearn_typeg._terms.random_effects import IID
from sklearn_typeg.datasets import make_field

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")

STEPS = np.array([0.0, 0.1, 0.2, 0.55, 1.0])


class ByHalf(IID):
    """An intercept for each half of the region."""

    def level_of(self, rows):
        return (rows.points[:, 0] > 0).astype(int)

    def keys(self, rows):
        return self.level_of(rows)[:, None]

    @property
    def points(self):
        return np.array([[-1.0, 0], [1, 0]])


def dense_covariance(component, values, v):
    root = np.linalg.inv(component.matrix(component.coefficients(values)).toarray())
    return root * v @ root.T


@pytest.fixture(scope="module", params=[1, 2], ids=["one output", "two outputs"])
def model(request):
    """A field, the sum of its autoregression and an intercept, their parameters, and a point."""
    p = request.param
    X, y = make_field(30, n_outputs=p, kappa=4, random_state=0)
    fit = MaternSPDERegressor(mesh=30, specification="plain", tol=1).fit(X, y)
    field = fit._fitted.sparse_field.field.model.operator
    own = {
        "time_range": Parameter(np.array([0.7]), 0.01, 100),
        "half_std": Parameter(np.array([0.5, 1.5])[:p], 0.01, 100),
    }
    space = Space(fit._fitted.solution.space.parameters | own)
    return field, Sum(AR1(field, STEPS), [ByHalf("half_std", 2, p)]), space, space.start


def test_the_prior_is_a_kronecker_product_beside_a_diagonal(model):
    field, whole, space, x = model
    values = space.values(x)
    series = np.exp(-2 * np.abs(STEPS - STEPS[:, None]) / values["time_range"])
    expected = block_diag(
        np.kron(series, dense_covariance(field, values, field.h)),
        np.diag(np.tile(values["half_std"] ** 2, 2)),
    )
    prior, identity = whole.prior(values), np.eye(whole.n_weights)
    assert_allclose(dense_covariance(whole, values, whole.h), expected, atol=1e-9)
    assert_allclose(prior.solve(identity, whole.h), expected, atol=1e-9)
    assert_allclose(prior.log_det, -np.linalg.slogdet(expected)[1])


def test_solves_and_fields_follow_any_mixing_variables(model):
    _, whole, space, x = model
    values, identity = space.values(x), np.eye(whole.n_weights)
    v = whole.h * np.random.default_rng(0).uniform(0.2, 3, len(whole.h))
    prior, matrix = whole.prior(values), whole.matrix(whole.coefficients(values))
    assert_allclose(prior.solve(identity, v), dense_covariance(whole, values, v), atol=1e-9)
    assert_allclose(matrix @ prior.field(identity), identity, atol=1e-8)


def test_the_log_determinant_has_the_gradient_of_finite_differences(model):
    _, whole, space, x = model

    def log_det(at):
        return whole.prior(space.values(at)).log_det

    slopes = [(log_det(x + step) - log_det(x - step)) / 2e-5 for step in 1e-5 * np.eye(len(x))]
    found = whole.prior(space.values(x)).log_det_gradient(space.probe(x))
    assert_allclose(found, slopes, rtol=1e-5, atol=1e-4)


def test_a_row_sees_the_field_between_two_steps_and_its_own_intercept(model):
    field, whole, _, _ = model
    points, times = np.array([[-0.2, 0.1], [0.2, -0.1]]), np.array([0.15, 0.55])
    rows = whole.place(points, times)
    in_space = rows.on_mesh.projector(field.mesh.n_nodes).toarray()
    in_time = [[0, 0.5, 0.5, 0, 0], [0, 0, 0, 1, 0]]
    expected = np.hstack([[np.kron(*pair) for pair in zip(in_time, in_space)], np.eye(2)])
    found = whole.locate(rows).projector(whole.n_weights // whole.n_outputs).toarray()
    assert_allclose(found, expected, atol=1e-12)
