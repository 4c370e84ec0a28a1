"""Expectation propagation, against quadrature, a long MCMC run and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import PLAIN, line_mesh, operator, projector, weight_covariance
from scipy import special, stats

from sklearn_typeg import MaternSPDERegressor

MESH = line_mesh(np.linspace(-1, 2, 121))
HELD = {"kappa": 6.0, "sigma": 1.5, "intercept": -0.5}
NUGGETS = {"poisson": 0, "negative_binomial": 0.7, "binomial": 0}


def law_given(family, m, exposure):
    if family == "binomial":
        return stats.binom(exposure.astype(int), special.expit(m))
    rate, shape = exposure * np.exp(m), 0.7**-2
    return (
        stats.poisson(rate) if family == "poisson" else stats.nbinom(shape, 1 / (1 + rate / shape))
    )


def case(family, n, seed, most=3):
    """Rows of a site, which is a node, and an exposure; counts; and the predictor's prior root."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.choice(MESH.nodes[40:81, 0], n, False), rng.integers(1, most + 1, n)])
    A, (K, h) = projector(MESH, X[:, :1]), operator(MESH, HELD["kappa"], HELD["sigma"])
    root = np.linalg.cholesky(A @ weight_covariance(K, h) @ A.T)
    m = HELD["intercept"] + root @ rng.standard_normal(n)
    return X, law_given(family, m, X[:, 1]).rvs(random_state=rng), root


def fitted(family, X, y, **fixed):
    fixed = HELD | {"nugget_std": NUGGETS[family]} | fixed
    model = MaternSPDERegressor(
        family=family, coords=0, exposure=1, mesh=MESH, fixed=fixed, **PLAIN
    )
    return model.set_params(tol=1e-8).fit(X, y)


@pytest.mark.parametrize("family", NUGGETS)
def test_three_counts_against_quadrature(family):
    X, y, root = case(family, 3, 1)
    z = np.stack(np.meshgrid(*[np.linspace(-6, 6, 49)] * 3), axis=-1).reshape(-1, 3)
    m, prior = HELD["intercept"] + z @ root.T, stats.norm.pdf(z).prod(axis=1) / 4**3
    each = law_given(family, m, X[:, 1]).pmf(y)
    weights, model = prior * each.prod(axis=1), fitted(family, X, y)
    assert_allclose(model.log_likelihood_, np.log(weights.sum()), atol=0.01)
    mean, terms = weights @ m / weights.sum(), model.predict_terms(X)
    assert_allclose(terms["field"].mean + HELD["intercept"], mean, atol=0.01)
    assert_allclose(terms["field"].std ** 2, weights @ (m - mean) ** 2 / weights.sum(), rtol=0.05)
    # A cavity is normal, where the truth given two counts is skewed.
    others = [prior @ np.delete(each, k, axis=1).prod(axis=1) for k in range(3)]
    assert_allclose(model.loo_distribution().logpdf(y), np.log(weights.sum() / others), rtol=0.05)


def elliptical_slices(log_likelihood, root, rng, n_chains=200, n_steps=700):
    """Draws of a normal vector's posterior (Murray, Adams and MacKay 2010), less a burn-in."""
    x, draws = np.zeros((n_chains, len(root))), []
    for _ in range(n_steps):
        other = rng.standard_normal(x.shape) @ root.T
        level, rows = log_likelihood(x) + np.log(rng.random(n_chains)), np.arange(n_chains)
        high = rng.uniform(0, 2 * np.pi, n_chains)
        low = high - 2 * np.pi
        while len(rows):
            angle = rng.uniform(low[rows], high[rows])
            new = x[rows] * np.cos(angle)[:, None] + other[rows] * np.sin(angle)[:, None]
            taken = log_likelihood(new) > level[rows]
            x[rows[taken]] = new[taken]
            low[rows[angle < 0]], high[rows[angle > 0]] = angle[angle < 0], angle[angle > 0]
            rows = rows[~taken]
        draws.append(x.copy())
    return np.concatenate(draws[n_steps // 3 :: 4])


@pytest.mark.slow
@pytest.mark.parametrize("family", NUGGETS)
def test_predictions_against_a_long_chain(family):
    X, y, root = case(family, 40, 0)

    def log_likelihood(x):
        return (
            law_given(family, HELD["intercept"] + x[:, :30], X[:30, 1]).logpmf(y[:30]).sum(axis=1)
        )

    m = HELD["intercept"] + elliptical_slices(log_likelihood, root, np.random.default_rng(0))
    exact, model = law_given(family, m[:, 30:], X[30:, 1]), fitted(family, X[:30], y[:30])
    predicted = model.predict_distribution(X[30:])
    errors = predicted.logpdf(y[30:]) - np.log(exact.pmf(y[30:]).mean(axis=0))
    assert np.abs(errors).mean() < 0.02
    assert_allclose(predicted.mean(), exact.mean().mean(axis=0), rtol=0.05)
    field = model.predict_terms(X)["field"]
    assert np.abs(field.mean + HELD["intercept"] - m.mean(axis=0)).mean() < 0.02
    assert_allclose(field.std, m.std(axis=0), rtol=0.05)


@pytest.mark.parametrize("family", NUGGETS)
def test_the_gradient_is_that_of_the_value(family):
    X, y, _ = case(family, 40, 0, most=20)
    own = fitted(family, X, y, **dict.fromkeys([*HELD, "nugget_std"], np.nan))._fitted
    solution, sparse = own.solution, own.sparse_field

    def at(x):
        likelihood = own.family.likelihood(solution.data, True, 1e-12)
        return likelihood(sparse.field.model, sparse.replicates, solution.space, x)

    x = np.array([solution.x[0] + 0.3, solution.x[1] - 0.2, -1.5])
    differences = [(at(x + step).value - at(x - step).value) / 2e-3 for step in 1e-3 * np.eye(3)]
    assert_allclose(at(x).derivatives()[0], differences, atol=2e-3)
