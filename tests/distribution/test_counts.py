"""The laws of counts, against SciPy's distributions, quadrature and plain sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from sklearn_typeg import PredictiveDistribution
from sklearn_typeg._distribution import Warp, WarpedDistribution
from sklearn_typeg._distribution.blend import side_by_side
from sklearn_typeg._families.counts import Binomial, NegativeBinomial, Poisson
from sklearn_typeg._families.linked import RateDistribution
from sklearn_typeg._families.rounded import RoundedDistribution
from sklearn_typeg._model.nugget import Nugget

POISSON, NEGATIVE_BINOMIAL, BINOMIAL = (
    kind.asked(Nugget(1)) for kind in (Poisson, NegativeBinomial, Binomial)
)
CASES = {
    "sparse": (POISSON, -3.0, 2.0, 1.5, 0.0),
    "sure": (POISSON, 1.0, 0.0, 2.0, 0.0),
    "large": (POISSON, 2.0, 0.01, 300.0, 0.2),
    "overdispersed": (NEGATIVE_BINOMIAL, 1.0, 0.5, 2.0, 2.5),
    "nearly Poisson": (NEGATIVE_BINOMIAL, 3.0, 0.3, 1.0, 1e-3),
    "presence": (BINOMIAL, 6.0, 60.0, 1.0, 0.0),
    "prevalence": (BINOMIAL, -1.0, 0.8, 150.0, 0.3),
}


def law_of(name):
    law, mean, *others = CASES[name]
    return law.law(np.array([mean]), *others)


def mixed(name, function):
    """The mean over the predictor of a function of SciPy's law given it, on a fine grid."""
    law, mean, variance, exposure, nugget = CASES[name]
    z, weights = np.linspace(-10, 10, 4001), stats.norm.pdf(np.linspace(-10, 10, 4001)) / 200
    t = mean + np.sqrt(variance + nugget**2 * (law is not NEGATIVE_BINOMIAL)) * z
    given = {
        POISSON: lambda: stats.poisson(exposure * np.exp(t - nugget**2 / 2)),
        NEGATIVE_BINOMIAL: lambda: stats.nbinom(
            nugget**-2, 1 / (1 + nugget**2 * exposure * np.exp(t))
        ),
        BINOMIAL: lambda: stats.binom(int(exposure), special.expit(t)),
    }[law]()
    return function(given, t) @ weights


def check_against_masses(distribution, mass, tolerance):
    k, cdf = np.arange(len(mass)), np.cumsum(mass)
    assert_allclose(cdf[-1], 1, atol=1e-6)
    assert_allclose(distribution.cdf(k[::7] + 0.5), cdf[::7], atol=tolerance)
    mean = k @ mass
    assert_allclose(distribution.mean(), mean, rtol=tolerance)
    assert_allclose(distribution.std(), np.sqrt((k - mean) ** 2 @ mass), rtol=10 * tolerance)
    q = np.array([0.03, 0.31, 0.5, 0.93])
    assert_array_equal(distribution.ppf(q), np.searchsorted(cdf, q))
    for y in (0, 1, round(mean), len(k) // 2):
        assert_allclose(distribution.crps(y), ((cdf - (k >= y)) ** 2).sum(), rtol=10 * tolerance)
    error, dispersion = np.abs(k - 1.25) @ mass, 2 * cdf @ (1 - cdf)
    expected = error / dispersion + np.log(dispersion) / 2
    assert_allclose(distribution.scrps(1.25), expected, rtol=10 * tolerance)


@pytest.mark.parametrize("name", CASES)
def test_probabilities_agree_with_quadrature(name):
    law = law_of(name)
    k = np.unique([law.ppf(q)[0] for q in (1e-6, 0.01, 0.5, 0.99, 0.9999)])
    assert_allclose(law.logpdf(k), np.log(mixed(name, lambda x, _: x.pmf(k[:, None]))), atol=1e-5)
    assert_allclose(law.cdf(k), mixed(name, lambda x, _: x.cdf(k[:, None])), atol=2e-5)


@pytest.mark.parametrize("name", CASES)
def test_moments_quantiles_and_scores_agree_with_sums(name):
    law = law_of(name)
    mass = np.exp(law.logpdf(np.arange(min(30_000, law.ppf(1)[0] + 1))))
    check_against_masses(law, mass, 1e-4)


@pytest.mark.parametrize("name", CASES)
def test_draws_follow_the_law(name):
    law, mean, *others = CASES[name]
    draws = law.law(np.full(20_000, mean), *others).sample(np.random.default_rng(0))
    k = np.unique(np.quantile(draws, [0.1, 0.5, 0.9], method="lower"))
    assert_allclose((draws[:, None] <= k).mean(axis=0), law_of(name).cdf(k), atol=0.012)


@pytest.mark.parametrize("name", sorted(CASES.keys() - {"sure"}))
def test_a_site_moves_the_predictor_as_its_count_does(name):
    law, mean, variance, _, nugget = CASES[name]
    y = law_of(name).ppf(0.9)
    total, first, second = (mixed(name, lambda x, t, j=j: x.pmf(y) * t**j) for j in range(3))
    spread, site = variance + nugget**2 * (law is not NEGATIVE_BINOMIAL), law_of(name).site(y)
    gain = spread / (variance + site.variance)
    assert_allclose(mean + gain * (site.value - mean), first / total, atol=1e-5)
    assert_allclose(spread * (1 - gain), second / total - (first / total) ** 2, rtol=1e-4)


def test_a_predictor_that_is_absurdly_far_or_wide():
    mean, std = np.array([1e6, -1e9, 1e4]), np.array([1e6, 2e9, 1.0])
    assert_allclose(
        BINOMIAL.law(mean, std**2, np.ones(1), 0.0).mean(), stats.norm.cdf(mean / std), 1e-4
    )
    none = POISSON.law(mean, std**2, np.ones(1), 0.0).logpdf(0)
    assert_allclose(none, stats.norm.logcdf(-mean / std), rtol=0.01)


def test_a_tail_that_outweighs_the_rest_is_summed_in_few_steps(monkeypatch):
    law, sizes = NEGATIVE_BINOMIAL.law(np.array([2.0]), 9.0, np.ones(1), 27.0), []
    cdf = law._cdf
    monkeypatch.setattr(law, "_cdf", lambda index, k: sizes.append(len(k)) or cdf(index, k))
    k = np.append(np.arange(1000), np.geomspace(1000, 1e13, 3000).round())
    assert_allclose(law.crps(0), (1 - cdf(0 * k.astype(int), k)[:-1]) ** 2 @ np.diff(k), rtol=0.01)
    assert sum(sizes) < 2000


def test_a_huge_count_and_an_impossible_one():
    law = POISSON.law(np.array([0.0, 0.0, 0.0, 0.0]), 9.0, np.ones(4), 0.0)
    found = law.logpdf([1e9, 0.5, -1, np.nan])
    assert_allclose(found[0], stats.lognorm(3).logpdf(1e9), atol=1e-4)
    assert_array_equal(found[1:], [-np.inf, -np.inf, np.nan])
    assert_array_equal(law.interval(1), [np.zeros(4), np.full(4, np.inf)])
    assert np.isnan(POISSON.law(np.array([np.nan]), 1.0, np.ones(1), 0.0).crps(1)).all()


@pytest.mark.parametrize(("means", "stds"), [([0.0, 3.0], [2.0, 0.2]), ([40.0, 44.0], [3.0, 9.0])])
def test_rounding_a_warped_mixture(means, stds):
    warp = Warp(*map(np.asarray, (5.0, -4.0, 0.0, 90.0, 0.0, np.inf)))
    rate = WarpedDistribution(PredictiveDistribution([means], [stds]), warp)
    k, rounded = np.arange(6000), RoundedDistribution(rate, np.array([2.5]))
    mass = np.diff(rate.cdf((k + 0.5) / 2.5), prepend=0)
    assert_allclose(np.exp(rounded.logpdf(k)), mass, atol=1e-12)
    assert -1e6 < rounded.logpdf(10_000) < -30
    check_against_masses(rounded, mass, 1e-4)


@pytest.mark.parametrize(("law", "std"), [(POISSON, 0.1), (POISSON, 1.5), (BINOMIAL, 3.0)])
def test_expected_counts_are_lognormal_or_logit_normal(law, std):
    found = RateDistribution(law, np.array([0.5]), np.array([std**2]), np.array([4.0]))
    exact = stats.lognorm(std, scale=4 * np.exp(0.5))
    exact = exact if law is POISSON else stats.johnsonsb(-0.5 / std, 1 / std, scale=4)
    y = exact.ppf([0.1, 0.7])
    assert_allclose([found.mean()[0], found.std()[0]], [exact.mean(), exact.std()], rtol=1e-6)
    assert_allclose([found.cdf(y), found.logpdf(y)], [exact.cdf(y), exact.logpdf(y)])
    assert_allclose(found.ppf([0.1, 0.7]), y)
    below = integrate.quad(lambda x: exact.cdf(x) ** 2, 0, y[1])[0]
    above = integrate.quad(lambda x: exact.sf(x) ** 2, y[1], exact.support()[1])[0]
    assert_allclose(found.crps(y[1]), below + above, rtol=1e-5)


def test_outputs_of_different_kinds_side_by_side():
    mean, y = np.array([[0.0], [2.0]]), np.array([[1.0, 0.0], [np.nan, 3.0]])
    rounded = RoundedDistribution(PredictiveDistribution(mean[..., None], 1), np.ones(1))
    each = [POISSON.law(mean, 0.5, np.ones(1), 0.1), rounded]
    for method in ("cdf", "logpdf", "crps"):
        expected = [getattr(one, method)(y[:, [k]]) for k, one in enumerate(each)]
        assert_allclose(getattr(side_by_side(each), method)(y), np.hstack(expected))
    assert_array_equal(side_by_side(each).median(), np.hstack([one.median() for one in each]))


def test_a_negative_binomial_without_a_nugget_keeps_the_chance_of_a_rare_event():
    law = NEGATIVE_BINOMIAL.law(np.log([1e-6, 1e-3, 2.0]), 0.0, np.ones(3), 1e-6)
    assert_allclose(1 - law.cdf(0), stats.poisson.sf(0, [1e-6, 1e-3, 2.0]), rtol=1e-6)
