"""A variability that changes across the map, against dense algebra and the truth."""

import pickle

import numpy as np
import pytest
import reference
from fields import coverage, surface
from numpy.testing import assert_allclose
from reference import PLAIN

from sklearn_typeg import MaternSPDERegressor, TypeGFieldRegressor


def scale(points):
    return np.exp(2.4 * (points[:, 0] - 0.5))


def uneven(n, seed=0):
    """Field and noise both grow elevenfold from west to east."""
    rng = np.random.default_rng(seed)
    X = rng.random((n + 1500, 2))
    y = scale(X) * (surface(seed, [0.08, 0.08])(X) + 0.3 * rng.standard_normal(len(X)))
    return X[:n], y[:n], X[n:], y[n:]


@pytest.fixture(scope="module", params=[MaternSPDERegressor, TypeGFieldRegressor])
def model(request):
    X, y, _, _ = uneven(400)
    estimator = request.param(replicate=2, local_scale="auto", warp=False, random_state=0)
    estimator.set_params(tol=min(estimator.tol, 0.02))  # Coverage is judged to within 0.01.
    return estimator.fit(np.column_stack([X, 0 * y]), y)


def test_it_equals_dense_algebra():
    (X, y, _, _), mesh = uneven(90), reference.grid_mesh(13)
    X, y = np.round(6 * X) / 6, np.column_stack([y, y[::-1]])
    model = MaternSPDERegressor(mesh=mesh, local_scale=True, nugget="correlated", **PLAIN)
    fitted = model.set_params(fixed={"kappa": 6}).fit(X, y)._fitted
    factors = fitted.specification.field.local_scale.at(fitted.frame.inward(mesh.nodes))
    assert factors[:, 0].max() > 2 * factors[:, 0].min()

    K, h = reference.operator(mesh, model.kappa_, model.sigma_, model.rho_[0])
    plain, _ = reference.operator(mesh, model.kappa_, model.sigma_)
    weights = reference.weight_covariance(
        K @ np.linalg.solve(plain, plain / factors.T.reshape(-1, 1)), h
    )
    A = np.kron(np.eye(2), reference.projector(mesh, X))
    noise, field = A @ factors.T.ravel() * np.repeat(model.nugget_std_, 90), A @ weights @ A.T
    nugget = np.kron(model.nugget_correlation_, np.eye(90)) * np.outer(noise, noise)
    design = np.kron(np.eye(2), np.ones((90, 1)))
    value, _, mean, covariance = reference.krige(
        field + nugget, y.T.ravel(), design, field, field, design
    )
    assert_allclose(model.log_likelihood_, value)
    found, std = model.predict(X, return_std=True)
    assert_allclose(found.T.ravel(), mean, atol=1e-8)
    variance = fitted.solution.inflation * (np.diag(covariance) + noise**2)
    assert_allclose(std.T.ravel(), np.sqrt(variance), rtol=1e-4)


def test_intervals_hold_in_the_calm_and_in_the_wild_part(model):
    X, y, new, truth = uneven(400)
    rows = np.column_stack([new, 0 * truth])
    assert model.local_scale_
    plain = MaternSPDERegressor().fit(X, y)
    for own in (new[:, 0] < 0.3, new[:, 0] > 0.7):
        ours, theirs = model.predict_distribution(rows[own]), plain.predict_distribution(new[own])
        assert abs(coverage(ours, truth[own]) - 0.9) < abs(coverage(theirs, truth[own]) - 0.9) / 2
    crps = plain.predict_distribution(new).crps(truth).mean()
    assert model.predict_distribution(rows).crps(truth).mean() < 0.96 * crps
    assert np.corrcoef(np.log(model.predict(rows, True)[1]), np.log(scale(new)))[0, 1] > 0.85


@pytest.mark.parametrize("replicate", [0, 1], ids=["given the data", "without data"])
@pytest.mark.slow
def test_spreads_covariances_and_draws_agree(model, replicate):
    new = np.array([[0.1, 0.5], [0.12, 0.5], [0.9, 0.5], [0.9, 0.53], [1.1, 0.5]])
    new = np.column_stack([new, np.full(len(new), replicate)])
    (_, std), (_, covariance) = model.predict(new, True), model.predict(new, return_cov=True)
    draws = model.sample_y(new, 3000, random_state=0)
    assert std[2] > 2 * std[0]
    assert_allclose(np.sqrt(covariance.diagonal()), std)
    assert_allclose(draws.std(axis=1), std, rtol=0.08)
    assert_allclose(np.corrcoef(draws), covariance / np.outer(std, std), atol=0.08)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(new, True)[1], std)


def test_left_out_values_are_calibrated_and_the_criterion_counts_it():
    X, y, _, _ = uneven(400)
    model, plain = (
        MaternSPDERegressor(local_scale="auto").fit(X, y),
        MaternSPDERegressor().fit(X, y),
    )
    inside = np.abs(model.loo_distribution().cdf(y) - 0.5) < 0.45
    assert_allclose([inside[X[:, 0] < 0.3].mean(), inside[X[:, 0] > 0.7].mean()], 0.9, atol=0.06)
    assert model.aic_ < plain.aic_
    assert model.aic_ + 2 * model.log_likelihood_ > plain.aic_ + 2 * plain.log_likelihood_ + 4
    (note,) = (x for x in model.summary().notes if "included (local_scale), with a factor" in x)
    assert "exceeds the BIC's penalty" in note
    assert not plain.local_scale_


def test_a_few_outliers_do_not_make_one():
    rng = np.random.default_rng(0)
    X = rng.random((400, 2))
    y = surface(0, [0.2, 0.2])(X) + 0.3 * rng.standard_t(3, 400)
    assert not MaternSPDERegressor(local_scale="auto").fit(X, y).local_scale_
