from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sklearn_typeg._model.laws import LAWS, sample_gig

SCIPY = {
    "nig": lambda eta, h: stats.invgauss(1 / (eta * h), scale=eta * h**2),
    "gal": lambda eta, h: stats.gamma(eta * h, scale=1 / eta),
}


@pytest.mark.parametrize("c", [-4000, -1, -0.5, -1e-3, 0, 0.3, 1, 250])
@pytest.mark.parametrize(
    ("a", "b"), [(1, 1), (1e-12, 1e-9), (1e8, 1e7), (1e-30, 1e20), (5, 1e-200)]
)
def test_gig_matches_quadrature(c, a, b):
    x = np.log(sample_gig(c, a, np.full(20_000, float(b)), np.random.default_rng(0)))
    grid = np.linspace(x.min() - np.ptp(x) / 4, x.max() + np.ptp(x) / 4, 50_001)
    log_density = c * grid - (a * np.exp(grid) + np.exp(np.log(b) - grid)) / 2
    cdf = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), initial=0)
    assert stats.kstest(np.interp(x, grid, cdf / cdf[-1]), "uniform").pvalue > 1e-3


def test_gig_limits_are_gamma_and_inverse_gamma():
    rng = np.random.default_rng(1)
    assert (
        stats.kstest(sample_gig(0.05, 2, np.zeros(9999), rng), stats.gamma(0.05).cdf).pvalue > 0.01
    )
    assert (
        stats.kstest(sample_gig(-3, 0, np.full(9999, 2.0), rng), stats.invgamma(3).cdf).pvalue
        > 0.01
    )


def test_gig_refuses_nan_instead_of_hanging():
    with pytest.raises(FloatingPointError):
        sample_gig(1, 1, np.array([np.nan]), np.random.default_rng(0))


@pytest.mark.parametrize("name", SCIPY)
@pytest.mark.parametrize(("eta", "h"), [(0.3, 0.2), (40, 1.5)])
def test_laws_match_scipy(name, eta, h):
    law, step, q = LAWS[name], 1e-5, np.linspace(0.05, 0.95, 7)
    below, true, above = (SCIPY[name](eta * np.exp(s), h) for s in (-step, 0, step))
    v, sizes = true.ppf(q), np.full(7, h)
    assert (
        stats.kstest(law.sample(eta, np.full(5000, h), np.random.default_rng(0)), true.cdf).pvalue
        > 0.01
    )
    assert_allclose(
        law.score(v, eta, sizes), (above.logpdf(v) - below.logpdf(v)) / (2 * step), atol=1e-6
    )
    assert_allclose(law.drift(v, eta, sizes), (above.ppf(q) - below.ppf(q)) / (2 * step), rtol=1e-4)
    assert_allclose(
        np.exp(h * law.log_laplace(np.array(0.7), eta)),
        integrate.quad(lambda q: np.exp(-0.7 * true.ppf(q)), 0, 1)[0],
        rtol=1e-5,
    )


@pytest.mark.parametrize("eta", [0.02, 1, 100])
def test_strata_are_conditional_means(eta):
    true = SCIPY["nig"](eta, 1)
    edges = true.ppf(np.linspace(0, 1, 9))
    expected = [8 * true.expect(lb=low, ub=high) for low, high in pairwise(edges[:8])]
    strata = LAWS["nig"].strata(eta, 8)
    assert_allclose(strata[:7], expected, rtol=1e-3)
    assert_allclose(strata.mean(), 1)
