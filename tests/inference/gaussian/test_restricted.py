"""With covariates, the variance parameters allow for the estimated coefficients."""

import numpy as np
import pytest
import reference
from fields import coverage, surface
from numpy.testing import assert_allclose
from reference import PLAIN
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import sklearn_typeg as st


def problem(seed, n, q):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.random((n, 2)), rng.standard_normal((n, q))]
    field = surface(100 + seed, [0.2, 0.2])(X[:, :2])
    return X, field + X[:, 2:] @ rng.normal(0, 0.2, q) + rng.normal(0, 0.3, n)


@pytest.mark.parametrize("dense", [False, True])
def test_estimates_maximise_the_likelihood_of_the_error_contrasts(dense):
    (X, y), mesh = problem(3, 90, 20), reference.grid_mesh(19, -0.2, 1.2)
    model = st.MaternSPDERegressor(mesh=mesh, **PLAIN)
    model = (st.MultivariateMaternRegressor(nu=1) if dense else model).set_params(tol=1e-7)
    model.set_params(fixed={"kappa": 6}).fit(X, y)
    A, B = reference.projector(mesh, X[:, :2]), np.c_[np.ones(90), X[:, 2:]]
    unit = A @ reference.weight_covariance(*reference.operator(mesh, 6, 1)) @ A.T
    unit = reference.matern(cdist(X[:, :2], X[:, :2]), 6, 1) if dense else unit
    contrasts = np.linalg.svd(B)[0][:, 21:]

    def covariance(sigma, nugget):
        return sigma**2 * unit + nugget**2 * np.eye(90)

    def loss(x):
        normal = stats.multivariate_normal(cov=contrasts.T @ covariance(*x) @ contrasts)
        return -normal.logpdf(y @ contrasts)

    best = optimize.minimize(loss, [1, 0.3], method="Nelder-Mead").x
    assert_allclose([model.sigma_, model.nugget_std_], best, rtol=2e-3)
    fitted = covariance(model.sigma_, model.nugget_std_)
    plain = stats.multivariate_normal(B @ np.r_[model.intercept_, model.coef_], fitted).logpdf(y)
    assert_allclose(model.log_likelihood_, plain, rtol=1e-7)


@pytest.mark.parametrize(
    "model",
    [
        st.MaternSPDERegressor(),
        st.TypeGFieldRegressor(random_state=0, n_draws=30, mesh=500),
        st.SPDESystemRegressor(),
        st.MultivariateMaternRegressor(),
        st.MovingWindowRegressor(st.ConditionalMaternRegressor(nu=1.5)),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.slow
def test_intervals_hold_with_covariates_for_two_rows_in_five(model):
    covered = []
    for X, y in (problem(seed, 450, 60) for seed in range(6)):
        covered.append(coverage(model.fit(X[:150], y[:150]).predict_distribution(X[150:]), y[150:]))
    assert 0.86 < np.mean(covered) < 0.94


def test_type_g_with_normal_noises_is_the_restricted_gaussian_fit():
    X, y = problem(1, 100, 30)
    model = st.TypeGFieldRegressor(noise="normal", nugget_noise="normal", mesh=500, **PLAIN)
    model.fit(X, y)
    for name in ("sigma_", "nugget_std_", "coef_"):
        assert_allclose(getattr(model, name), getattr(model.gaussian_, name), atol=0.01)
